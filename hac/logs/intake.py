"""The door through which a log's rows enter: what is held between them, what is refused, what is warned of."""

import math
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Bools, Floats
from hac.estimators.observer import Observer
from hac.logs import steps
from hac.logs.steps import SIGNALS, Memory, Wiring
from hac.logs.writer import demand_names, work_names
from hac.missions.base import Constant
from hac.model.equations import names_in
from hac.model.units import format_time
from hac.planners.base import NoPlanner
from hac.scenarios.setup import Setup

_PIECE = 100_000  # the most steps of the model in one update, so that a long gap can be interrupted


class Taken(NamedTuple):
    steps: Floats
    position: int
    """The first row that has not been taken."""
    repeats: int
    problem: str
    """Why the row at `position` is refused, if it is."""


class Intake:
    """Holds inputs between rows, and checks that time moves on. A gap above `farthest` is refused."""

    def __init__(self, setup: Setup, observer: Observer | None, farthest: float) -> None:
        inputs, sensors, references = setup.signals
        self.names = names = (*inputs, *sensors, *references, *demand_names(setup))
        self.width, self._unit, law, n = len(names), setup.unit, setup.control.law, len(names)
        self.work = work_names(setup)
        self.columns = 1 + 2 * n + len(self.work)
        """In a row of a log. Those of the `work` come last, and must be cut off before it is taken."""
        system, first_reference = (
            observer.filter.system if observer else setup.plant,
            len(inputs) + len(sensors),
        )
        model = system.equations
        sensor = (np.arange(n) >= len(inputs)) & (np.arange(n) < first_reference)
        self._read = np.isin(np.arange(n), observer.watch.sensor_at if observer else [])
        self._used = np.isin(np.arange(n), observer.watch.input_at if observer else []) & ~sensor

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
            _PIECE * system.dt,
            farthest,
        )
        rows = np.full((1 + steps.MOST_AT_ONCE, 1 + 2 * n), np.nan)
        self.memory = Memory(np.zeros(len(steps.COUNTS)), held, np.zeros(n), np.zeros(n), rows[0], rows[1:])

    @property
    def time(self) -> float:
        return float(self.memory.counts[steps.NOW])

    @property
    def rows(self) -> int:
        return int(self.memory.counts[steps.ROWS])

    @property
    def recent(self) -> Any:
        """The rows of the present time."""
        return self.memory.recent[: int(self.memory.counts[steps.AT_ONCE])]

    @property
    def sensors(self) -> list[str]:
        """The sensors that the filter reads."""
        return [self.names[i] for i in np.flatnonzero(self._read)]

    def lacking(self, offered: Bools | bool = False) -> list[str]:
        """The inputs that the filter needs and has not had, if the signals marked in `offered` were to come."""
        has = np.isfinite(self.memory.held) | offered
        has |= has[self.wiring.twin] & (self.wiring.twin >= 0)
        return [self.names[i] for i in np.flatnonzero(self.wiring.needed & ~has)]

    def take(self, rows: Floats, start: int, until: float = math.inf) -> Taken:
        """The steps for the rows from `start` on. They may end early, and do at `until` with a settled step."""
        out = np.empty((len(rows) - start + 2, SIGNALS + 2 * self.width))
        position, count, repeats, problem = steps.take(self.wiring, self.memory, rows, start, until, out)
        return Taken(
            out[:count], position, repeats, self._explain(problem, rows[position, 0]) if problem else ""
        )

    def snapshot(self) -> dict[str, Any]:
        """Views of all that changes, by name."""
        arrays = self.memory._asdict()
        counts, arrays["first_row"] = arrays.pop("counts"), arrays.pop("first")  # "first" is also a count
        return arrays | {name: counts[i : i + 1] for i, name in enumerate(steps.COUNTS)}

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
        if counts[steps.EARLY]:
            found.append(
                f"The first {counts[steps.EARLY]:.0f} row(s) came before the inputs had values, and were left out."
            )
        if counts[steps.SHARED]:
            found.append(
                f"{counts[steps.SHARED]:.0f} row(s) had the time of the row before, and were taken as further readings "
                "at that time. If the clock is too coarse, log finer times."
            )
        if self._used.any() and counts[steps.FIRST] > steps.GAP * self._interval():
            found.append(
                f"The log starts at {self._when(counts[steps.FIRST])}. The plant was taken to have run from "
                "time 0 with the inputs of the first row. If it was in its initial state at that row, set the origin "
                "to 'first'."
            )
        if self._used.any() and counts[steps.GAPS]:
            found.append(
                f"The log has {counts[steps.GAPS]:.0f} gap(s), the longest of {self._when(counts[steps.LONGEST])} from "
                f"{self._when(counts[steps.LONGEST_AT])}. The plant was taken to run on with its last inputs."
            )
        return found

    def _interval(self) -> float:
        span = self.time - self.memory.counts[steps.FIRST]
        return float(max(span / max(self.rows - 1, 1), self.wiring.dt))

    def _when(self, time: float) -> str:
        return format_time(time, self._unit)

    def _explain(self, problem: int, time: float) -> str:
        given, now = f"{time:.12g} {self._unit}", f"{self.time:.12g} {self._unit}"
        if problem == steps.CROWDED:
            return f"more than {steps.MOST_AT_ONCE} rows have the time {given}. Log finer times."
        if not self.rows:
            return (
                f"the log starts at {given}, outside the scenario's span of 0 to {self._when(self.wiring.farthest)}. "
                "Times count from the plant's initial state: give that moment, or 'first', as the origin."
            )
        if problem == steps.BACKWARDS:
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
