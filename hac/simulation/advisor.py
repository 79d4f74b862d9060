"""The health-aware layer: estimator, supervisor, predictor and planner, on their timetable.

It is given signals and told of announced changes. It never sees the plant, so the same code serves a
simulation and a machine's log.
"""

import copy
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError, about, from_users_code
from hac.estimators.base import ALARM, BROKEN
from hac.estimators.observer import RESTART, Observer
from hac.estimators.variance import controlled
from hac.missions.base import Mission
from hac.missions.schedule import Schedule
from hac.model.distributions import Distribution, Normal, as_law
from hac.model.units import format_time
from hac.native.random import stream
from hac.planners.base import NoPlanner, Plan, Planner
from hac.planners.budget import make_plan
from hac.planners.evidence import SMALL_RISK
from hac.planners.outlook import Outlook, horizon_for, noise_steps
from hac.prognosis.belief import Belief
from hac.prognosis.choice import Demand, first_choice
from hac.prognosis.forecast import Forecast
from hac.prognosis.forecaster import Forecaster, Verdict, worst
from hac.prognosis.method import Cloud, Trip
from hac.prognosis.prediction import Prediction
from hac.simulation.events import changed_controller
from hac.simulation.setup import Setup

_KEPT_SAMPLES = 1000
_FEWEST_AUDITED, _MOST_AUDITED = 256, 4096  # samples
_PREDICTIONS_TRIFLE, _PLANS_TRIFLE = 5e8, 5e7  # plain steps; plans are made in each life of a study too
_TRIES_A_PLAN = 8  # predictions that a search typically takes


@dataclass(frozen=True)
class Present:
    """What is known for certain at one time."""

    time: float
    demand: Any
    """What the mission asks for, by channel."""
    inputs: dict[str, float]
    memory: Any
    """The controller's state."""


class Advisor:
    """Keeps the estimate, the predictions and the plan up to date."""

    def __init__(self, setup: Setup, seed: int, predict: bool = True) -> None:
        scenario, self._setup, self._seed = setup.scenario, setup, seed
        self.mission: Mission = setup.mission
        self.controller, self.control = scenario.controller, setup.control
        self.planner: Planner = scenario.planner
        self.plan, self.spent = Plan(), 0.0
        self._followed: Schedule | None = None
        self._overruled = False
        """Whether an event has told the estimator of a state."""
        self.restarts: list[float] = []
        self.alarms: list[float] = []
        self.plans: list[tuple[float, Plan]] = []
        self.predictions: list[Prediction] = []
        self.unplanned: list[Prediction] = []
        """For each prediction, the same on the mission's own reference."""
        self.next_plan = self.next_prediction = math.inf
        self.observer: Observer | None = None
        self.forecaster: Forecaster | None = None
        """For the predictions on the timetable. None if there is no life to predict."""
        self._planning, self._asked = Forecaster(), Forecaster()
        """Plans have audits of their own, so that they are the same whether or not anyone predicts."""
        if setup.model is None:
            return
        with about("estimator"):
            estimate = scenario.estimator._start(setup.model, stream(seed, "estimator"))
            estimate = controlled(estimate, scenario.estimator.variance_control)
            self.observer = Observer(
                estimate, scenario.estimator, scenario.supervisor, setup.signals, setup.duration
            )
        if estimate.system.equations.failures:
            with about("predictor"):
                memory = [self.control.values[name] for name in self.control.law.updates]
                resting = dict(
                    zip(
                        setup.plant.equations.inputs,
                        setup.plant.means(setup.plant.equations.inputs),
                        strict=True,
                    )
                )
                first_choice(
                    scenario.predictor.method, Cloud.of(estimate.system, self.control, 0.0, memory, resting)
                )
            self.forecaster = Forecaster()
            if predict:
                self.next_prediction = setup.time("predictor.start", scenario.predictor.start)
            if not isinstance(self.planner, NoPlanner):
                self.next_plan = setup.time("planner.start", self.planner.start)

    @property
    def target(self) -> float | None:
        return self._setup.target_of(self.planner)

    @property
    def horizon(self) -> float:
        given = self._setup.scenario.predictor.horizon
        if given is not None:
            return self._setup.time("predictor.horizon", given)
        return 3 * max(self._setup.duration, self.target or 0.0)

    @property
    def next_due(self) -> float:
        """When `attend` next has something to do, unless a flag is raised before."""
        return min(self.next_plan, self.next_prediction)

    def heed(self, flags: int, time: float) -> None:
        """Act on the flags from an update of the estimator."""
        if flags & BROKEN:
            raise InputError(
                f"the estimate stopped being a number at {format_time(time, self._setup.unit)}. Shorten the "
                "estimator's step (dt or estimator.dt), narrow its initial bounds, or give its states limits."
            )
        if flags & ALARM and self.observer:
            self.observer.filter.alarmed()
            self.alarms.append(time)
        if flags & RESTART and self.observer:
            self.observer.restart()
            self.restarts.append(time)
        if flags:
            self._outdate(changed_loop=False)
            self.replan(time)

    def replan(self, time: float) -> None:
        """Have the next plan made now, if the planner has started."""
        if not isinstance(self.planner, NoPlanner) and time >= self._setup.time(
            "planner.start", self.planner.start
        ):
            self.next_plan = min(self.next_plan, time)

    def announce(self, section: str, name: str, value: Any, time: float) -> None:
        """Take in a change to the estimator's knowledge, or to the controller's or planner's settings."""
        if section == "controller":
            self._change_controller(name, value)
        elif section == "planner":
            self.planner = self.planner._with(**{name: value})
            self.spent = 0.0 if name in ("target_life", "risk") else self.spent
        elif self.observer:
            estimate = self.observer.filter
            states = estimate.system.equations.states
            if name not in states:
                estimate.set_parameter(name, value)
            else:
                self._overruled = True
                spread = as_law(estimate.system.values[name]).std
                estimate.reset(
                    states.index(name), value if isinstance(value, Distribution) else Normal(value, spread)
                )
        self._outdate(changed_loop=section != "planner")
        self.replan(time)

    def attend(self, now: Present) -> None:
        """Plan and predict, if either is due."""
        slack, ready = 1e-6 * self._setup.dt, self.observer is not None and self.observer.filter.ready
        if now.time + slack >= self.next_plan:
            target = self.target or 0.0
            every = self._setup.interval("planner.every", self.planner.every, target)
            self.next_plan = _next(
                now.time + slack, self._setup.time("planner.start", self.planner.start), every
            )
            if now.time + slack >= target:
                self.next_plan = math.inf
            elif ready:
                self._make_plan(now, target)
        if now.time + slack >= self.next_prediction:
            start = self._setup.time("predictor.start", self._setup.scenario.predictor.start)
            self.next_prediction = _next(now.time + slack, start, self._setup.predict_every)
            if ready and self.forecaster and now.time < self.horizon:
                planned = self._predict(self.forecaster, now, self.plan)._thinned(_KEPT_SAMPLES)
                self.predictions.append(planned)
                changed = self.plan.offsets.any()
                self.unplanned.append(
                    self._predict(self.forecaster, now, Plan())._thinned(_KEPT_SAMPLES)
                    if changed
                    else planned
                )

    def reference(self, mission: Schedule, start: float, end: float) -> Schedule:
        """The reference to follow from `start` to `end`, under the plan in force."""
        self._followed = self.planner._apply(self.plan, mission, start, end, self._standing(start))
        return self._followed

    def predict(self, now: Present, plan: Plan, at: Any = ()) -> Prediction:
        """The life that a plan would give, from the present estimate."""
        if self.observer is None or self.forecaster is None:
            raise InputError("a prediction needs an estimator, and a model with failures()")
        if now.time >= self.horizon:
            raise InputError("predictor.horizon has passed: it counts from the start of the run")
        return self._predict(self._asking(self.forecaster), now, plan, at)

    @property
    def verdict(self) -> Verdict | None:
        """Of all methods that predictions and plans have rested on, the one that can be trusted least."""
        return worst(forecaster.worst for forecaster in self._forecasters())

    def warnings(self) -> list[str]:
        found = self.observer.warnings() if self.observer else []
        found += [self.verdict.warning] if self.verdict and self.verdict.warning else []
        notes = [(time, plan.note) for time, plan in self.plans if plan.note]
        hopeless = "No allowed reference could meet the target life at the stated risk"
        notes += [(time, hopeless) for time, plan in self.plans if not plan.feasible]
        for note in dict.fromkeys(note for _, note in notes):
            times = [format_time(time, self._setup.unit) for time, text in notes if text == note]
            found.append(
                f"{note.rstrip('.')} (in {len(times)} of {len(self.plans)} plans, first at {times[0]})."
            )
        return found

    def _change_controller(self, name: str, value: Any) -> None:
        self.controller = changed_controller(self.controller, name, value)
        if name == "reference":
            self.mission = self._setup.mission_from(self.controller)
        else:
            self.control = self._setup.control_from(self.controller)

    def _stream(self, purpose: str, now: Present, *more: object) -> np.random.Generator:
        """Random numbers that depend on the time alone, not on how many predictions came before."""
        return stream(self._seed, purpose, round(now.time / self._setup.dt), *more)

    def _futures(self, now: Present, until: float, count: int, rng: np.random.Generator) -> Schedule:
        return self.mission._forecast(now.time, until, now.demand, count, self._setup.unit, rng)

    def _forecasters(self) -> list[Forecaster]:
        return [self._planning, self._asked, *filter(None, [self.forecaster])]

    def _outdate(self, changed_loop: bool) -> None:
        for forecaster in self._forecasters():
            forecaster.outdate(changed_loop)

    def _asking(self, timetabled: Forecaster) -> Forecaster:
        """The forecaster for a prediction off the timetable, which must not disturb those on it."""
        if self._asked.choice is None and self._asked.worst is None:
            self._asked = copy.copy(timetabled)
        return self._asked

    def _origin(self, now: Present) -> tuple[Cloud, Belief]:
        """The loop as it is now, and what to draw its states from."""
        assert self.observer
        estimate = self.observer.filter
        origin = Cloud.of(estimate.system, self.control, now.time, now.memory, now.inputs)
        return origin, Belief(
            estimate, {**origin.known, "time": now.time}, not self.restarts and not self._overruled
        )

    def _reference(self, now: Present, plan: Plan, mission: Schedule, end: float) -> Schedule:
        return self.planner._apply(plan, mission, now.time, end, self._standing(now.time))

    def _audit(self, forecaster: Forecaster, now: Present, plan: Plan, end: float, steps: int) -> None:
        """Choose a method for the lives under this plan, on samples that serve nothing else."""
        setup, predictor, (origin, belief) = self._setup, self._setup.scenario.predictor, self._origin(now)
        if forecaster is self._planning:
            target = self.target or 0.0
            left = (target - now.time) / setup.interval("planner.every", self.planner.every, target)
            wanted = _TRIES_A_PLAN * max(left / 2, 1.0), _PLANS_TRIFLE, self.planner.risk
        else:
            left = (setup.duration - now.time) / setup.predict_every
            wanted = (
                max(left / (2 if isinstance(self.planner, NoPlanner) else 1), 1.0),
                _PREDICTIONS_TRIFLE,
                0.05,
            )
        rng, count = self._stream("audit", now), min(max(predictor.samples, _FEWEST_AUDITED), _MOST_AUDITED)
        count = _MOST_AUDITED if wanted[2] < SMALL_RISK else count
        cloud = origin.filled(belief.sample(count, rng), rng)
        mission = self._futures(now, end, min(count, predictor.samples), rng)
        trip = Trip(self._reference(now, plan, mission, end), end, end - now.time, steps, mission.times)
        forecaster.audit(Demand(predictor.method, predictor.samples, *wanted), cloud, trip)

    def _predict(self, forecaster: Forecaster, now: Present, plan: Plan, at: Any = ()) -> Prediction:
        predictor, rng, end = self._setup.scenario.predictor, self._stream("predictor", now), self.horizon
        (origin, belief), mission = self._origin(now), self._futures(now, end, predictor.samples, rng)
        reference = self._reference(now, plan, mission, end)
        if not forecaster.covers(origin, reference, end):
            self._audit(forecaster, now, plan, end, predictor.steps)

        def forecast(states: Floats) -> Forecast:
            return Forecast(
                forecaster.method(origin), origin.filled(states, rng), predictor.steps, mission.times
            )

        return predictor._predict(belief, forecast, reference, end, at, rng)

    def _make_plan(self, now: Present, target: float) -> None:
        """A plan that goes to a load not yet audited is made again, if the audit there changes anything."""
        forecaster, predictor, (origin, belief) = (
            self._planning,
            self._setup.scenario.predictor,
            self._origin(now),
        )
        samples = _MOST_AUDITED if self.planner.risk < SMALL_RISK else predictor.samples
        steps = noise_steps(origin, predictor, samples, target)
        if forecaster.choice is None:
            self._audit(forecaster, now, self.plan, horizon_for(now.time, target, self._setup.dt), steps)
        for _ in range(3):
            outlook = Outlook(
                planner=self.planner,
                predictor=predictor,
                estimate=belief,
                origin=origin,
                method=forecaster.method(origin),
                allowance=forecaster.allowance(origin, target),
                next_time=min(self._setup.on_grid(self.next_plan, self._setup.reading_period), target),
                target=target,
                dt=self._setup.dt,
                reference=self._standing(now.time),
                futures=functools.partial(self._futures, now),
                stream=functools.partial(self._stream, "planner", now),
            )
            with from_users_code(f"the planner at {format_time(now.time, self._setup.unit)}"):
                plan, spent = make_plan(outlook, self.plan, self.spent)
            if forecaster.covers(origin, outlook.planned(plan), outlook.horizon):
                break
            self._audit(forecaster, now, plan, outlook.horizon, steps)
            if (
                forecaster.method(origin) is outlook.method
                and forecaster.allowance(origin, target) <= outlook.allowance + outlook.guard / 2
            ):
                break
        self.plan, self.spent = plan, spent
        self.plans.append((now.time, plan))

    def _standing(self, time: float) -> Any:
        """Where the reference stands, which a limit on its rate starts from."""
        return None if self._followed is None or self.planner.rate is None else self._followed.at(time)


def _next(time: float, start: float, every: float) -> float:
    """The first of start, start + every, ... after `time`."""
    return start + (math.floor((time - start) / every) + 1) * every
