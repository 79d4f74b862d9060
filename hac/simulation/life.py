"""One life: compiled stretches of the loop, with events, predictions and plans in between."""

import importlib
import math
import time as clock
from collections.abc import Callable
from typing import Any, NamedTuple

from hac.advice.advisor import Advisor, Present
from hac.aliases import Floats
from hac.errors import InputError
from hac.estimators.base import BROKEN
from hac.missions.schedule import Schedule
from hac.model.fatigue import range_warnings
from hac.model.hazards import steep_warnings
from hac.model.system import System
from hac.model.units import format_time
from hac.native.random import stream
from hac.planners.decisions import unplanned
from hac.scenarios.events import Change, Draws, draw_plant, ignored_settings, timeline
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.simulation.plant_code import NOT_FINITE
from hac.simulation.rehearsal import rehearsals_for
from hac.simulation.result import Result
from hac.simulation.rig import Log, Rig
from hac.simulation.stability import UnstableError, unstable_loop, unstable_step
from hac.simulation.step_audit import step_warnings
from hac.simulation.trajectory import columns, demand_at, tracking_warnings

_STRETCH = 0.1  # seconds of wall time in compiled code, between chances for Ctrl-C and progress
_CHECKS = 16  # checks of stability over a run, besides the early ones


class Start(NamedTuple):
    """All that is drawn or made for a life before it begins."""

    setup: Setup
    seed: int
    draws: Draws
    changes: list[Change]
    advisor: Advisor
    plant: System
    mission: Schedule
    end: float


def _start(scenario: Scenario, detail: bool) -> Start:
    setup, seed, draws = Setup(scenario), scenario.seed, Draws(scenario.seed)
    changes, end = timeline(setup, draws), setup.on_grid(setup.duration)
    advisor = Advisor(setup, seed, detail, rehearsals_for)
    plant, mission = (
        draw_plant(setup.plant, draws),
        setup.mission.realise(end, setup.unit, stream(seed, "mission")),
    )
    return Start(setup, seed, draws, changes, advisor, plant, mission, end)


class Life:
    """A simulation in progress, with no maintenance.

    Without `detail` it keeps no trajectory and makes no predictions but the planner's, which changes
    nothing else. `log` is given every row of signals that the estimator gets. One that `waits` stops
    before each plan, until it is told to `resume`.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int | None = None,
        detail: bool = True,
        log: Log | None = None,
        waits: bool = False,
        start: Start | None = None,
    ):
        self.scenario = scenario if seed is None else scenario.with_changes(seed=seed)
        start = start or _start(self.scenario, detail)
        self.setup = setup = start.setup
        self.advisor, self._draws, self._changes = start.advisor, start.draws, start.changes
        self.rig = Rig(setup, start.plant, start.seed, self.advisor.observer, log, detail)
        self._missions, self._end = [(0.0, start.mission)], start.end
        self._planned = self._missions[0][1]
        self._done: list[Change] = []
        self._totals_at_target: dict[str, float] | None = None
        self._unstable: str | None = None
        self._started_stable = False
        self._warnings: list[str] = []
        self._next_check, self._stretch = 0, 16
        self.failure: str | None = None
        self.waiting, self._waits, self._changed = False, waits, False
        self._apply_changes()
        mission = self._missions[-1][1]
        self.rig.aim(unplanned(mission, setup.decisions), mission, self._just_after(0.0))
        self._settle(*self.rig.first_reading())

    @property
    def time(self) -> float:
        return self.rig.time

    @property
    def halted(self) -> bool:
        return self.failure is not None

    def advance(self, until: float = math.inf, progress: Callable[[float], None] | None = None) -> None:
        """Run until that time, a failure or the end. `progress` is told the share of the duration done."""
        rig, until = self.rig, min(self.setup.on_grid(until), self._end)
        while not self.halted and rig.time < until and not self.waiting:
            stop, changes_input = self._next_stop(until)
            status = flags = 0
            while rig.time < stop and not status and not flags:
                status, flags = self._run_stretch(stop)
                if progress:
                    progress(rig.time / self._end)
            if changes_input and rig.time == stop and not status:
                flags |= rig.catch_up()
            self._settle(status, flags)
        rig.flush_log()

    def resume(self) -> None:
        """Make the plan that was waited for."""
        if self.waiting:
            self.waiting = False
            self._steer()

    @property
    def end(self) -> float:
        return self._end

    @property
    def next_event(self) -> float:
        return self._changes[0].time if self._changes else math.inf

    def present(self) -> Present:
        time = self.rig.time
        return Present(
            time,
            self._missions[-1][1].on([self._just_after(time)]).values[0, 0],
            self.rig.inputs,
            self.rig.memory,
        )

    def demand(self, times: Floats) -> Floats:
        """What the mission asked for from each of these times on, by channel."""
        return demand_at(self._missions, self._just_after(times))

    def result(self) -> Result:
        rig, advisor, observer = self.rig, self.advisor, self.advisor.observer
        trajectory, units = columns(self.setup, rig, self._missions)
        return Result(
            scenario=self.scenario,
            time=rig.time,
            time_unit=self.setup.unit,
            end_of_life=rig.time if self.failure else None,
            failure=self.failure,
            target_life=advisor.target,
            detected_at=min([*advisor.alarms, *advisor.restarts], default=None),
            restarts=tuple(advisor.restarts),
            predictions=tuple(advisor.predictions),
            unplanned=tuple(advisor.unplanned),
            plans=tuple(advisor.plans),
            trajectory=trajectory,
            units=units,
            followed=dict(zip(self.setup.signals[2], rig.control.law.follows, strict=True)),
            signals=(
                *rig.plant.equations.inputs,
                *rig.plant.equations.shown,
                *(observer.filter.extras if observer else ()),
            ),
            verdict=advisor.verdict,
            policy=advisor.steering.first,
            promises=tuple(advisor.steering.promises),
            total_units=self.setup.total_units,
            totals=rig.totals,
            totals_at_target=self._totals_at_target or rig.totals,
            drawn=dict(self._draws.values),
            events=tuple((change.time, f"{change.section}.{change.name}") for change in self._done),
            innovations=observer.checks() if observer else {},
            findings=observer.filter.findings() if observer else {},
            warnings=(
                *self._warnings,
                *self._step_warnings(),
                *self._wear_warnings(),
                *ignored_settings(self.setup),
                *tracking_warnings(self.setup, rig.control.law, trajectory),
                *advisor.warnings(),
            ),
        )

    def _step_warnings(self) -> list[str]:
        return step_warnings(self.rig)

    def _wear_warnings(self) -> list[str]:
        plant, model, now = self.rig.plant, self.setup.model, self.rig.values()
        eq = plant.equations
        unwatched = [name for name in eq.fatigues if not (model and name in model.equations.fatigues)]
        first = now | dict(zip(eq.states, plant.means(eq.states), strict=True)) | {"time": 0.0}
        return range_warnings(eq, now, unwatched) + steep_warnings(eq, first)

    def _just_after(self, time: Floats | float) -> Any:
        return time + 1e-6 * self.setup.dt

    def _reachable(self, time: float) -> float:
        """The time itself, or the next sample if it is all but there or the plant cannot stop between two."""
        sample = self.setup.on_grid(time)
        return (
            sample
            if self.rig.plant.equations.discrete or abs(sample - time) <= 1e-6 * self.setup.dt
            else time
        )

    def _next_stop(self, until: float) -> tuple[float, bool]:
        """When to stop next, and whether the inputs may change there."""
        setup, now = self.setup, self._just_after(self.rig.time)
        piece = self._planned.piece(now) + 1
        changes = [self._changes[0].time] if self._changes else []
        change = self._reachable(min([*changes, *self._planned.times[piece : piece + 1]], default=math.inf))
        stops = [until, change, setup.on_grid(self.advisor.next_due, setup.reading_period)]
        if self._totals_at_target is None and self.advisor.target is not None:
            stops.append(setup.on_grid(self.advisor.target))
        stop = min(stop for stop in stops if stop > self.rig.time)
        return stop, stop == change

    def _run_stretch(self, stop: float) -> tuple[int, int]:
        rig, setup = self.rig, self.setup
        if rig.sample >= self._next_check:
            self._check_stability()
            self._next_check += min(3 * self._next_check + 16, math.ceil(self._end / setup.dt / _CHECKS))
        started, first = clock.perf_counter(), rig.sample
        outcome = rig.run(stop, min(self._stretch, self._next_check - first))
        pace = (rig.sample - first + 1) / max(clock.perf_counter() - started, 1e-6)
        self._stretch = max(int(pace * _STRETCH), 1)
        return outcome

    def _check_stability(self, ended: bool = False) -> None:
        """An instability that the step causes is an error once it is seen twice running, or at the end.

        Seen once, as on the steep part of a friction law, it is a warning. So is a loop that starts stable
        and wears into instability, since the real one would too.
        """
        rig, setup = self.rig, self.setup
        values, steps = rig.values(), self._end / setup.dt
        problem = unstable_step(rig.plant, values, steps)
        loop = None if problem else unstable_loop(rig.plant, rig.control.law, setup.control_period, values)
        fatal = problem or (None if self._started_stable else loop)
        if (fatal and self._unstable) or (ended and (fatal or self._unstable)):
            raise UnstableError(self._unstable or fatal)
        self._unstable, self._started_stable = fatal, self._started_stable or (rig.sample > 0 and not loop)
        if (problem or loop) and not self._warnings:
            self._warnings.append(f"Around {format_time(rig.time, setup.unit)}, {problem or loop}")

    def _settle(self, status: int, flags: int, changed: bool = False) -> None:
        """Do all that is due at the present time."""
        rig, advisor, time = self.rig, self.advisor, self.rig.time
        if (status or flags & BROKEN) and rig.sample:
            self._check_stability(ended=True)
        if status == NOT_FINITE:
            raise InputError(
                f"a state or a sensor of {rig.plant.name} stopped being a number at "
                f"{format_time(time, self.setup.unit)}. Look for a division by zero, the root or logarithm of "
                "a negative state, an unstable controller, or a dt that is too long."
            )
        if status:
            self.failure = list(rig.plant.equations.failures)[status - 1]
            return
        advisor.heed(flags, time)
        self._changed = self._apply_changes() or changed or time == 0
        if self._totals_at_target is None and self._just_after(time) >= (advisor.target or math.inf):
            self._totals_at_target = rig.totals
        self.waiting = self._waits and rig.is_caught_up and advisor.plans_at(time)
        if not self.waiting:
            self._steer()

    def _steer(self) -> None:
        """Plan and predict if that is due, and follow the plan."""
        rig, advisor, time = self.rig, self.advisor, self.rig.time
        plan, mission, now = advisor.plan, self._missions[-1][1], self._just_after(time)
        if rig.is_caught_up and now >= advisor.next_due:
            advisor.attend(self.present())
        if self._changed or advisor.plan is not plan:
            self._planned = advisor.reference(mission, time, self._end + self.setup.dt)
        rig.aim(self._planned, mission, now)

    def _apply_changes(self) -> bool:
        """Carry out the events that are due, and say whether there were any."""
        rig, setup, time, before = self.rig, self.setup, self.rig.time, len(self._done)
        while self._changes and self._reachable(self._changes[0].time) <= time:
            change = self._changes.pop(0)
            self._done.append(change)
            if change.section == "plant":
                rig.set_plant(change.name, change.value)
            elif change.section == "sensors":
                rig.set_sensor(change.name, change.value)
            elif change.section == "controller":
                self._change_controller(change)
            else:
                self.advisor.announce(change.section, change.name, change.value, time)
                if (setup.target_of(self.advisor.planner) or 0.0) > time:
                    self._totals_at_target = None
        return len(self._done) > before

    def _change_controller(self, change: Change) -> None:
        time = self.rig.time
        self.advisor.announce(change.section, change.name, change.value, time)
        if change.name == "reference":
            rng = stream(self.scenario.seed, "mission", len(self._missions))
            self._missions.append((time, self.advisor.mission.realise(self._end, self.setup.unit, rng)))
        else:
            self.rig.set_control(self.advisor.control)


def __getattr__(name: str) -> object:
    """Two public names were here in the first release."""
    if name in ("run", "Simulation"):
        return getattr(importlib.import_module("hac.simulation.run"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
