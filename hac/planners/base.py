"""What every planner has: its settings, the `Situation` that it is shown, and the limits on its `Plan`."""

import functools
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats
from hac.errors import InputError, unknown
from hac.missions.schedule import Schedule
from hac.planners.channels import Channels, by_channel
from hac.planners.decisions import REFERENCE, ByChannel, Decision, Entry, Rates, Table, corners
from hac.planners.evidence import assured_life
from hac.planners.plan import Plan as Plan
from hac.planners.ramps import crossings, slewed, thinned
from hac.prognosis.prediction import Prediction
from hac.prognosis.totals import named
from hac.settings import Instant, Part, Probability, Span


@dataclass(frozen=True)
class Situation:
    """All that a planner may know when it plans. Times count from the start of the run.

    Attributes
    ----------
    time, next_time
        Now, and when the planner is next due.
    target
        The life to aim at: the target, and about 0.03 % more for the predictor's numerical error.
    risk
        The probability of failing before the target that this plan may take. It is the stated risk, or
        less if earlier plans have spent some of it.
    estimate
        The estimated mean of each state.
    mission
        What the mission is expected to ask for, from now to a little past the target. `mission.at(time)`
        has one value a channel.
    reach
        The lowest and the highest offset that `low` and `high` leave room for anywhere in the mission.
    previous
        The plan in force.
    samples
        How many samples `predict` runs unless told otherwise.
    decisions
        The parameters and inputs that `decide` lists, by name. Each has `low`, `high`, `rate` and `initial`.
    """

    time: float
    next_time: float
    target: float
    risk: float
    estimate: dict[str, float]
    mission: Schedule
    reach: tuple[float, float]
    previous: Plan
    samples: int
    outlook: Any = field(repr=False)
    """The `Outlook` that runs the predictions."""
    decisions: dict[str, Decision] = field(default_factory=dict)

    def predict(
        self,
        plan: Plan,
        *,
        draw: int = 0,
        samples: int | None = None,
        at: Sequence[float] = (),
        totals: str | Sequence[str] = (),
    ) -> Prediction:
        """The life that a plan would give, to a horizon a little past the target.

        Calls with the same `draw` use the same random numbers, so that plans can be compared; another
        `draw` gives fresh ones. States are recorded at the times `at`. At a `risk` below 1 % the samples
        have unequal `weights`, unless their number is given.

        The `totals` that are named are gathered up to the target, on equally likely samples.
        """
        if counted := named(totals):
            return self.outlook.counted(plan, draw, self.samples if samples is None else samples, at, counted)
        if samples is None:
            return self.outlook.predict(plan, draw, self.samples, at)
        return self.outlook.unsplit.predict(plan, draw, samples, at)

    def is_safe(self, plan: Plan, *, draw: int = 0) -> bool:
        """Whether the samples show, with at least 95 % confidence, that a plan is within `risk`."""
        return assured_life(self.predict(plan, draw=draw), self.risk) >= self.target

    def cost(self, plan: Plan) -> float:
        """The expected ∫ weight × (reference - demand)² dt under a plan, from now to the target."""
        return self.outlook.cost(plan)


class Planner(Part):
    """The base of all planners. To write one, subclass it and define `plan`.

    Attributes
    ----------
    target_life
        The life to reach, counted from the start.
    risk
        The allowed probability of failing before it.
    every
        The time between plans; by default a hundredth of the target. A restart or an announced change
        also calls for a new plan.
    start
        When to plan first.
    low, high
        The lowest and highest reference allowed. By default it may only move towards zero. A demand
        beyond a limit is cut back to it, but never moved away from zero: an idle spell stays idle.
        Each is one number, or a list with one for each channel.
    rate
        The fastest that the reference may change, per unit of time. Steps become ramps. It too may be a list.
    decide
        What may be decided, each with its `[low, high]` or a table of `low`, `high` and `rate`: `controller.NAME`
        for a parameter, `plant.NAME` for an input that no controller drives, and `reference` or `reference.NAME`.
        By default it is the reference.
    """

    kinds: ClassVar[Mapping[str, str]] = {
        "policy": "hac.policies.planner:PolicyPlanner",
        "offset": "hac.planners.offset:OffsetPlanner",
        "iterative": "hac.planners.iterative:IterativePlanner",
        "mpc": "hac.planners.mpc:MPCPlanner",
        "randomised": "hac.planners.randomised:RandomisedPlanner",
        "share": "hac.planners.share:SharePlanner",
        "agent": "hac.planners.agent:AgentPlanner",
        "none": "hac.planners.base:NoPlanner",
    }

    target_life: Span | None = None
    risk: Probability = 0.05
    every: Span | None = None
    start: Instant = 0.0
    low: ByChannel = None
    high: ByChannel = None
    rate: Rates = None
    decide: Table = None

    offsets_only: ClassVar[bool] = False
    """Whether it can decide nothing but the reference."""

    @abstractmethod
    def plan(self, situation: Situation) -> Plan:
        """Decide what to add to the mission's reference from now on, and the values of the other decisions."""

    @property
    def decisions(self) -> tuple[Decision, ...]:
        """What it decides besides the reference, in the order of their channels. A run's setup fills them in."""
        return self._channels.decisions

    @functools.cached_property
    def _channels(self) -> Channels:
        return self._channels_for((), ())

    def _channels_for(self, follows: tuple[str, ...], decisions: tuple[Decision, ...]) -> Channels:
        return Channels(follows, by_channel(self.low, self.high, self.rate, self.decide, follows), decisions)

    def resolved(self, follows: tuple[str, ...], decisions: tuple[Decision, ...]) -> Self:
        """A copy that knows the channels of the reference by name, and its other decisions."""
        other = self.model_copy()
        vars(other)["_channels"] = self._channels_for(follows, decisions)
        return other

    def with_changes(self, **changes: Any) -> Self:
        other = super().with_changes(**changes)
        return other if "decide" in changes else other.resolved(self._channels.follows, self.decisions)

    def check_runnable(self, samples: int, channels: int) -> None:
        """Refuse, before the run starts, what this planner cannot do."""
        if self.target_life is None:
            raise InputError("target_life is required")
        self.check_decisions(channels)

    def check_decisions(self, channels: int) -> None:
        """Refuse decisions that this planner cannot make, and limits that do not fit the reference's channels."""
        if self.decisions and self.offsets_only:
            raise InputError(
                f"the {self.kind} planner only adds offsets to the reference, so it cannot decide "
                f'{self.decisions[0].name}. Set kind = "policy".'
            )
        if not channels and not self.decisions:
            raise InputError(
                "there is no reference to adjust: give controller.reference, or name a parameter or an input "
                'in decide, with kind = "policy"'
            )
        for key in Entry._fields:
            if np.size(value := getattr(self, key)) not in (1, channels):
                raise InputError(
                    f"{key} has {len(value)} values, but the reference has {channels} channel(s)"
                )
        for low, high, _ in filter(None, self.channel_entries()):
            if low is not None and high is not None and low > high:
                raise InputError(f"low ({low:g}) is above high ({high:g})")

    def channel_entries(self) -> tuple[Entry | None, ...]:
        """The bounds and rate of each channel of the reference, or of all alike; None for one that is not decided."""
        return self._channels.entries

    def rates(self) -> Floats:
        """The fastest that each channel may change, those of the decisions last; infinite for no limit."""
        return self._channels.rates

    @property
    def limits_rate(self) -> bool:
        """Whether any channel has a limit on its rate."""
        return self._channels.limits_rate

    def limits_for_demand(self, demand: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest reference allowed for a `demand`, whose last axis is the channel."""
        return self._channels.limits(demand)

    def limited_for_demand(self, demand: Floats, offsets: Floats) -> Floats:
        """The reference for a demand and its offsets, whose last axis is the channel."""
        low, high = self.limits_for_demand(demand)
        return np.minimum(np.maximum(demand + offsets, low), high)

    def refuge_plans(self, situation: Situation) -> list[Plan]:
        """Plans among which is the safest that this planner can make, the likeliest first."""
        ends = [end for end in sorted(situation.reach, key=abs, reverse=True) if end] or [0.0]
        return [Plan(end, decisions=corner) for end in ends for corner in corners(self.decisions)]

    def settings_under(self, plan: Plan, times: ArrayLike) -> Floats:
        """The value of each of the `decisions` (columns) that a plan has in force at each time, within its bounds."""
        names, rows = [decision.name for decision in self.decisions], plan.rows_at(np.ravel(times))
        for name in plan.decisions:
            if name.partition(".")[0] == REFERENCE:
                raise InputError(
                    f"a Plan moves the reference by its offsets, so its decisions cannot have {name!r}"
                )
            if name not in names:
                raise unknown("decision in a Plan, which `decide` does not list:", name, names)
        settings = np.empty((len(rows), len(names)))
        for column, decision in zip(settings.T, self.decisions, strict=True):
            asked = (
                plan.decisions[decision.name][rows] if decision.name in plan.decisions else decision.initial
            )
            column[:] = np.clip(asked, decision.low, decision.high)
        return settings

    def reference_under(
        self, plan: Plan, mission: Schedule, start: float, end: float, present: Floats | None = None
    ) -> Schedule:
        """All channels from `start` to `end` under a plan. `present` is where they stand at `start`."""
        demand = mission.between(start, end, plan.times)
        if plan.offsets.shape[1] not in (1, demand.values.shape[2]):
            raise InputError(f"a Plan needs one offset for each of the {demand.values.shape[2]} channel(s)")
        settings = self.settings_under(plan, demand.times)
        return self.scheduled(demand, plan.at(demand.times)[None], settings[None], end, present)

    def scheduled(
        self, demand: Schedule, offsets: Floats, settings: Floats, end: float, present: Floats | None = None
    ) -> Schedule:
        """All channels within their bounds and rates: the demand with `offsets`, and then the `settings`.

        Both are arrays by future, piece of the demand and channel, in which the first two axes may have length 1.
        `present` is where the channels stand at the start: one row, or one for each future.
        """
        if demand.slopes.any():
            kinks = [
                crossings(demand, level - shift, end)
                for level in self._channels.levels
                for shift in (0.0, offsets)
            ]
            cuts = np.concatenate(kinks)
            finer = demand.between(
                demand.times[0], end, thinned(cuts, demand.times, end) if len(offsets) > 1 else cuts
            )
            offsets, settings = (
                x[:, demand.piece(finer.times)] if x.shape[1] > 1 else x for x in (offsets, settings)
            )
            demand = finer
        first, slopes = self.limited_for_demand(demand.values, offsets), demand.slopes
        if slopes.any():
            lengths = np.maximum(demand.lengths(end), 1e-300)[:, None]
            slopes = (self.limited_for_demand(demand.ends(end), offsets) - first) / lengths
        if self.decisions or slopes.shape != first.shape:
            follows, futures = first.shape[2], max(len(first), len(settings))
            values, ramps = np.zeros((2, futures, len(demand.times), follows + len(self.decisions)))
            bounds = [d.low for d in self.decisions], [d.high for d in self.decisions]
            values[..., :follows], ramps[..., :follows] = first, slopes
            values[..., follows:] = np.clip(settings, *bounds)
            first, slopes = values, ramps
        reference = Schedule(demand.times, first, slopes, demand.weights)
        return slewed(reference, self.rates(), present, end) if self.limits_rate else reference


class NoPlanner(Planner):
    """The mission's reference as it is. A `target_life` is only what the outcome is judged against."""

    def plan(self, situation: Situation) -> Plan:
        return Plan()

    def check_runnable(self, samples: int, channels: int) -> None:
        pass

    def reference_under(
        self, plan: Plan, mission: Schedule, start: float, end: float, present: Floats | None = None
    ) -> Schedule:
        return mission.between(start, end)
