"""The rest of a mission as a few decisions.

Time is cut into cells, within which the demand is nearly constant. Cells that are alike in time, demand
and weight form a group with one offset, so a cycle that repeats a thousand times costs no more decisions
than one that does not.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.planners.base import Plan, Planner, Situation

_RAMP_CUTS = 12  # cells for a ramp over the whole range of the demand
_TIME_COUNTS = 0.1  # how much cells must differ in demand to be as unlike as the first and the last


@dataclass(frozen=True)
class Stretches:
    """Arrays with one row a cell. `low` and `high` are the offsets at which the limits are met."""

    times: Any
    lengths: Any
    demand: Any
    weights: Any
    """The weight times the length: a cell costs this much per square unit of offset."""
    low: Any
    high: Any
    group: Any

    @classmethod
    def of(cls, situation: Situation, planner: Planner, groups: int) -> "Stretches":
        start, end = situation.time, situation.target
        mission = situation.mission.between(start, end)
        size = max(np.abs(mission.values).max(), np.abs(mission.ends(end)).max()) or 1.0
        lengths, cuts = mission.lengths(end), [np.linspace(start, end, groups + 1)]
        parts = np.ceil(np.abs(mission.slopes[0]).max(axis=1) * lengths / size * _RAMP_CUTS)
        cuts += [
            (mission.times + lengths * k / np.maximum(parts, 1))[parts > k] for k in range(1, 2 * _RAMP_CUTS)
        ]
        mission = mission.between(start, end, np.concatenate(cuts))

        lengths, demand = mission.lengths(end), (mission.values[0] + mission.ends(end)[0]) / 2
        weights = np.maximum(mission.weights, 1e-6 * (mission.weights.max() or 1.0))
        # The best reference is about demand × w / (w + λ), which changes by at most a quarter of log w.
        when = _TIME_COUNTS * (mission.times + lengths / 2 - start) / (end - start)
        group = _split(np.column_stack([when, demand / size, np.log(weights) / 4]), lengths, groups)
        low, high = planner.limits_for_demand(demand)
        return cls(mission.times, lengths, demand, weights * lengths, low - demand, high - demand, group)

    def plan(self, offsets: Floats) -> Plan:
        """The plan with one row of offsets a cell."""
        changes = np.append(True, np.diff(offsets, axis=0).any(axis=1))
        return Plan(offsets[changes], self.times[changes])

    def offsets(self, plan: Plan) -> Any:
        """What a plan adds in each cell, within the limits."""
        return np.clip(plan.at(self.times + self.lengths / 2), self.low, self.high)

    def cost(self, offsets: Floats) -> Any:
        """The tracking cost of offsets by cell, or of each of several sets of them."""
        return np.square(np.clip(offsets, self.low, self.high)).sum(axis=-1) @ self.weights

    def by_group(self, operation: np.ufunc, values: Floats) -> Floats:
        """The sum, the least or the greatest of the values of each group's cells."""
        order = np.argsort(self.group, kind="stable")
        return operation.reduceat(values[order], np.unique(self.group[order], return_index=True)[1])

    def group_means(self, values: Floats) -> Floats:
        lengths = self.lengths[:, None]
        return self.by_group(np.add, values * lengths) / self.by_group(np.add, lengths)


def _split(features: Floats, lengths: Floats, count: int) -> Ints:
    """The group of each cell, from halving again and again the group that varies most."""

    def measure(cells: Ints) -> tuple[float, Ints, Bools]:
        centred = features[cells] - lengths[cells] @ features[cells] / lengths[cells].sum()
        spread = lengths[cells] @ centred**2
        above = centred[:, spread.argmax()] > 0
        return (spread.max() if above.any() and not above.all() else 0.0), cells, above

    groups = [measure(np.arange(len(lengths)))]
    while len(groups) < count:
        groups.sort(key=lambda group: group[0])
        if not groups[-1][0]:
            break
        _, cells, above = groups.pop()
        groups += [measure(cells[above]), measure(cells[~above])]
    labels = np.empty(len(lengths), int)
    for label, (_, cells, _) in enumerate(groups):
        labels[cells] = label
    return labels
