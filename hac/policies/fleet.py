"""Whole lives under a policy, many at once, from plan to plan.

A fleet of predicted lives is quick, but has no filter. Each life's estimate of the index is its true index plus an
error that behaves as a filter's does: it grows with the wear that was not foreseen, and readings shrink it to the
size that the real filter reached in a few simulated lives.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.planners.base import Plan
from hac.policies.brief import Brief
from hac.policies.lookup import cells, indices, ranks, tasks_of
from hac.policies.policy import Policy


class Fleet(Protocol):
    def __len__(self) -> int:
        """How many lives are still going on."""

    def look(self, policy: Policy, stage: int) -> tuple[Floats, Floats]:
        """For each of them, the estimates of the states that the policy reads, and of its index."""

    def true_index(self, policy: Policy) -> Floats:
        """What their index really is. That is for measuring, and never for deciding."""

    def advance(
        self, reference: Schedule, demand: Schedule, end: float, falls: Floats
    ) -> tuple[Floats, Floats]:
        """Go on to `end`, in which the index is expected to fall so far. Returns each life's end and its reward."""


class Step(NamedTuple):
    """One stage, for the lives that began it."""

    stage: int
    alive: Ints
    health: Floats
    """The estimated index."""
    prices: Ints
    levels: Ints
    cells: Ints
    """By life and piece of the mission."""
    lengths: Floats
    ends: Floats
    rewards: Floats


def live(
    brief: Brief, policy: Policy, fleet: Fleet, mission: Schedule, stages: int | None = None
) -> Iterator[Step]:
    """The fleet's lives. Before the first plan they follow the scenario's own settings, as stage -1."""
    planner, menu, alive, standing = brief.planner, policy.menu, np.arange(len(fleet)), brief.standing
    times = np.append(brief.origin.time, brief.times[: None if stages is None else stages + 1])
    for stage, (start, end) in enumerate(zip(times[:-1].tolist(), times[1:].tolist(), strict=True), -1):
        if end == start or not len(alive):
            continue
        demand = mission.between(start, end).futures(alive)
        lengths = demand.lengths(end)
        if stage < 0:
            index, prices = np.zeros(len(alive)), np.zeros(len(alive), np.int64)
            levels, where = prices, np.zeros((len(alive), len(lengths)), np.int64)
            reference, falls = planner.reference_under(Plan(), demand, start, end, standing), index + math.nan
        else:
            states, index = fleet.look(policy, stage)
            where = cells(policy.conditions, states, tasks_of(demand, end))
            prices, levels = ranks(policy.prices, menu.levels, start, where[:, 0], index)
            chosen = prices[:, None], levels[:, None], where
            reference = planner.reference_for(demand, menu.settings[menu.choices[chosen]], end, standing)
            falls = menu.falls[chosen] @ lengths
        ends, rewards = fleet.advance(reference, demand, end, falls)
        if np.isnan(ends).any():
            raise brief.broken()
        yield Step(stage, alive, index, prices, levels, where, lengths, ends, rewards)
        alive = alive[ends == math.inf]
        if planner.limits_rate:
            last = reference.ends(end)[:, -1]
            standing = last[ends == math.inf] if len(last) > 1 else last[0]


@dataclass(frozen=True, eq=False)
class Sharpness:
    """How well the real filter knows a machine."""

    doubts: Floats
    """The variance of the index's error at each plan and at the end; NaN where no simulated life reached."""
    bent: Floats
    """What that is multiplied by for a machine whose index is near 0. See `bend`."""
    first: float
    """The variance before any reading."""
    errors: dict[str, float]
    """The typical error of each state."""


def bend(brief: Brief, policy: Policy, stage: int, doubt: float) -> float:
    """The index above which errors go with its size, as those of a wear rate do.

    They are of one size in asinh(index / this).
    """
    left = brief.times[-1] - brief.times[stage]
    return float(left * policy.menu.pace + 3 * math.sqrt(doubt) + brief.origin.dt)


class Predicted:
    """Lives by the predictor's method."""

    def __init__(
        self, brief: Brief, policy: Policy, sharpness: Sharpness, count: int, rng: np.random.Generator
    ):
        self._brief, self._policy, self._sharpness, self._rng = brief, policy, sharpness, rng
        self._cloud = brief.cloud(count, rng)
        self._states = self._cloud.rows(policy.names).T
        self._truth = indices(policy.index, self._states)
        mean = brief.belief.moments()[0][
            [brief.origin.system.equations.states.index(n) for n in policy.names]
        ]
        self._errors = indices(policy.index, mean[None]) - self._truth
        # A filter's variance is one of first order, which a skewed prior exceeds until readings replace it.
        self._skew = float(np.mean(self._errors**2)) / sharpness.first if sharpness.first else 1.0
        self._blur = np.array([sharpness.errors.get(name, 0.0) for name in policy.names])
        self._stage, self._thinned = -1, 1.0
        """The last is the share of the errors' variance that is left once the lives that failed are gone."""

    def __len__(self) -> int:
        return len(self._cloud)

    def look(self, policy: Policy, stage: int) -> tuple[Floats, Floats]:
        self._learn(stage)
        states = self._states
        if len(policy.conditions.projection):
            states = states + self._blur * self._rng.standard_normal(states.shape)
        return states, self._truth + self._errors

    def true_index(self, policy: Policy) -> Floats:
        return self._truth

    def _learn(self, stage: int) -> None:
        """Bring the errors to the size that the real filter has at this plan."""
        claimed, first = self._sharpness.doubts[stage], self._sharpness.first
        if math.isnan(claimed) or stage == self._stage or not len(self):
            return
        scale, self._stage = bend(self._brief, self._policy, stage, claimed), stage
        truth = np.arcsinh(self._truth / scale)
        errors = np.arcsinh((self._truth + self._errors) / scale) - truth
        present = float(np.mean(errors**2)) / self._thinned
        wanted = self._sharpness.bent[stage] * claimed / scale**2
        if claimed > first / 2 and first > 0 and present > 0:
            skew = 1 + (self._skew - 1) * min(first / claimed, 1.0)
            wanted = claimed * skew * np.mean(errors**2) / np.mean(self._errors**2)
        kept = min(wanted / present, 1.0) if present else 1.0
        fresh = max(wanted - kept * kept * present, 0.0)
        errors = kept * errors + math.sqrt(fresh) * self._rng.standard_normal(len(self))
        self._thinned = 1 - (1 - self._thinned) * (1 - fresh / wanted) if wanted else 1.0
        self._errors = scale * np.sinh(truth + errors) - self._truth

    def advance(
        self, reference: Schedule, demand: Schedule, end: float, falls: Floats
    ) -> tuple[Floats, Floats]:
        ends, rewards, self._cloud = self._brief.hastened(self._cloud, reference, demand, end)
        alive, self._states = ends == math.inf, self._cloud.rows(self._policy.names).T
        before, self._truth = self._truth[alive], indices(self._policy.index, self._states)
        surprise = (before - self._truth - np.nan_to_num(falls[alive])) * (
            before < self._policy.index.longest
        )
        if len(self) > 1 and (whole := np.mean(self._errors**2)):
            self._thinned *= min(max(np.mean(self._errors[alive] ** 2) / whole, 0.5), 1.0)
        self._errors = self._errors[alive] + (surprise - surprise.mean() if len(self) else 0.0)
        return ends, rewards
