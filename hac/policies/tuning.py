"""Setting a policy's caution, so that whole lives show the risk that is allowed, or deliver what is demanded.

Caution is the logarithm of the penalty for failing, in units of the programme's own choice. Where that is not
enough, because the index is biased, it also holds back a reserve of life that grows with it.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import bdtr

from hac.planners.evidence import CONFIDENCE
from hac.policies.policy import Policy
from hac.policies.programme import Programme, Solution
from hac.policies.stages import Stages
from hac.policies.trials import Ground, Outcome, stage_edges

_RANGE = 14.0  # of the penalty's logarithm, to each side of the whole reward
_SLIGHT = 0.005  # of the performance that is given up: a risk ten times smaller is worth this much more
_RESERVE_FROM = 2.0
_WORK, _MOST_LIVES = 6e8, 2_000_000
_FEWEST_FAILURES, _MOST_FAILURES = 60, 2000


@dataclass(frozen=True, eq=False)
class Tuned:
    policy: Policy
    solution: Solution
    outcome: Outcome
    met: bool = True
    constant: bool = False
    """Whether it keeps one setting, of which the solution tells nothing."""


class Tuner:
    def __init__(self, ground: Ground, draft: Policy, stages: Stages) -> None:
        self.ground, self._draft, self._stages = ground, draft, stages
        self._spreads = np.sqrt(np.fmax(stages.doubts, ground.sharpness.doubts[stage_edges(ground.brief)]))
        self._watched = float(ground.brief.times.max(where=np.isfinite(ground.sharpness.doubts), initial=0.0))
        self._programme = Programme(draft.menu, stages)
        rewards = draft.menu.rewards.mean(axis=1) @ (stages.start @ stages.shares).T * np.diff(stages.edges)
        self._boldest, self.whole = rewards[0].sum(), float(abs(rewards).sum(axis=1).max()) or 1.0
        self.solve = functools.cache(self._solve)

    def _solve(self, level: float | None) -> Solution:
        return self._programme.solve(None if level is None else self.whole * math.exp(level))

    def policy(self, level: float | None, reserve: float = 0.0) -> Policy:
        prices = self.solve(level).prices
        prices = prices._replace(floors=prices.floors + reserve)
        return replace(self._draft, prices=prices, spreads=self._spreads, watched=self._watched)

    def level_for(self, risk: float, halvings: int = 7) -> tuple[float, float]:
        """The programme's own choice, and the level below which all the allowed risk would buy next to nothing."""
        level = _boundary(lambda x: self.solve(x).risk <= risk, -_RANGE, _RANGE, halvings)[1]
        given_up = abs(self._boldest - self.solve(level).reward) / self.whole
        least = min(max(math.log(_SLIGHT * given_up / risk + 1e-300), -_RANGE), _RANGE)
        if level == _RANGE:  # it sees no way, but lives may: start where more care would gain little
            level = _boundary(
                lambda x: self.solve(x).risk <= self.solve(_RANGE).risk + risk / 2, least, _RANGE, 5
            )[1]
        return max(level, least), least

    def for_risk(self, risk: float, name: str) -> Tuned:
        brief, (level, lowest) = self.ground.brief, self.level_for(risk)
        few, count = lives_for(self.ground, risk)
        unit = max(math.sqrt(self._stages.doubts[-1] + self._stages.luck[-1, 2, 0]), 2e-4 * brief.span)
        safest = _RESERVE_FROM + 2 * math.log(1e4 * brief.span * self._draft.menu.pace / unit + 1)

        @functools.cache
        def trial(lives: int, caution: float) -> Tuned:
            at = min(level + caution, _RANGE)
            policy = self.policy(at, 2 * unit * math.sinh(max(caution - _RESERVE_FROM, 0.0) / 2))
            return Tuned(policy, self.solve(at), self.ground.outcome(policy, lives, name))

        rough, limits = functools.partial(trial, few), (lowest - level, safest)
        most = allowed(count, risk)
        caution, found = _search(rough, most * few // count, 0.0, limits, 0.15)
        if found.met and (thrifty := self._cheaply_safer(rough, caution, risk)):
            return thrifty
        if count > few and (found.met or found.outcome.failures < 1.3 * few * risk):
            excess = math.log((found.outcome.failures + 0.5) / few * count / (most + 0.5))
            start, close = (
                caution + excess / 2 if found.met else _RESERVE_FROM,
                max(0.04, 1.5 / math.sqrt(most + 1)),
            )
            found = _search(
                functools.partial(trial, count), most, float(np.clip(start, *limits)), limits, close
            )[1]
        if found.met:
            return found
        keen = trial(
            found.outcome.lives, _RESERVE_FROM
        )  # the safest setting for all would waste the good machines
        close_by = keen.outcome.failures <= found.outcome.failures + math.sqrt(found.outcome.failures)
        return replace(keen, met=False) if close_by else found

    def _cheaply_safer(self, trial: Callable[[float], Tuned], caution: float, risk: float) -> Tuned | None:
        """A policy with a tenth of the risk or less, if that costs next to nothing."""
        reward, best = trial(caution).outcome.reward, None
        least = reward - _SLIGHT * abs(self._boldest - reward) - 1e-9 * self.whole
        for step in range(5):
            found = trial(caution + 1.5 * step)
            if found.outcome.reward < least:
                break
            if not found.outcome.failures:
                return found
            best = found if found.outcome.failures <= risk / 10 * found.outcome.lives else best
        return best

    def for_reward(self, reward: float | None) -> Tuned:
        """The least risk at which the mean reward is at least this. With None, the least risk."""
        aim, count = reward, self.ground.affordable(_WORK, 1000, 20_000)
        for attempt in range(5):
            level = (
                _RANGE
                if aim is None
                else _boundary(functools.partial(self._short, aim), -_RANGE, _RANGE, 10)[0]
            )
            found = self.ground.outcome(self.policy(level), count, "demand")
            spare = 0.0 if reward is None else found.reward - found.error - reward
            if aim is None or (spare >= 0 and (attempt or spare < found.error)) or level == -_RANGE:
                break
            aim = (
                min(aim, self.solve(level).reward) - spare + (found.error + 1e-4 * abs(aim)) * (attempt + 0.5)
            )
        return Tuned(self.policy(level), self.solve(level), found, spare >= 0)

    def for_life(self) -> Tuned:
        policy, count = self.policy(None), self.ground.affordable(_WORK / 4, 256, 4096)
        return Tuned(policy, self.solve(None), self.ground.outcome(policy, count, "life"))

    def _short(self, aim: float, level: float) -> bool:
        return self.solve(level).reward < aim


def lives_for(ground: Ground, risk: float) -> tuple[int, int]:
    """How many lives to try a policy on: at first, and to settle it."""
    few, many = (min(round(n / risk), _MOST_LIVES) for n in (_FEWEST_FAILURES, _MOST_FAILURES))
    count = ground.affordable(_WORK, few, many)
    return few, count if count > 1.5 * few else few


def allowed(lives: int, risk: float) -> int:
    """The most early failures that still show the risk to be within its bound."""
    counts = np.arange(math.ceil(lives * risk) + 1)
    return int(np.count_nonzero(bdtr(counts, lives, risk) <= 1 - CONFIDENCE)) - 1


def _boundary(beyond: Callable[[float], bool], low: float, high: float, halvings: int) -> tuple[float, float]:
    """Two points close together, between which something turns true."""
    for _ in range(halvings):
        middle = (low + high) / 2
        low, high = (low, middle) if beyond(middle) else (middle, high)
    return low, high


def _search(
    trial: Callable[[float], Tuned], most: int, start: float, limits: tuple[float, float], close: float
) -> tuple[float, Tuned]:
    """The least caution that is seen to give at most so many failures. All trials share their random numbers."""
    enough = most * (1 - close)
    tried: dict[float, Tuned] = {}

    def excess(caution: float) -> float:
        return math.log((tried[caution].outcome.failures + 0.5) / ((most + enough) / 2 + 0.5))

    caution, safe, unsafe = start, math.inf, -math.inf
    for turn in range(16):
        tried[caution] = trial(caution)
        if tried[caution].outcome.failures <= most:
            safe = caution
            if tried[caution].outcome.failures >= enough or caution <= limits[0]:
                break
        elif caution >= limits[1]:
            return caution, replace(tried[caution], met=False)
        else:
            unsafe = caution
        if safe - unsafe < 0.02 or (turn >= 8 and safe < math.inf):
            break
        if safe - unsafe < math.inf:
            share = excess(unsafe) / (excess(unsafe) - excess(safe))
            caution = unsafe + (safe - unsafe) * min(max(share, 0.15), 0.85)
        else:
            step = min(max(excess(caution), -2.0), 2.0) * 1.7**turn
            step = math.copysign(max(abs(step), 0.25 * (2**turn - 1)), step)  # the risk may hardly answer
            caution = min(max(caution + step, limits[0]), limits[1])
    return (safe, tried[safe]) if safe < math.inf else (unsafe, replace(tried[unsafe], met=False))
