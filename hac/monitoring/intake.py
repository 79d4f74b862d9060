"""From the rows of a log to the steps of a filter.

A row holds its time, a value for each signal, and then for each signal the value that acted up to that
time; NaN is no value. The signals are those of `Setup.signals`, then the mission's demand. An input holds
from its row until it is given again, and the readings of its row see it.

A step holds its time, the time since the last step, whether plans may be made after it, the signals for
the filter, and the latest value of every signal.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hac.estimators.observer import Observer
from hac.missions.base import Constant
from hac.model.equations import names_in
from hac.model.units import format_time
from hac.native.kernel import kernel
from hac.planners.base import NoPlanner
from hac.simulation.sensor_log import demand_names
from hac.simulation.setup import Setup

TIME, ELAPSED, SETTLED, SIGNALS = range(4)
"""The columns of a step."""
PIECE = 100_000
"""The most steps of the model in one update, so that a long gap can be interrupted."""

_BACKWARDS, _FAR, _CROWDED = 1, 2, 3
_MOST_AT_ONCE = 64
_LEEWAY = 0.01  # by which a logged input may pass its limits, since it is rounded or measured
_GAP = 20.0  # times the mean interval so far
_COUNTS = ("now", "rows", "first", "at_once", "shared", "early", "gaps", "longest", "longest_at")
_NOW, _ROWS, _FIRST, _AT_ONCE, _SHARED, _EARLY, _GAPS, _LONGEST, _LONGEST_AT = range(len(_COUNTS))


class Wiring(NamedTuple):
    """What each signal is to the filter."""

    sensor: Any
    needed: Any
    """It cannot start without a value."""
    direct: Any
    """Its sensors read this input."""
    twin: Any
    """In open loop, the reference that an input equals, and the reverse; else -1."""
    low: Any
    high: Any
    dt: float
    exact: bool
    """Whether a simulation would give the filter each sample, with `dt` itself as the interval."""
    piece: float
    farthest: float


class Memory(NamedTuple):
    counts: Any
    held: Any
    seen: Any
    beyond: Any
    """How often each input was outside its limits."""
    first: Any
    recent: Any
    """The rows of the present time."""


class Taken(NamedTuple):
    steps: Any
    position: int
    """The first row that has not been taken."""
    repeats: int
    problem: str
    """Why the row at `position` is refused, if it is."""


class Intake:
    """Holds inputs between rows, and checks that time moves on. A gap above `farthest` is refused."""

    def __init__(self, setup: Setup, observer: Observer, farthest: float) -> None:
        inputs, sensors, references = setup.signals
        self.names = names = (*inputs, *sensors, *references, *demand_names(setup))
        self.width, self._unit, law, n = len(names), setup.unit, setup.control.law, len(names)
        estimate, first_reference = observer.filter, len(inputs) + len(sensors)
        model = estimate.system.equations
        sensor = (np.arange(n) >= len(inputs)) & (np.arange(n) < first_reference)
        self._read = np.isin(np.arange(n), observer.watch.sensor_at)
        self._used = np.isin(np.arange(n), observer.watch.input_at) & ~sensor

        held, twin, limits = np.full(n, np.nan), np.full(n, -1), np.tile([[-np.inf], [np.inf]], n)
        limits[:, : len(inputs)] = setup.plant.limits(inputs)
        for i, name in enumerate(inputs):
            held[i] = math.nan if name in law.commands else setup.plant.means([name])[0]
        for channel, name in enumerate(law.follows if law.open_loop else ()):
            if name in inputs:
                i, k = inputs.index(name), first_reference + channel
                twin[i], twin[k] = k, i
                if _is_steady(setup):
                    held[[i, k]] = np.clip(setup.mission.value[channel], *limits[:, i])  # type: ignore[attr-defined]
        direct = np.isin(names, list(names_in(model.sensors.values()))) & self._used
        self.wiring = Wiring(
            sensor,
            self._used & np.isnan(held),
            direct,
            twin,
            limits[0],
            limits[1],
            setup.dt,
            setup.reading_period == 1,
            PIECE * estimate.system.dt,
            farthest,
        )
        rows = np.full((1 + _MOST_AT_ONCE, 1 + 2 * n), np.nan)
        self.memory = Memory(np.zeros(len(_COUNTS)), held, np.zeros(n), np.zeros(n), rows[0], rows[1:])

    @property
    def time(self) -> float:
        return float(self.memory.counts[_NOW])

    @property
    def rows(self) -> int:
        return int(self.memory.counts[_ROWS])

    @property
    def recent(self) -> Any:
        """The rows of the present time."""
        return self.memory.recent[: int(self.memory.counts[_AT_ONCE])]

    @property
    def sensors(self) -> list[str]:
        """The sensors that the filter reads."""
        return [self.names[i] for i in np.flatnonzero(self._read)]

    def lacking(self, offered: Any = False) -> list[str]:
        """The inputs that the filter needs and has not had, if the signals marked in `offered` were to come."""
        has = np.isfinite(self.memory.held) | offered
        has |= has[self.wiring.twin] & (self.wiring.twin >= 0)
        return [self.names[i] for i in np.flatnonzero(self.wiring.needed & ~has)]

    def take(self, rows: Any, start: int, until: float = math.inf) -> Taken:
        """The steps for the rows from `start` on. They may end early, and do at `until` with a settled step."""
        steps = np.empty((len(rows) - start + 2, SIGNALS + 2 * self.width))
        position, count, repeats, problem = _take(self.wiring, self.memory, rows, start, until, steps)
        return Taken(
            steps[:count], position, repeats, self._explain(problem, rows[position, 0]) if problem else ""
        )

    def snapshot(self) -> dict[str, Any]:
        """Views of all that changes, by name."""
        arrays = self.memory._asdict()
        counts = arrays.pop("counts")
        return arrays | {name: counts[i : i + 1] for i, name in enumerate(_COUNTS)}

    def warnings(self) -> list[str]:
        found, memory, counts = [], self.memory, self.memory.counts
        for i, name in enumerate(self.names if self.rows else ()):
            if self._read[i] and not memory.seen[i]:
                found.append(f"The log has no readings of sensor {name}, so the estimate went without it.")
            twin = self.wiring.twin[i]
            if self._used[i] and not memory.seen[i] and (twin < 0 or not memory.seen[twin]):
                found.append(
                    f"The log has no values of {name}, so it was taken to stay at {memory.held[i]:g}."
                )
            if memory.beyond[i]:
                found.append(
                    f"Input {name} was outside its declared limits in {memory.beyond[i]:.0f} row(s). It was used "
                    "as logged, so the estimate may be wrong."
                )
        if counts[_EARLY]:
            found.append(
                f"The first {counts[_EARLY]:.0f} row(s) came before the inputs had values, and were left out."
            )
        if counts[_SHARED]:
            found.append(
                f"{counts[_SHARED]:.0f} row(s) had the time of the row before, and were taken as further readings "
                "at that time. If the clock is too coarse, log finer times."
            )
        if self._used.any() and counts[_FIRST] > _GAP * self._interval():
            found.append(
                f"The log starts at {self._when(counts[_FIRST])}. The plant was taken to have run from time 0 with "
                "the inputs of the first row. If it was in its initial state at that row, set the origin to 'first'."
            )
        if self._used.any() and counts[_GAPS]:
            found.append(
                f"The log has {counts[_GAPS]:.0f} gap(s), the longest of {self._when(counts[_LONGEST])} from "
                f"{self._when(counts[_LONGEST_AT])}. The plant was taken to run on with its last inputs."
            )
        return found

    def _interval(self) -> float:
        span = self.time - self.memory.counts[_FIRST]
        return float(max(span / max(self.rows - 1, 1), self.wiring.dt))

    def _when(self, time: float) -> str:
        return format_time(time, self._unit)

    def _explain(self, problem: int, time: float) -> str:
        given, now = f"{time:.12g} {self._unit}", f"{self.time:.12g} {self._unit}"
        if problem == _CROWDED:
            return f"more than {_MOST_AT_ONCE} rows have the time {given}. Log finer times."
        if not self.rows:
            return (
                f"the log starts at {given}, outside the scenario's span of 0 to {self._when(self.wiring.farthest)}. "
                "Times count from the plant's initial state: give that moment, or 'first', as the origin."
            )
        if problem == _BACKWARDS:
            return f"the time goes back from {now} to {given}. Sort the rows by time."
        return (
            f"the time jumps from {now} to {given}, by more than the predictor's horizon. Correct the row, or "
            "check the unit of the times."
        )


def _is_steady(setup: Setup) -> bool:
    """Whether the scenario asks for one reference throughout."""
    scenario = setup.scenario
    return (
        isinstance(setup.mission, Constant)
        and isinstance(scenario.planner, NoPlanner)
        and not any("controller.reference" in event.set for event in scenario.events)
    )


@kernel
def _take(
    wiring: Any, memory: Any, rows: Any, start: int, until: float, steps: Any
) -> tuple[int, int, int, int]:
    counts, dt, slack = memory.counts, wiring.dt, 1e-6 * wiring.dt
    count = repeats = 0
    for position in range(start, len(rows)):
        row, now = rows[position], counts[_NOW]
        sample = np.floor(row[0] / dt + 0.5) * dt
        time = sample if abs(sample - row[0]) <= slack else row[0]
        again = counts[_AT_ONCE] > 0 and row[0] == memory.recent[0, 0]
        if count + 2 > len(steps):
            return position, count, repeats, 0
        if time < now or time - now > wiring.farthest:
            return position, count, repeats, _BACKWARDS if time < now else _FAR
        if again and _is_repeat(memory, row):
            repeats += 1
            continue
        if again and counts[_AT_ONCE] == _MOST_AT_ONCE:
            return position, count, repeats, _CROWDED
        if not _set_acting(wiring, memory, row, steps[count]):
            _hold(wiring, memory, row)
            counts[_EARLY] += 1.0
            continue

        stop = until if until < time - slack else math.inf
        if min(stop, now + wiring.piece) < time - slack:
            _close(wiring, memory, steps[count], min(stop, now + wiring.piece), stop <= now + wiring.piece)
            return position, count + 1, repeats, 0
        if time > now and _changes_reading(wiring, row, steps[count]):
            _close(wiring, memory, steps[count], time, False)
            count += 1
            _set_acting(wiring, memory, row, steps[count])
        _hold(wiring, memory, row)
        for i in range(len(memory.held)):
            if wiring.sensor[i]:
                steps[count, SIGNALS + i] = row[1 + i]
            elif wiring.direct[i] and math.isnan(row[1 + len(memory.held) + i]):
                steps[count, SIGNALS + i] = memory.held[i]
        _close(wiring, memory, steps[count], time, True)
        _note(wiring, memory, row, again)
        count += 1
        if time + slack >= until:
            return position + 1, count, repeats, 0
    return len(rows), count, repeats, 0


@kernel
def _given(wiring: Any, values: Any, i: int) -> float:
    """A signal's value in one half of a row, or else its twin's."""
    twin = wiring.twin[i]
    if math.isnan(values[i]) and twin >= 0 and not math.isnan(values[twin]):
        return float(min(max(values[twin], wiring.low[i]), wiring.high[i]))
    return float(values[i])


@kernel
def _set_acting(wiring: Any, memory: Any, row: Any, step: Any) -> bool:
    """Fill a step with what acted up to a row, and no readings. False if a needed input is still unknown."""
    n, known = len(memory.held), True
    for i in range(n):
        value = _given(wiring, row[1 + n :], i)
        if math.isnan(value) and memory.counts[_ROWS] == 0:
            value = _given(wiring, row[1:], i)
        value = memory.held[i] if math.isnan(value) else value
        step[SIGNALS + i] = math.nan if wiring.sensor[i] else value
        known &= not (wiring.needed[i] and math.isnan(value))
    return known


@kernel
def _changes_reading(wiring: Any, row: Any, step: Any) -> bool:
    """Whether the readings of a row see other inputs than those that led up to it."""
    n = len(wiring.direct)
    for i in range(n):
        if wiring.direct[i] and math.isnan(row[1 + n + i]):
            value = _given(wiring, row[1:], i)
            if not math.isnan(value) and value != step[SIGNALS + i]:
                return True
    return False


@kernel
def _hold(wiring: Any, memory: Any, row: Any) -> None:
    n = len(memory.held)
    for i in range(n):
        own = row[1 + n + i] if math.isnan(row[1 + i]) else row[1 + i]
        if not math.isnan(own):
            memory.held[i] = own
            memory.seen[i] += 1.0
            memory.beyond[i] += max(wiring.low[i] - own, own - wiring.high[i]) > _LEEWAY * abs(own)
        elif not memory.seen[i] and not math.isnan(_given(wiring, row[1:], i)):
            memory.held[i] = _given(wiring, row[1:], i)


@kernel
def _close(wiring: Any, memory: Any, step: Any, time: float, settled: bool) -> None:
    elapsed, n = time - memory.counts[_NOW], len(memory.held)
    step[TIME], step[SETTLED], memory.counts[_NOW] = time, settled, time
    step[ELAPSED] = wiring.dt if wiring.exact and abs(elapsed - wiring.dt) <= 1e-6 * wiring.dt else elapsed
    for i in range(n):
        step[SIGNALS + n + i] = memory.held[i]


@kernel
def _is_repeat(memory: Any, row: Any) -> bool:
    for k in range(int(memory.counts[_AT_ONCE])):
        same = True
        for i in range(len(row)):
            same &= row[i] == memory.recent[k, i] or (math.isnan(row[i]) and math.isnan(memory.recent[k, i]))
        if same:
            return True
    return False


@kernel
def _note(wiring: Any, memory: Any, row: Any, again: bool) -> None:
    """Count a row that has been taken, and any gap before it."""
    counts, last = memory.counts, memory.recent[0, 0]
    if counts[_ROWS] == 0:
        counts[_FIRST] = counts[_NOW]
        for i in range(len(row)):
            memory.first[i] = row[i]
    elif counts[_ROWS] > 1 and row[0] - last > _GAP * max(
        (last - counts[_FIRST]) / (counts[_ROWS] - 1), wiring.dt
    ):
        counts[_GAPS] += 1.0
        if row[0] - last > counts[_LONGEST]:
            counts[_LONGEST], counts[_LONGEST_AT] = row[0] - last, last
    counts[_ROWS] += 1.0
    counts[_SHARED] += again
    counts[_AT_ONCE] = counts[_AT_ONCE] + 1.0 if again else 1.0
    for i in range(len(row)):
        memory.recent[int(counts[_AT_ONCE]) - 1, i] = row[i]
