"""The planner that makes the smallest constant change of the reference.

    minimise θ² / 2   subject to   P(end of life < target) ≤ risk

These are equations 50 to 52 of Rodriguez Obando, Martinez and Bérenguer (2021). Every θ is tried on the same
random numbers, so the assured life is a continuous function of θ, and its crossing of the target is a root.
"""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from hac.planners.base import Plan, Planner, Situation
from hac.planners.evidence import assured_life, critical_rank, require_samples
from hac.prognosis.prediction import Prediction

_TOLERANCE = 1e-3  # of the time to the target: a plan with less slack than this is not improved
_FINE = 4e-4  # the same for a small risk, which changes faster with the life
_SCAN = 8


class OffsetPlanner(Planner):
    """Adds the smallest constant to the reference that reaches the target life at the stated risk."""

    offsets_only: ClassVar[bool] = True

    def plan(self, situation: Situation) -> Plan:
        previous = float(situation.previous.at(situation.time).mean())
        return smallest_change(situation, Plan, situation.reach, previous)

    def check_runnable(self, samples: int, channels: int) -> None:
        super().check_runnable(samples, channels)
        require_samples(samples, self.risk)


def smallest_change(
    situation: Situation,
    plan_for: Callable[[float], Plan],
    reach: tuple[float, float],
    guess: float = 0.0,
    draw: int = 0,
) -> Plan:
    """Of the plans `plan_for(θ)`, with θ within `reach`, the one nearest θ = 0 that meets the risk."""
    remaining = situation.target - situation.time
    small, grain = situation.outlook.small, situation.outlook.grain
    tolerance = _FINE if small else max(_TOLERANCE, grain / remaining)
    tried: dict[float, float] = {}
    risks: dict[float, float] = {}

    def slack(theta: float) -> float:
        """The logarithm of the assured RUL over the needed one, which is nearly linear in θ."""
        if theta not in tried:
            prediction = situation.predict(plan_for(theta), draw=draw)
            life = assured_life(prediction, situation.risk)
            # Where far more than a small risk fail, their share tells plans apart better than the shortest lives.
            risks[theta] = prediction.probability_before(situation.target) if small else 0.0
            if small and grain and life < math.inf:
                life = _within_step(prediction, life, situation, grain)
            life = min(life, prediction.horizon)
            tried[theta] = math.log(max((life - situation.time) / remaining, 1e-9))
        return tried[theta]

    if reach[0] <= guess <= reach[1] and 0 <= slack(guess) <= tolerance:
        return plan_for(guess)
    if slack(0.0) >= 0:
        return plan_for(0.0)
    found = [theta for end in reach if end and (theta := _search(slack, end, guess, tolerance)) is not None]
    if found:
        return plan_for(min(found, key=abs))
    best = plan_for(max(tried, key=lambda theta: (-risks[theta], tried[theta], -abs(theta))))
    return Plan(best.offsets, best.times, feasible=False, decisions=best.decisions)


def _within_step(prediction: Prediction, life: float, situation: Situation, step: float) -> float:
    """An assured life that comes in whole steps, made continuous by its place among the lives that equal it.

    It stays on its own side of the target.
    """
    ends, target = prediction.end_of_life, situation.target
    rank = critical_rank(prediction, situation.risk) - np.count_nonzero(ends < life)
    place = (rank + 0.5) / np.count_nonzero(ends == life)
    smooth = float(life + target - step * (math.ceil(target / step) - place))
    return max(smooth, target) if life >= target else min(smooth, target - 1e-3 * step * (1 - place))


def _search(slack: Callable[[float], float], end: float, guess: float, tolerance: float) -> float | None:
    """The safe θ nearest 0 on the side of `end`, where 0 itself is unsafe; None if none is found."""
    warm = [guess, guess * 1.03, guess * 1.3] if 0 < guess / end < 1 else []
    scan = np.linspace(0, end, _SCAN + 1)[1:].tolist()
    unsafe = 0.0
    for theta in (*warm, *scan):
        if abs(unsafe) < abs(theta) <= abs(end):
            if slack(theta) >= 0:
                return _refine(slack, unsafe, theta, 2e-4 * abs(end), tolerance)
            unsafe = theta
    return next((theta for theta in scan if slack(theta) >= 0), None)


def _refine(
    slack: Callable[[float], float], unsafe: float, safe: float, resolution: float, tolerance: float
) -> float:
    """The Illinois method. Unlike a library's root finder, it ends on a point seen to be safe."""
    below, above, kept = slack(unsafe) - tolerance / 2, slack(safe) - tolerance / 2, 0
    while slack(safe) > tolerance and abs(safe - unsafe) > resolution:
        theta = unsafe + (safe - unsafe) * min(max(below / (below - above), 0.01), 0.999)
        if slack(theta) >= 0:
            safe, above, below, kept = theta, slack(theta) - tolerance / 2, below / (1 + (kept < 0)), -1
        else:
            unsafe, below, above, kept = theta, slack(theta) - tolerance / 2, above / (1 + (kept > 0)), 1
    return safe
