"""A scenario resolved against its plant: times as numbers, models traced, and every name checked.

Nothing here is drawn yet, so a `Setup` is what an estimator or a planner may know.
"""

import math
from dataclasses import replace

import numpy as np

from hac.controllers.base import Control, Controller, reference_names
from hac.controllers.widening import widened
from hac.errors import InputError, about, unknown
from hac.estimators.base import NoEstimator
from hac.maintenance.aims import Aims
from hac.maintenance.programme import Programme
from hac.missions.base import Mission, as_mission
from hac.model.catalogue import system_of
from hac.model.system import System
from hac.model.units import to_time
from hac.model.vectors import entry_names
from hac.planners.base import NoPlanner, Planner
from hac.planners.decisions import Decision
from hac.policies.planner import PolicyPlanner
from hac.prognosis.totals import TOTAL, TRACKING
from hac.scenarios.deciding import check_seen, resolve
from hac.scenarios.scenario import Scenario, check_is_scenario
from hac.settings import Settings

MOST_STEPS = 10**11
MOST_PREDICTIONS = 100_000
BY_NAME = ("parameters", "initial", "inputs", "noise", "bounds", "process_variance")


class Setup:
    """What a scenario states, ready for use."""

    def __init__(self, scenario: Scenario) -> None:
        check_is_scenario(scenario)
        declared = system_of(scenario.plant.model)
        self.scenario = scenario = _by_entry(scenario, declared)
        self.unit = declared.time_unit
        self.dt, self.duration = self.time("dt", scenario.dt), self.time("duration", scenario.duration)
        steps = self.duration / self.dt
        if not 1 - 1e-9 <= steps <= MOST_STEPS:
            raise InputError(f"duration / dt gives {steps:.3g} steps; a run takes from 1 to {MOST_STEPS:.0e}")
        self.plant = self._plant(declared)
        self.control_period = self.samples("controller.every", scenario.controller.every)
        self.decisions: tuple[Decision, ...] = ()
        """The parameters and inputs that the planner decides, in the order of their channels."""
        self.control = self.control_from(scenario.controller)
        with about("planner.decide"):
            period = self.dt * self.control_period
            planner = resolve(scenario.planner, scenario.controller, self.control.law, self.plant, period)
        self.planner = scenario.planner if isinstance(planner, NoPlanner) else planner
        """The scenario's planner, which knows its decisions."""
        if self.planner.decisions:
            self.decisions = self.planner.decisions
            self.control = self.control_from(scenario.controller)
        self.mission = self.mission_from(scenario.controller)
        eq = self.plant.equations
        self.signals = (eq.inputs, tuple(eq.sensors), tuple(reference_names(self.control.law)))
        """The names in a row of signals: inputs, sensors, and channels of the reference."""

        self.reading_period = self.samples("estimator.every", scenario.estimator.every)
        self.model: System | None = None
        """The estimator's model, with its prior."""
        if not isinstance(scenario.estimator, NoEstimator):
            with about("estimator"):
                stated = scenario.plant.parameters | scenario.plant.initial | scenario.plant.inputs
                self.model = scenario.estimator.prior_system(self.plant, {**stated, **scenario.plant.noise})
            if self.duration / self.model.dt > MOST_STEPS:
                raise InputError(f"estimator.dt gives more than {MOST_STEPS:.0e} steps")
        self._check_columns()
        self._check_estimates()
        for system in filter(None, (self.plant, self.model)):
            system.check_delays()
            fixed = getattr(system.model, "sample_time", None)
            if fixed is not None and not math.isclose(system.dt, fixed, rel_tol=1e-9):
                raise InputError(
                    f"{system.name} takes steps of {fixed:g} {self.unit}, so dt cannot be {system.dt:g}"
                )
        self.predict_every = self.interval("predictor.every", scenario.predictor.every, self.duration)
        self.aims: Aims | None = None
        """With maintenance: its programme and the planner's aims. `planner` is then that of the first life."""
        if scenario.maintenance and scenario.maintained:
            with about("maintenance"):
                programme = Programme(scenario.maintenance, self.plant, self.model)
            self.target_of(self.planner)  # which names the key if its unit is wrong
            self.aims = Aims(programme, self.planner, self.unit, self.duration, self.dt)
            self.planner = self.aims.planner_for(0.0, programme.units[None].age, 0.0, 0.0)
        self.check_planner(self.planner)

    @property
    def decision_units(self) -> dict[str, str]:
        """The unit of each decision, where the plant or the controller declares one."""
        knobs = (
            self.scenario.controller.knobs(self.plant.equations, self.control.period)
            if self.decisions
            else {}
        )
        units = {f"controller.{name}": knob.unit for name, knob in knobs.items()}
        units |= {f"plant.{name}": unit for name, unit in self.plant.units.items()}
        return {decision.name: units[decision.name] for decision in self.decisions}

    def time(self, key: str, value: float | str) -> float:
        if type(value) is float and abs(value) < 1e300:  # asked for at every stop of a life
            return value
        with about(key):
            return to_time(value, self.unit)

    def samples(self, key: str, value: float | str | None) -> int:
        """A period as a whole number of the plant's steps."""
        ratio = 1.0 if value is None else self.time(key, value) / self.dt
        if not 0.5 < ratio <= MOST_STEPS or abs(ratio - round(ratio)) > 1e-6 * ratio:
            raise InputError(f"{key}: {value!r} must be a whole multiple of dt ({self.dt:g} {self.unit})")
        return round(ratio)

    def interval(self, key: str, value: float | str | None, span: float) -> float:
        """The time between predictions or plans: as given, or a hundredth of the span."""
        interval = span / 100 if value is None else self.time(key, value)
        if (
            self.duration / max(interval, self.dt * self.reading_period) > MOST_PREDICTIONS
            and value is not None
        ):
            raise InputError(f"{key}: {value!r} would come round more than {MOST_PREDICTIONS:,} times")
        return max(interval, self.dt / 2)

    def on_grid(self, time: float, period: int = 1) -> float:
        """The first sample at or after `time` whose number is a multiple of `period`."""
        count = time / (self.dt * period)
        return (
            math.ceil(count - 1e-6 / period - 1e-15 * count) * period * self.dt if count < 1e15 else math.inf
        )

    def as_simulated(self, model: System) -> System:
        """An estimator's copy of the plant with the plant's own steps, whatever the estimator takes."""
        return (
            replace(model, dt=self.dt, method=self.plant.method) if model.model is self.plant.model else model
        )

    def control_from(self, controller: Controller) -> Control:
        """The controller's law and values, with a channel for each decision."""
        bounds = {decision.name: (decision.low, decision.high) for decision in self.decisions}
        with about("controller"):
            return widened(controller, self.plant.equations, self.dt * self.control_period, bounds)

    def mission_from(self, controller: Controller) -> Mission:
        """The controller's mission, checked on one course that it may take."""
        mission, wanted = as_mission(controller.reference), len(self.control.law.follows)
        with about("controller.reference"):
            typical = mission.realise(self.duration, self.unit, np.random.default_rng(0))
            given = typical.values.shape[2]
            if wanted and not given:
                raise InputError("this key is required")
            if given != wanted:
                raise InputError(f"the controller needs {wanted} value(s) here, but got {given}")
        return mission

    def target_of(self, planner: Planner) -> float | None:
        return None if planner.target_life is None else self.time("planner.target_life", planner.target_life)

    @property
    def total_units(self) -> dict[str, str]:
        """The unit of each total, or "" where it is not known. There is no tracking cost if nothing is tracked."""
        plant, tracked = self.plant, {self.plant.units.get(name, "") for name in self.control.law.follows}
        units = {name: plant.units.get(TOTAL + name, "") for name in plant.equations.totals}
        if len(tracked) != 1 or not (unit := tracked.pop()):
            return {TRACKING: ""} | units if self.control.law.follows else units
        return {TRACKING: f"{unit if unit.isalpha() else f'({unit})'}² {self.unit}"} | units

    def planned_until(self, planner: Planner) -> float:
        """The target or, for a planner that needs none, the end of the run."""
        return self.target_of(planner) or self.duration

    def check_planner(self, planner: Planner) -> None:
        self.interval("planner.every", planner.every, self.planned_until(planner))
        with about("planner"):
            planner.check_runnable(self.scenario.predictor.samples, len(self.control.law.follows))
            if planner.target_life is not None and not self.plant.equations.failures:
                raise InputError(f"{self.plant.name} has no failures(), so a target life means nothing")
            if isinstance(planner, NoPlanner):
                return
            if self.model is None:
                raise InputError(
                    'it needs an estimator, since it may not see the true state. Or set its kind to "none".'
                )
            if not self.model.equations.failures:
                raise InputError(f"{self.model.name} has no failures(), so there is no life to plan")
            totals = (TRACKING, *self.model.equations.totals)
            if isinstance(planner, PolicyPlanner) and self.time("start", planner.start) >= self.planned_until(
                planner
            ):
                raise InputError(
                    "start must come before the target life, or the end of the run if there is no target"
                )
            if isinstance(planner, PolicyPlanner) and planner.total not in totals:
                raise unknown(f"total of {self.model.name}:", planner.total, totals)
            check_seen(self.control.law, self.model)

    def _check_columns(self) -> None:
        """Refuse a name that another column of the trajectory would hide."""
        eq, channels = self.plant.equations, self.signals[2]
        estimated = self.model.equations.states if self.model else ()
        columns = {*channels, *(name.replace("reference", "demand", 1) for name in channels)}
        columns |= {f"{name}_{part}" for name in estimated for part in ("hat", "low", "high")}
        columns |= {f"{name}_measured" for name in eq.sensors}
        if taken := columns & {*eq.states, *(set(eq.inputs) - set(self.control.law.follows))}:
            raise InputError(
                f"{self.plant.name} declares {min(taken)!r}, the name of a column of results. Rename it."
            )

    def _check_estimates(self) -> None:
        with about("controller"):
            for name in self.control.law.estimates.values():
                if self.model is None:
                    raise InputError(f"it reads the estimate of {name}, so it needs an estimator")
                eq = self.model.equations
                known = [state for state in eq.states if state not in eq.wraps]
                if name in eq.wraps:
                    raise InputError(f"it cannot read the estimate of {name}, a state that wraps")
                if name not in known:
                    raise unknown("state in self.estimate:", name, known)

    def _plant(self, system: System) -> System:
        settings, eq = self.scenario.plant, system.equations
        for key, among, what in (
            ("parameters", eq.parameters, "parameter"),
            ("initial", eq.states, "state"),
            ("inputs", eq.inputs, "input"),
        ):
            with about(f"plant.{key}"):
                system = system.with_values(getattr(settings, key), among, what)
        with about("plant.noise"):
            system = system.with_noises(settings.noise)
        return replace(
            system, dt=self.dt, noise_scale=settings.process_noise, method=settings.method or system.method
        )


def demand_names(setup: Setup) -> tuple[str, ...]:
    """What the channels of the mission's own reference are called."""
    return tuple(name.replace("reference", "demand", 1) for name in setup.signals[2])


def _by_entry(scenario: Scenario, plant: System) -> Scenario:
    """The scenario with what it says of whole arrays said of each entry."""
    own = getattr(scenario.estimator, "model", None)
    model = plant if own is None else system_of(own)
    parts = {}
    for section, system in (("plant", plant), ("estimator", model), ("supervisor", model)):
        settings = getattr(scenario, section)
        if changes := _changes_by_entry(section, settings, system):
            parts[section] = settings.model_copy(update=changes)
    return scenario.model_copy(update=parts) if parts else scenario


def _changes_by_entry(section: str, settings: Settings, system: System) -> dict[str, object]:
    changes: dict[str, object] = {}
    for key, value in settings:
        if key in BY_NAME and isinstance(value, dict):
            with about(f"{section}.{key}"):
                changes[key] = system.by_entry(value)
        elif key == "learn":
            changes[key] = tuple(n for name in value for n in entry_names(name, system.shapes.get(name, ())))
    return {key: value for key, value in changes.items() if value != getattr(settings, key)}
