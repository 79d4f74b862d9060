"""What every planner has: its settings, the `Situation` that it is shown, and the `Plan` that it returns."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.planners.evidence import assured_life
from hac.planners.ramps import crossings, slewed
from hac.prognosis.prediction import Prediction
from hac.settings import Instant, Number, Part, Positive, Probability, Span


@dataclass(frozen=True)
class Plan:
    """What to add to the mission's reference.

    Attributes
    ----------
    offsets
        One number; or one row for each of `times`, with one number a channel.
    times
        When each row comes into force. The first also holds before its time, and the last for ever.
    feasible
        False if no allowed plan meets the target at the risk, and this is the best that was found.
    note
        A warning for the user, such as why the planner fell back on this plan.
    """

    offsets: Any = 0.0
    times: Any = (0.0,)
    feasible: bool = True
    note: str = ""

    def __post_init__(self) -> None:
        times, offsets = np.array(self.times, float).ravel(), np.array(self.offsets, float)
        if (
            not len(times)
            or not offsets.size
            or (len(times) > 1 and offsets.shape[:1] != times.shape)
            or np.isnan(times).any()
            or not np.isfinite(offsets).all()
            or (np.diff(times) < 0).any()
        ):
            raise InputError(
                "a Plan needs finite offsets, with one row for each of its times, in rising order"
            )
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "offsets", offsets.reshape(len(times), -1))

    def at(self, time: ArrayLike) -> Floats:
        """The offsets in force at each time."""
        return self.offsets[np.maximum(np.searchsorted(self.times, time, side="right") - 1, 0)]


def blend(*plans: Plan) -> Callable[[float], Plan]:
    """The plans on the straight lines from the first, at 0, to the second, at 1, and so on."""
    times = functools.reduce(np.union1d, (plan.times for plan in plans))
    rows = [plan.at(times) for plan in plans]

    def between(position: float) -> Plan:
        k, share = divmod(position, 1)
        start = rows[int(k)]
        return Plan(start + share * (rows[int(k) + 1] - start), times) if share else plans[int(k)]

    return between


def followed(plan: Plan, time: float, sequel: Plan) -> Plan:
    """One plan until `time`, and another from then on."""
    before = np.append(0.0, plan.times[(plan.times > 0) & (plan.times < time)])
    after = np.append(time, sequel.times[sequel.times > time])
    channels = max(plan.offsets.shape[1], sequel.offsets.shape[1])
    rows = [
        np.broadcast_to(p.at(times), (len(times), channels)) for p, times in ((plan, before), (sequel, after))
    ]
    return Plan(np.vstack(rows), np.append(before, after))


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

    def predict(
        self, plan: Plan, *, draw: int = 0, samples: int | None = None, at: Sequence[float] = ()
    ) -> Prediction:
        """The life that a plan would give, to a horizon a little past the target.

        Calls with the same `draw` use the same random numbers, so that plans can be compared; another
        `draw` gives fresh ones. States are recorded at the times `at`. At a `risk` below 1 % the samples
        have unequal `weights`, unless their number is given.
        """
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
    rate
        The fastest that the reference may change, per unit of time. Steps become ramps.
    """

    kinds: ClassVar[Mapping[str, str]] = {
        "offset": "hac.planners.offset:OffsetPlanner",
        "iterative": "hac.planners.iterative:IterativePlanner",
        "mpc": "hac.planners.mpc:MPCPlanner",
        "randomised": "hac.planners.randomised:RandomisedPlanner",
        "share": "hac.planners.share:SharePlanner",
        "none": "hac.planners.base:NoPlanner",
    }

    target_life: Span | None = None
    risk: Probability = 0.05
    every: Span | None = None
    start: Instant = 0.0
    low: Number | None = None
    high: Number | None = None
    rate: Positive | None = None

    @abstractmethod
    def plan(self, situation: Situation) -> Plan:
        """Decide what to add to the mission's reference from now on."""

    def check_runnable(self, samples: int, channels: int) -> None:
        """Refuse, before the run starts, what this planner cannot do."""
        if self.target_life is None:
            raise InputError("target_life is required")
        if not channels:
            raise InputError("there is no reference to adjust: give controller.reference")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g})")

    def limits_for_demand(self, demand: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest reference allowed where the mission asks for `demand`."""
        low, high = self.low or 0.0, self.high or 0.0
        if low < 0 or high > 0:
            demand = np.clip(demand, low if low < 0 else None, high if high > 0 else None)
        return np.minimum(demand, low), np.maximum(demand, high)

    def limited_for_demand(self, demand: Floats, offsets: Floats) -> Floats:
        """The reference for a demand and its offsets, whose last axis is the channel."""
        low, high = self.limits_for_demand(demand)
        return np.minimum(np.maximum(demand + offsets, low), high)

    def refuge_plans(self, situation: Situation) -> list[Plan]:
        """Plans among which is the safest that this planner can make, the likeliest first."""
        return [Plan(end) for end in sorted(situation.reach, key=abs, reverse=True) if end] or [Plan()]

    def reference_under(
        self, plan: Plan, mission: Schedule, start: float, end: float, present: Floats | None = None
    ) -> Schedule:
        """The reference from `start` to `end` under a plan. `present` is where it stands at `start`."""
        demand = mission.between(start, end, plan.times)
        if plan.offsets.shape[1] not in (1, demand.values.shape[2]):
            raise InputError(f"a Plan needs one offset for each of the {demand.values.shape[2]} channel(s)")
        if demand.slopes.any():
            levels, offsets = (self.low or 0.0, self.high or 0.0), plan.at(demand.times)
            kinks = [crossings(demand, level - shift, end) for level in levels for shift in (0.0, offsets)]
            demand = demand.between(start, end, np.concatenate(kinks))
        offsets = plan.at(demand.times)
        first, slopes = self.limited_for_demand(demand.values, offsets), demand.slopes
        if slopes.any():
            lengths = np.maximum(demand.lengths(end), 1e-300)[:, None]
            slopes = (self.limited_for_demand(demand.ends(end), offsets) - first) / lengths
        reference = Schedule(demand.times, first, slopes, demand.weights)
        return reference if self.rate is None else slewed(reference, self.rate, present, end)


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
