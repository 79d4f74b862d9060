"""How promptly and how reliably an estimator detects a fault, over many simulated lives.

The indicators are those of Compare, Baraldi, Turati and Zio (2015), sections 5.1.3 and 5.2.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.errors import InputError, unknown
from hac.model.distributions import to_number
from hac.model.modes import modes_of
from hac.native.random import stream
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.simulation.life import Life
from hac.simulation.result import Result

MOST_RUNS = 1_000_000
_LOOKS = 16  # how often in the duration to see whether a life has told all that it can


@dataclass(frozen=True, eq=False, repr=False)
class Detections:
    """The times of a fault and of its alarm, one entry a life, and infinite where there was none.

    An alarm before the fault can be seen is false. Such lives, and those with no alarm, count in no mean.
    """

    fault: Any
    """When the fault could first be seen. A life is stopped soon after a false alarm, and may have none."""
    alarm: Any
    size_at_alarm: Any
    """The watched state at the alarm, as a multiple of the level at which it can be seen."""
    transition: Any
    """When the plant entered the last of three or more modes."""
    diagnosis: Any
    """When that mode was first diagnosed."""

    @property
    def delay(self) -> float:
        """The mean time from the fault to the alarm."""
        return _mean(true_delays(self.fault, self.alarm))

    @property
    def size(self) -> float:
        """The mean of `size_at_alarm`."""
        return _mean(self.size_at_alarm[_is_true(self.fault, self.alarm)])

    @property
    def false_alarms(self) -> float:
        """The share of lives with a false alarm."""
        return _mean(self.alarm < self.fault)

    @property
    def missed(self) -> float:
        """The share of lives that ended with a fault and no alarm."""
        return _mean(np.isfinite(self.fault) & np.isinf(self.alarm))

    @property
    def transition_delay(self) -> float:
        """The mean time from the transition to its diagnosis."""
        return _mean(true_delays(self.transition, self.diagnosis))

    @property
    def false_transitions(self) -> float:
        """The share of lives in which the last mode was diagnosed before it had begun."""
        return _mean(self.diagnosis < self.transition)

    def to_pandas(self) -> Any:
        import pandas

        return pandas.DataFrame(asdict(self))

    def __repr__(self) -> str:
        text = (
            f"Over {len(self.alarm):,} lives: mean delay {self.delay:.3g}, false alarms {self.false_alarms:.1%}, "
            f"missed {self.missed:.1%}."
        )
        if not math.isnan(self.transition_delay) or self.false_transitions:
            text += f" Last mode: mean delay {self.transition_delay:.3g}, false {self.false_transitions:.1%}."
        return text


def score_detection(
    scenario: Scenario,
    runs: int = 100,
    *,
    visible: Mapping[str, float] | None = None,
    seed: int | None = None,
) -> Detections:
    """Simulate lives of a scenario and time the alarms of its estimator, or the restarts of its supervisor.

    A fault counts from when the one state named in `visible` exceeds the level given there, or else from when
    the plant leaves its first mode. That time is read from the trajectory, which has every step of a life of
    up to 4,096 steps, and over 2,000 evenly spaced ones of a longer life.
    """
    plant = Setup(scenario).plant
    states, (row, modes) = plant.equations.states, modes_of(plant)
    if len(visible or {}) > 1 or not (visible or modes):
        raise InputError('visible must name the one state that shows the fault, such as {"x": 0.4}')
    ((name, level),) = (visible or {states[row]: 0.5}).items()
    if name not in states:
        raise unknown("state in visible:", name, states)
    level, last = to_number(level), modes[-1] if len(modes) > 2 else None
    rows = []
    for life in lives(scenario, runs, seed):
        result = _run_until_known(life, last)
        record, alarm = result.trajectory, math.inf if result.detected_at is None else result.detected_at
        times = record["time"]
        size = (
            np.interp(alarm, times, record[name]) / level
            if visible and level and alarm < math.inf
            else math.nan
        )
        entered = first_time(times, record[states[row]] > len(modes) - 1.5) if last else math.inf
        rows.append(
            (first_time(times, record[name] > level), alarm, size, entered, _diagnosed(result.findings, last))
        )
    return Detections(*np.array(rows).T)


def lives(scenario: Scenario, runs: int, seed: int | None = None) -> Iterable[Life]:
    """Lives that keep a trajectory and make no predictions. Every estimator meets the same plants."""
    if isinstance(runs, bool) or not isinstance(runs, int | np.integer) or not 1 <= runs <= MOST_RUNS:
        raise InputError(f"runs must be a whole number from 1 to {MOST_RUNS:,}, not {runs!r}")
    scenario = scenario.with_changes(
        predictor=scenario.predictor.with_changes(start=2 * Setup(scenario).duration)
    )
    for drawn in stream(scenario.seed if seed is None else seed, "detection").integers(2**31, size=runs):
        yield Life(scenario, int(drawn))


def first_time(times: Floats | Ints, holds: Bools, consecutive: int = 1) -> float:
    """When a condition has first held at so many times in a row; infinite if it never does."""
    count = np.concatenate([[0], np.cumsum(holds)])
    ends = np.flatnonzero(count[consecutive:] - count[:-consecutive] == consecutive)
    return float(times[ends[0] + consecutive - 1]) if len(ends) else math.inf


def _run_until_known(life: Life, last: str | None) -> Result:
    advisor = life.advisor
    for until in np.linspace(0, life.setup.duration, _LOOKS + 1)[1:]:
        life.advance(until)
        if last and advisor.observer and _diagnosed(advisor.observer.filter.findings(), last) < math.inf:
            break
        if not last and (advisor.alarms or advisor.restarts):
            break
    return life.result()


def _diagnosed(findings: Mapping[str, Any], mode: str | None) -> float:
    return min(
        (item["time"] for item in findings.get("diagnoses", ()) if item["mode"] == mode), default=math.inf
    )


def _is_true(event: Floats, alarm: Floats) -> Bools:
    return np.isfinite(alarm) & (alarm >= event)


def true_delays(event: Floats, alarm: Floats) -> Floats:
    """The time from the event to the alarm, in the lives in which the alarm came after it."""
    true = _is_true(event, alarm)
    return alarm[true] - event[true]


def _mean(values: Floats) -> float:
    return float(np.mean(values)) if len(values) else math.nan
