"""Holding a tuned policy against constant settings, one of which takes its place if it does better.

That happens where one index misleads, as when two ways of failing call for opposite decisions.
"""

import math
from dataclasses import replace

import numpy as np

from hac.aliases import Ints
from hac.policies.policy import Policy
from hac.policies.trials import Ground
from hac.policies.tuning import Tuned, Tuner, allowed, lives_for

_SCREENING, _TRIED = 1.5e8, 4
_WORTH = 0.01  # of the largest total that any price gives


def or_constant(tuner: Tuner, tuned: Tuned, risk: float, name: str) -> Tuned:
    """A constant cannot answer a surprise. So it must be much better, and a fixed policy never gives way for gain."""
    ground, found = tuner.ground, tuned.outcome
    if tuned.met and ground.brief.planner.fixed:
        return tuned
    lives = lives_for(ground, risk)[0]
    least = found.reward + 2 * found.error + _WORTH * tuner.whole if tuned.met else -math.inf
    for setting in _promising(ground, tuned.policy, risk, least):
        policy = _holding(tuned.policy, setting)
        other = ground.outcome(policy, lives, name)
        if other.failures <= allowed(lives, risk) and other.reward - 2 * other.error > least:
            return Tuned(policy, tuned.solution, other, constant=True)
    return tuned


def _promising(ground: Ground, policy: Policy, risk: float, least: float) -> Ints:
    """The best of the menu's settings that seem to keep the risk and to gather more than this, on a few lives."""
    brief, settings, rng = ground.brief, policy.menu.settings, ground.brief.stream("constants")
    count, end = brief.affordable(_SCREENING / len(settings), brief.span, 1, 8, 256), float(brief.times[-1])
    own = np.tile(np.arange(count), len(settings))
    cloud, mission = brief.cloud(count, rng).take(own), brief.mission(end, count, rng)
    run = brief.hold(cloud, settings.repeat(count, axis=0), mission, own, end)
    risks, rewards = (x.reshape(-1, count).mean(axis=1) for x in (run.ends != math.inf, run.rewards))
    order = np.argsort(-rewards)
    return np.asarray(order[((risks <= risk) & (rewards > least))[order]][:_TRIED])


def _holding(policy: Policy, setting: int) -> Policy:
    """The policy that keeps one setting. That takes over the price at which it was most used."""
    choices = policy.menu.choices.copy()
    price = int((choices == setting).sum(axis=(1, 2)).argmax())
    choices[price] = setting
    prices = policy.prices._replace(table=np.full_like(policy.prices.table, price))
    return replace(policy, menu=replace(policy.menu, choices=choices), prices=prices)
