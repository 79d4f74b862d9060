"""What every planner has: its settings, the `Situation` that it is shown, and the `Plan` that it returns."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.prognosis.prediction import Prediction
from hac.settings import Instant, Number, Part, Probability, Span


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
            or offsets.size % len(times)
            or not np.isfinite(offsets).all()
            or (np.diff(times) < 0).any()
        ):
            raise InputError(
                "a Plan needs finite offsets, with one row for each of its times, in rising order"
            )
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "offsets", offsets.reshape(len(times), -1))

    def at(self, time: Any) -> Any:
        """The offsets in force at each time."""
        return self.offsets[np.maximum(np.searchsorted(self.times, time, side="right") - 1, 0)]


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
        The probability of failing before the target that this plan may take: the stated risk, less what
        earlier plans have spent.
    estimate
        The estimated mean of each state.
    mission
        What the mission is expected to ask for, from now to a little past the target.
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
    previous: Plan
    samples: int
    _predict: Callable[..., Prediction] = field(repr=False)

    def predict(self, plan: Plan, *, draw: int = 0, samples: int | None = None, at: Any = ()) -> Prediction:
        """The life that a plan would give, to a horizon a little past the target.

        Calls with the same `draw` use the same random numbers, so that plans can be compared; another
        `draw` gives fresh ones. States are recorded at the times `at`.
        """
        return self._predict(plan, draw, samples or self.samples, at)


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
        How far the reference may be lowered and raised. By default it may only move towards zero.
    """

    kinds: ClassVar[Mapping[str, str]] = {
        "offset": "hac.planners.offset:OffsetPlanner",
        "iterative": "hac.planners.iterative:IterativePlanner",
        "none": "hac.planners.base:NoPlanner",
    }

    target_life: Span | None = None
    risk: Probability = 0.05
    every: Span | None = None
    start: Instant = 0.0
    low: Number | None = None
    high: Number | None = None

    @abstractmethod
    def plan(self, situation: Situation) -> Plan:
        """Decide what to add to the mission's reference from now on."""

    def _check(self, samples: int, channels: int) -> None:
        """Refuse, before the run starts, what this planner cannot do."""
        if self.target_life is None:
            raise InputError("target_life is required")
        if not channels:
            raise InputError("there is no reference to adjust: give controller.reference")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g})")

    def _limits(self, demand: Any) -> tuple[Any, Any]:
        """The lowest and highest reference allowed where the mission asks for `demand`."""
        return np.minimum(demand, self.low or 0.0), np.maximum(demand, self.high or 0.0)

    def _reach(self, mission: Schedule) -> tuple[float, float]:
        """The offsets beyond which the limits leave the reference no room anywhere in the mission."""
        ends = mission.values[:, :-1] + mission.slopes[:, :-1] * np.diff(mission.times)[:, None]
        demand = np.concatenate([mission.values.ravel(), ends.ravel()])
        low, high = self._limits(demand)
        return float((low - demand).min()), float((high - demand).max())

    def _apply(self, plan: Plan, mission: Schedule, start: float, end: float) -> Schedule:
        """The reference from `start` to `end` under a plan. A ramp is limited at the ends of its pieces."""
        demand = mission.between(start, end, plan.times)
        if plan.offsets.shape[1] not in (1, demand.values.shape[2]):
            raise InputError(f"a Plan needs one offset for each of the {demand.values.shape[2]} channel(s)")
        offsets = plan.at(demand.times)
        first, slopes = np.clip(demand.values + offsets, *self._limits(demand.values)), demand.slopes
        if slopes.any():
            lengths = np.maximum(np.diff(demand.times, append=end), 1e-300)[:, None]
            last = demand.values + slopes * lengths
            slopes = (np.clip(last + offsets, *self._limits(last)) - first) / lengths
        return Schedule(demand.times, first, slopes, demand.weights)


class NoPlanner(Planner):
    """The mission's reference as it is. A `target_life` is only what the outcome is judged against."""

    def plan(self, situation: Situation) -> Plan:
        return Plan()

    def _check(self, samples: int, channels: int) -> None:
        pass


CONFIDENCE = 0.95
"""How sure a planner is that sampling error has not hidden a risk above the allowed one."""


@functools.lru_cache(maxsize=256)
def allowed_failures(samples: int, risk: float, confidence: float = CONFIDENCE) -> int:
    """The most early failures among the samples that still show the risk to be within `risk`.

    This is the one-sided binomial test. It gives -1 if there are too few samples to show it at all.
    """
    from scipy.special import bdtr

    counts = np.arange(int(samples * risk) + 1)
    return int(np.count_nonzero(bdtr(counts, samples, risk) <= 1 - confidence)) - 1


def require_samples(samples: int, risk: float) -> None:
    """Refuse a predictor whose samples are too few to show this risk."""
    if allowed_failures(samples, risk) < 0:
        needed = np.ceil(np.log(1 - CONFIDENCE) / np.log1p(-risk))
        raise InputError(
            f"a risk of {risk:g} needs predictor.samples of at least {needed:.0f}, not {samples}"
        )


def assured_life(prediction: Prediction, risk: float) -> float:
    """The end of life that is reached at this risk, with the margin for sampling error."""
    k = max(allowed_failures(len(prediction.end_of_life), risk), 0)
    return float(np.partition(prediction.end_of_life, k)[k])
