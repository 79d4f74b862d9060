"""The planner that moves load between the channels of a reference and keeps their total.

    minimise Σ θ_i²   subject to   Σ θ_i = 0,   P(end of life < target) ≤ risk

Each channel is first run alone, to find the most that it can carry to the target at its share of the risk.
Within those capacities the load is spread as evenly as it can be. The result is then tried with all channels
running together, so parts that act on each other are safe too.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.planners.base import Plan, Planner, Situation
from hac.planners.evidence import require_samples
from hac.planners.offset import OffsetPlanner, smallest_change
from hac.planners.plan import blend

_SHED = "The parts could not carry the whole demand to the target life, so the planner lowered the total"


class SharePlanner(Planner):
    """Shifts load from weak parts to strong ones, and lowers the total only if it must.

    The mission gives each channel its usual share of the demand. `low` and `high` hold for each channel,
    and by default a channel may take anything from nothing to the whole demand.
    """

    offsets_only: ClassVar[bool] = True

    def plan(self, situation: Situation) -> Plan:
        if situation.outlook.ranges.min() < 0:
            raise InputError("the share planner needs demands that are not negative")
        if situation.is_safe(Plan()):
            return Plan()
        channels = range(situation.mission.values.shape[2])
        capacities = np.array([self._capacity(situation, channel) for channel in channels])
        free = np.broadcast_to([entry is not None for entry in self.channel_entries()], len(channels))
        levelled = np.zeros(len(channels))
        levelled[free] = _levelled(capacities[free])
        shared = Plan(levelled)
        if situation.is_safe(shared):
            return shared
        way = [shared, *([Plan(capacities)] if capacities.sum() < 0 else []), *self.refuge_plans(situation)]
        lowered = smallest_change(situation, blend(*way), (0.0, len(way) - 1.0), len(way) - 2.0)
        return replace(lowered, note=_SHED if lowered.offsets.sum() < 1e-9 * situation.reach[0] else "")

    def _capacity(self, situation: Situation, channel: int) -> float:
        """The greatest offset that one channel can bear while the others rest."""
        outlook, channels = situation.outlook, situation.mission.values.shape[2]
        entries, whole = self.channel_entries(), channels * outlook.ranges.max()
        highs = [whole if entry is None or entry.high is None else entry.high for entry in entries]
        settings = {key: getattr(self, key) for key in ("risk", "low", "rate", "decide")}
        unshared = OffsetPlanner(**settings, high=highs).resolved(self._channels.follows, ())
        alone = replace(situation, risk=situation.risk / channels, outlook=outlook.under(unshared))
        own = channel % len(entries)
        if entries[own] is None:
            return 0.0
        least, most = situation.reach[0], max(highs[own] - outlook.ranges.min(), 0.0)

        def loaded(relief: float) -> Plan:
            return Plan(np.where(np.arange(channels) == channel, most - relief, least))

        previous = np.broadcast_to(situation.previous.at(situation.time), channels)[channel]
        return float(smallest_change(alone, loaded, (0.0, most - least), most - previous).offsets[0, channel])

    def check_runnable(self, samples: int, channels: int) -> None:
        super().check_runnable(samples, channels)
        require_samples(samples, self.risk)
        if channels < 2:
            raise InputError("the share planner needs a reference with at least two channels")
        if any((entry.low or 0.0) < 0 for entry in self.channel_entries() if entry):
            raise InputError("the share planner needs a `low` that is not negative")

    def limits_for_demand(self, demand: Floats) -> tuple[Floats, Floats]:
        low, high = super().limits_for_demand(demand)
        unbounded = [entry is not None and entry.high is None for entry in self.channel_entries()]
        return low, np.where(unbounded, np.inf, high)

    def limited_for_demand(self, demand: Floats, offsets: Floats) -> Floats:
        """What a limit cuts from one channel goes to the others, in proportion to the room that they have."""
        (low, high), reference = self.limits_for_demand(demand), super().limited_for_demand(demand, offsets)
        total = np.maximum((demand + offsets).sum(axis=-1, keepdims=True), 0.0)
        missing = total - reference.sum(axis=-1, keepdims=True)
        room = np.where(missing > 0, np.minimum(high - reference, missing), reference - low)
        share = missing / np.maximum(room.sum(axis=-1, keepdims=True), 1e-300)
        return reference + room * np.clip(share, -1.0, 1.0)

    def refuge_plans(self, situation: Situation) -> list[Plan]:
        return [Plan(situation.reach[0])]


def _levelled(capacities: Floats) -> Floats:
    """The offsets min(capacity, ν) that add up to 0; if there are none, all overstep by the same amount."""
    if capacities.sum() <= 0:
        return capacities - capacities.mean()
    ordered = np.sort(capacities)
    levels = -(np.cumsum(ordered) - ordered) / np.arange(len(ordered), 0, -1)
    return np.minimum(capacities, levels[np.argmax(levels <= ordered)])
