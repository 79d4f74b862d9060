"""A convex model of how life depends on the reference, measured on the predictor, and its best plan.

With y the offsets, one for each group of cells and channel, the life gained in one failure mode is taken as

    g(y) = Σ a (y - c) - b (y - c)² / 2,    b ≥ 0.

This is exact where damage adds up over time at a rate that is quadratic in the reference. Elsewhere it
holds near c, and the planner measures it again where it has moved to.
"""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.missions.schedule import Schedule
from hac.planners.base import Plan, Situation
from hac.planners.evidence import critical_rank
from hac.planners.stretches import Stretches

_STEP = 0.08  # of the room between the limits: far above the predictor's error, yet local
_CRITICAL = 6  # the samples just safe of the target, whose lives decide the chance constraint
_FAR = 10.0  # how far past the target the probes run, in multiples of the time left


class SolverError(Exception):
    """The solver gave no solution."""


@dataclass(frozen=True)
class Gain:
    """The constraint g(y) ≥ `needed`."""

    centre: Any
    slope: Any
    curvature: Any
    needed: float


def measure(situation: Situation, cells: Stretches, plan: Plan, refuge: Plan) -> dict[int, Gain]:
    """By failure mode, the constraint to last as long as `plan`, which is just safe.

    The probes are centred a step nearer the refuge, and go on after the target at one steady load. They
    then all fail on that load, where a unit of damage is worth the same time whenever it was done.
    """
    outlook, prediction = situation.outlook, situation.predict(plan)
    rank = critical_rank(prediction, situation.risk)
    critical = np.argsort(prediction.end_of_life, kind="stable")[max(rank - _CRITICAL // 2, 0) :][:_CRITICAL]
    states = outlook.planning_draw(0, situation.samples).states[:, critical]

    here, safer = (cells.group_means(cells.offsets(p)) for p in (plan, refuge))
    low, high = _bounds(cells)
    step = _STEP * (high - low)
    centre = np.clip(here + step * np.sign(safer - here), low + step, high - step)
    moves = np.diag(step.ravel()).reshape(-1, *step.shape)
    offsets = np.concatenate([centre[None], centre + moves, centre - moves])
    values = outlook.planner.limited_for_demand(cells.demand, offsets[:, cells.group])
    tail = np.broadcast_to(_steady_load(cells, plan), (len(values), 1, values.shape[2]))
    values, times = np.concatenate([values, tail], axis=1), np.append(cells.times, situation.target)
    probes = Schedule(times, values, np.zeros_like(values), np.ones(len(times)))
    lives = outlook.quiet_lives(states, probes, situation.target + _FAR * (situation.target - situation.time))

    gains, usable = {}, np.isfinite(lives).all(axis=1)
    for mode in np.unique(prediction.mode[critical][usable]):
        life = lives[usable & (prediction.mode[critical] == mode)].mean(axis=0)
        (up, down), h = (life[1:] - life[0]).reshape(2, *step.shape), np.where(step > 0, step, 1.0)
        slope, curvature = (up - down) / (2 * h), np.maximum(-(up + down), 0.0) / h**2
        if slope.any():
            needed = np.sum(slope * (here - centre) - curvature * (here - centre) ** 2 / 2)
            gains[int(mode)] = Gain(centre, slope, curvature, float(needed))
    return gains


def _bounds(cells: Stretches) -> tuple[Any, Any]:
    return cells.by_group(np.minimum, cells.low), cells.by_group(np.maximum, cells.high)


def _steady_load(cells: Stretches, plan: Plan) -> Any:
    """The planned reference below which half of the load is delivered, so never that of an idle spell."""
    planned = cells.demand + cells.offsets(plan)
    size = np.abs(planned).sum(axis=1)
    order = np.argsort(size)
    delivered = np.cumsum((size * cells.lengths)[order])
    return planned[order[np.searchsorted(delivered, delivered[-1] / 2)]]


def solve(cells: Stretches, gains: list[Gain], rates: Floats, refuge: Plan) -> Any:
    """The offsets, by cell, of least tracking cost that meet the constraints."""
    import cvxpy as cp

    low, high = _bounds(cells)
    # The solver works in units of the widest room, with the cost and each constraint of order one.
    unit = float((high - low).max())
    y = cp.Variable(low.size, bounds=[low.ravel() / unit, high.ravel() / unit])
    weights = np.repeat(cells.by_group(np.add, cells.weights), low.shape[1])
    constraints = []
    for gain in gains:
        slope, root = gain.slope.ravel() * unit, np.sqrt(gain.curvature.ravel() / 2) * unit
        size, away = np.abs(slope).sum(), y - gain.centre.ravel() / unit
        loss = cp.sum_squares(cp.multiply(root / np.sqrt(size), away))
        constraints.append(slope / size @ away - loss >= gain.needed / size)
    if np.isfinite(rates).any():
        before, after, least, most = _steps(cells, rates, refuge)
        if len(before):
            constraints += [y[after] - y[before] >= least / unit, y[after] - y[before] <= most / unit]
    cost = cp.sum_squares(cp.multiply(np.sqrt(weights / weights.sum()), y))
    problem = cp.Problem(cp.Minimize(cost), constraints)
    try:
        with warnings.catch_warnings(action="ignore"):  # an inaccurate solution is checked like any other
            problem.solve(solver=cp.CLARABEL)
    except (cp.SolverError, ValueError) as error:
        raise SolverError from error
    if y.value is None or problem.status not in cp.settings.SOLUTION_PRESENT:
        raise SolverError
    return np.clip(unit * y.value.reshape(low.shape), low, high)[cells.group]


def _steps(cells: Stretches, rates: Floats, refuge: Plan) -> tuple[Any, Any, Any, Any]:
    """Pairs of decisions that follow each other, with the least and the most by which they may differ.

    Each cell must be able to reach its level in its own time. A step that even the refuge has, as into an
    idle spell, is allowed: there the reference trails behind at the greatest rate.
    """
    channels, borders = cells.demand.shape[1], np.flatnonzero(np.diff(cells.group))
    forced = np.abs(np.diff(cells.demand + cells.group_means(cells.offsets(refuge))[cells.group], axis=0))
    room = np.maximum(rates * cells.lengths[1:, None], forced)[borders].ravel()
    jump = np.diff(cells.demand, axis=0)[borders].ravel()
    decision = cells.group[:, None] * channels + np.arange(channels)
    pairs = np.column_stack([decision[borders].ravel(), decision[borders + 1].ravel()])
    pairs, which = np.unique(pairs, axis=0, return_inverse=True)
    least, most = np.full(len(pairs), -np.inf), np.full(len(pairs), np.inf)
    np.maximum.at(least, which.ravel(), -room - jump)
    np.minimum.at(most, which.ravel(), room - jump)
    limited = np.isfinite(most)
    return pairs[limited, 0], pairs[limited, 1], least[limited], most[limited]
