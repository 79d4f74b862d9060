"""The health-aware layer of a scenario, fed from a machine instead of a simulated plant."""

import contextlib
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from hac.advice.foresight import warned
from hac.aliases import Floats
from hac.errors import InputError, about
from hac.logs.rows import Clock, moment, places, read_log, sample_row
from hac.logs.writer import MEASURED, demand_names
from hac.monitoring import state as state_file
from hac.monitoring.assessment import Assessment
from hac.monitoring.logbook import Logbook
from hac.monitoring.off_course import mission_warnings
from hac.monitoring.resume import new_rows, saving
from hac.monitoring.tracker import Snapshot, Tracker
from hac.monitoring.upgrade import take_over
from hac.planners.base import Plan
from hac.prognosis.prediction import Prediction
from hac.prognosis.totals import named
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.settings import instant
from hac.simulation.trajectory import estimate_columns
from hac.tables.table import Source

_UNENDED = "log.unended_row"


def _tracker(setup: Setup, snapshot: Snapshot | None = None) -> Tracker:
    return Logbook(setup, snapshot) if setup.aims and setup.model else Tracker(setup, snapshot)


class Monitor:
    """Runs a scenario's estimator, supervisor, predictor and planner on measurements.

    Parameters
    ----------
    scenario
        The machine's model, controller and mission. Its events in the plant and the sensors are not used.
    seed
        In place of the scenario's.
    state
        A file to carry on from, if it exists, and to save to. `read` saves as it goes; after `update`,
        call `save`.
    origin
        The time or date, on the log's own clock, at which the plant was in its initial state, or "first"
        for the first row. By default 0 for numbers, and the first row for dates.
    time_unit
        The unit of times that are numbers, if it is not the plant's.
    date_order
        "dmy", "mdy" or "ymd", for dates such as 01/02/03 that do not show it. The state keeps it.
    """

    def __init__(
        self,
        scenario: Scenario,
        *,
        seed: int | None = None,
        state: str | os.PathLike[str] | None = None,
        origin: Any = None,
        time_unit: str | None = None,
        date_order: str | None = None,
    ) -> None:
        if not isinstance(scenario, Scenario):
            raise InputError(f"a Monitor takes a Scenario, such as hac.load(...) gives, not {scenario!r}")
        self._setup = setup = Setup(scenario if seed is None else scenario.with_changes(seed=seed))
        self._clock = Clock(setup.unit, origin, time_unit, date_order)
        self._path = None if state is None else Path(state).absolute()
        self._tracker, self._unsaved = _tracker(setup), False
        self._doubt: tuple[Snapshot, Floats] | None = None
        """While the last row taken is one that had no line end: the tracker before it, and the row."""
        self._plain_past, self._inherited = False, list[str]()
        """Whether the state was begun by a release with only plain Kalman filters, and the warnings of that."""
        self._places = places(self._tracker.intake)
        if self._path:
            self._described = state_file.describe(setup)
        if self._path and self._path.exists():
            with about(f"the state {state}"):
                self._restore(self._path)

    @property
    def time(self) -> float:
        """The time of the last sample, in the plant's unit and from its initial state."""
        return self._tracker.time

    @property
    def time_unit(self) -> str:
        """The plant's unit of time."""
        return self._setup.unit

    @property
    def estimate(self) -> dict[str, float]:
        """The mean of each state."""
        eq = self._tracker.observer.filter.system.equations
        means = dict(zip(eq.states, self._tracker.feed.summary().tolist(), strict=False))
        return {name: means[name] for name in eq.shown}

    @property
    def reference(self) -> Any:
        """The reference to follow now: a number, an array if it has several channels, or None if none."""
        follower = self._tracker.follower
        advised = follower.advised(follower.demand(self._tracker.intake.memory.held))
        return None if not len(advised) else float(advised[0]) if len(advised) == 1 else advised

    @property
    def decisions(self) -> dict[str, float]:
        """The value to give now to each parameter and input that the planner decides."""
        follower = self._tracker.follower
        return follower.decided(follower.demand(self._tracker.intake.memory.held))

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to know before trusting the figures."""
        follower, intake = self._tracker.follower, self._tracker.intake
        signals = self._tracker.feed.record(intake.time, intake.memory.held)[1]
        doubts = mission_warnings(self._setup, follower, signals) if intake.rows else []
        return (
            *self._inherited,
            *follower.warnings(),
            *intake.warnings(),
            *self._tracker.warnings(),
            *doubts,
        )

    def update(
        self, time: Any, values: Mapping[str, float | None] | None = None, **more: float | None
    ) -> Any:
        """Take one sample, and return the advised reference.

        Give readings and inputs by name. A sensor that is left out was not read, and an input keeps its
        last value. An input holds from this time on; NAME_before gives what acted up to this time.
        """
        given = dict({} if values is None else values, **more)
        given.pop("time", None)  # so that a whole row can be passed
        row = sample_row(self._tracker.intake, self._places, given)
        number, dated = moment(time, self._clock.date_order)
        offered = np.isfinite(row[0, 1 : 1 + 2 * self._tracker.intake.width]).reshape(2, -1).any(axis=0)
        if not self._tracker.intake.rows and (lacking := self._tracker.intake.lacking(offered)):
            raise InputError(f"the first sample must give {lacking[0]!r}, an input that the estimator needs")
        row[:, 0] = self._clock.convert(np.array([number]), dated)
        if self._take(row, lambda _: "this sample"):
            warnings.warn("a sample that repeats an earlier one was left out", stacklevel=2)
        return self.reference

    def read(
        self,
        log: Source,
        *,
        columns: Mapping[str, str] | None = None,
        decimal: str | None = None,
        on_advice: Callable[[dict[str, float]], None] | None = None,
    ) -> Assessment:
        """Take the rows of a log that are new to this monitor, and return its assessment.

        `log` is a path, "-" for standard input, an open file or a DataFrame. `columns` gives its headings
        where they are not the scenario's names, as {"time": "Stamp", "w2": "Wheel speed"}. `on_advice` is
        called at each plan or prediction with its row of advice.csv.
        """
        self._tracker.require_whole()
        chunks = read_log(log, self._setup, self._tracker.intake, self._clock, columns, decimal)
        first = next(chunks)
        if self._doubt and first.values[0, 0] <= self._doubt[1][0, 0]:  # this log will say how the row ends
            self._go_on_from(Setup(self._setup.scenario), self._doubt[0])
        keeper = saving(self._save_changes) if self._path else contextlib.nullcontext(contextlib.nullcontext)
        repeats, source = 0, first.source
        with keeper as changing:
            for rows in new_rows(chain([first], chunks), self._tracker):
                with changing():
                    repeats += self._take(rows.values, rows.where, on_advice, rows.unended)
        if repeats:
            warnings.warn(f"{source}: left out {repeats:,} row(s) that repeat an earlier one", stacklevel=2)
        if not self._tracker.intake.rows:
            raise InputError(
                f"{source} has no value of {self._tracker.intake.lacking()[0]!r}, which the estimator needs"
            )
        return self.result()

    def predict(self, *, at: Sequence[float | str] = (), totals: str | Sequence[str] = ()) -> Prediction:
        """The end of life if the advice is followed, with each sample's states at the times `at`.

        The prediction gathers the `totals` that are named: any of the model's, and "tracking_cost".
        """
        self._tracker.require_whole()
        if not self._tracker.observer.filter.ready:
            raise InputError("the estimator has no estimate to predict from yet")
        times = np.array([self._setup.time("at", instant(time)) for time in at])
        follower = self._tracker.follower
        now = follower.present(self._tracker.intake.memory.held)
        return warned(
            follower.predict(now, follower.advisor.plan, times - follower.lag, named(totals)).later(
                follower.lag
            )
        )

    def result(self) -> Assessment:
        """All that is known now. Asking changes nothing."""
        self._tracker.require_whole()
        setup, advisor, observer = self._setup, self._tracker.advisor, self._tracker.observer
        follower = self._tracker.follower
        now, planned, unplanned = follower.present(self._tracker.intake.memory.held), None, None
        if advisor.forecaster and observer.filter.ready:
            planned = follower.predict(now, advisor.plan).later(follower.lag)
            unplanned = follower.predict(now, Plan()).later(follower.lag) if advisor.plan.acts else planned
        trajectory, units = self._trajectory()
        states, summary = observer.filter.system.equations.states, self._tracker.feed.summary()
        advice = np.array(follower.advice).reshape(-1, len(follower.advice_columns))
        alarms, restarts = (
            self._tracker.by_the_log(np.array(x)).tolist() for x in (advisor.alarms, advisor.restarts)
        )
        return Assessment(
            scenario=setup.scenario,
            time=self.time,
            time_unit=setup.unit,
            rows=self._tracker.rows,
            estimate={
                name: {
                    "mean": float(summary[i]),
                    "std": float(np.sqrt(np.maximum(summary[len(states) + i], 0.0))),
                }
                | {bound: float(trajectory[f"{name}_{bound}"][-1]) for bound in ("low", "high")}
                for i, name in enumerate(states)
                if name not in observer.filter.system.equations.hidden
            },
            prediction=planned,
            unplanned=unplanned,
            reference=dict(zip(setup.signals[2], follower.advised(now.demand).tolist(), strict=True)),
            demand=dict(zip(setup.signals[2], now.demand.tolist(), strict=True)),
            decisions=follower.decided(now.demand),
            plan=(advisor.plans[-1][1] if advisor.plans else advisor.plan).later(follower.lag),
            target_life=advisor.target and advisor.target + follower.lag,
            maintenance=self._tracker.upkeep(),
            detected_at=min([*alarms, *restarts], default=None),
            restarts=tuple(restarts),
            advice=dict(zip(follower.advice_columns, advice.T, strict=True)),
            trajectory=trajectory,
            units=units,
            innovations=observer.checks(),
            findings=observer.filter.findings(),
            warnings=self.warnings,
            verdict=advisor.verdict,
            policy=advisor.steering.policy,
            promises=tuple(advisor.steering.promises),
            total_units=setup.total_units,
        )

    def save(self) -> None:
        """Write the state file in one step, so that a crash leaves the last one whole."""
        if self._path is None:
            raise InputError("this monitor has no state file: make it with Monitor(scenario, state=FILE)")
        self._tracker.require_whole()
        clock, snapshot = self._clock, self._doubt[0] if self._doubt else self._tracker.snapshot()
        header = {
            "scenario": self._described,
            "plain_past": self._plain_past,
            "clock": {
                "origin": clock.origin,
                "dated": clock.dated,
                "scale": clock.scale,
                "date_order": clock.date_order,
            },
        }
        arrays = snapshot.arrays | ({_UNENDED: self._doubt[1]} if self._doubt else {})
        state_file.write_state(self._path, header | snapshot.values, arrays)
        self._unsaved = False

    def _save_changes(self) -> None:
        if self._tracker.whole and self._unsaved and self._tracker.intake.rows:
            self.save()

    def _restore(self, path: Path) -> None:
        header, arrays = state_file.read_state(path)
        row = arrays.pop(_UNENDED, None)
        with state_file.damage_refused():
            state_file.check_same(header["scenario"], self._described)
            self._clock.resume(**header["clock"])
            if row is not None and (row.shape, row.dtype) != ((1, self._tracker.intake.columns), float):
                raise ValueError
        self._plain_past = bool(header.get("plain_past", True))
        self._go_on_from(self._setup, Snapshot(header, arrays))
        if row is not None:
            self._take(row, lambda _: "its last row", unended=True)

    def _go_on_from(self, setup: Setup, snapshot: Snapshot) -> None:
        self._tracker, self._doubt = _tracker(setup, snapshot), None
        self._inherited = take_over(self._tracker.observer.filter) if self._plain_past else []

    def _take(
        self,
        rows: Floats,
        where: Callable[[int], str],
        on_advice: Callable[[dict[str, float]], None] | None = None,
        unended: bool = False,
    ) -> int:
        before = self._tracker.snapshot() if unended else None
        self._doubt, self._unsaved = None, True
        repeats = self._tracker.take(rows, where, on_advice)
        self._doubt = (before, rows) if before else None
        return repeats

    def _trajectory(self) -> tuple[dict[str, Any], dict[str, str]]:
        setup, (inputs, sensors, channels) = self._setup, self._setup.signals
        intake = self._tracker.intake
        times, signals, summaries = self._tracker.feed.record(intake.time, intake.memory.held)
        names = [*inputs, *(name + MEASURED for name in sensors), *channels, *demand_names(setup)]
        sources = [*inputs, *sensors, *setup.control.law.follows * 2]
        data = {name: x for name, x in zip(names, signals.T, strict=True) if np.isfinite(x).any()}
        units = {name: setup.plant.units.get(source, "") for name, source in zip(names, sources, strict=True)}
        estimates, their_units = estimate_columns(self._tracker.observer, summaries)
        return {"time": self._tracker.by_the_log(times)} | data | estimates, {
            "time": setup.unit
        } | units | their_units
