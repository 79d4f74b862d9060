"""Whole lives under a policy, many at once, from plan to plan."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.planners.base import Plan
from hac.policies.brief import Brief
from hac.policies.lookup import cells, ranks, tasks_of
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
            reference, falls = planner.reference_under(Plan(), demand, start, end, standing), index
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
