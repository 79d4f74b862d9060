"""The health-aware layer: estimator, supervisor, predictor and planner, on their timetable.

It is given signals and told of announced changes. It never sees the plant, so the same code serves a
simulation and a machine's log.
"""

import copy
import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from hac.advice.acting import acted, observation
from hac.advice.foresight import Foresight
from hac.advice.steering import CHANGED, DOUBTED, RETARGETED, Moment, Rehearse, Steering, Views
from hac.aliases import Floats
from hac.errors import InputError, about
from hac.estimators.base import ALARM, BROKEN, Filter
from hac.estimators.bookkeeping.filter import start_estimate
from hac.estimators.observer import RESTART, Observer
from hac.missions.base import Mission
from hac.missions.later import as_at_first
from hac.missions.schedule import Schedule
from hac.model.distributions import Distribution, Normal, as_law
from hac.model.units import format_time
from hac.native.arrays import named_arrays
from hac.native.random import stream
from hac.planners.agent import AgentPlanner, without_actions
from hac.planners.base import NoPlanner, Plan, Planner
from hac.policies.planner import PolicyPlanner, Rule
from hac.policies.policy import Policy
from hac.prognosis.belief import Belief
from hac.prognosis.choice import first_choice
from hac.prognosis.forecaster import Forecaster, Verdict, worst
from hac.prognosis.method import Cloud
from hac.prognosis.prediction import Prediction
from hac.scenarios.events import changed_controller
from hac.scenarios.setup import Setup

_KEPT_SAMPLES = 1000


@dataclass(frozen=True)
class Present:
    """What is known for certain at one time."""

    time: float
    demand: Floats
    """What the mission asks for, by channel."""
    inputs: dict[str, float]
    memory: Floats
    """The controller's state."""


class Advisor:
    """Keeps the estimate, the predictions and the plan up to date."""

    def __init__(
        self, setup: Setup, seed: int, predict: bool = True, rehearse: Rehearse | None = None
    ) -> None:
        scenario, self._setup, self._seed = setup.scenario, setup, seed
        self.mission: Mission = setup.mission
        self.controller, self.control = scenario.controller, setup.control
        self.planner: Planner = setup.planner
        self.plan, self.spent = Plan(), 0.0
        self.followed: Schedule | None = None
        """The reference in force."""
        self.since = 0.0
        """The time from which the horizon counts."""
        self._overruled = False
        """Whether an event has told the estimator of a state."""
        self.restarts: list[float] = []
        self.alarms: list[float] = []
        self.plans: list[tuple[float, Plan]] = []
        """Each plan as it was applied."""
        self.predictions: list[Prediction] = []
        self.unplanned: list[Prediction] = []
        """For each prediction, the same on the mission's own reference."""
        self.next_plan = self.next_prediction = math.inf
        self.observer: Observer | None = None
        self.forecaster: Forecaster | None = None
        """For the predictions on the timetable. None if there is no life to predict."""
        self.planning, self.asked = Forecaster(), Forecaster()
        """Plans have audits of their own, as have predictions off the timetable, so that none disturbs another."""
        self.steering = Steering(setup, rehearse)
        if setup.model is None:
            return
        with about("estimator"):
            estimate = self._new_filter(seed)
            self.observer = Observer(
                estimate, scenario.estimator, scenario.supervisor, setup.signals, setup.duration
            )
        if estimate.system.equations.failures:
            with about("predictor"):
                first_choice(scenario.predictor.method, self._at_rest(estimate))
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
        return self.since + self.reach

    @property
    def reach(self) -> float:
        """How far the scenario asks to look."""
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
            self.steering.outdate(DOUBTED)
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
            self.planner = self.planner.with_changes(**{name: value})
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
        self.steering.outdate(
            RETARGETED if section == "planner" and name in ("target_life", "risk") else CHANGED
        )
        self.replan(time)

    def plans_at(self, time: float) -> bool:
        """Whether `attend` would make a plan."""
        due = self.next_plan <= time + 1e-6 * self._setup.dt < self._setup.planned_until(self.planner)
        return due and self.observer is not None and self.observer.filter.ready

    def observation(self, now: Present) -> Floats:
        """What an agent would be shown."""
        return observation(self._foresight(self.planning, now), self.plan)

    def attend(self, now: Present) -> None:
        """Plan and predict, if either is due."""
        slack, ready = 1e-6 * self._setup.dt, self.observer is not None and self.observer.filter.ready
        if now.time + slack >= self.next_plan:
            target = self._setup.planned_until(self.planner)
            every = self._setup.interval("planner.every", self.planner.every, target)
            self.next_plan = _next(
                now.time + slack, self._setup.time("planner.start", self.planner.start), every
            )
            if now.time + slack >= target:
                self.next_plan = math.inf
            elif ready and isinstance(self.planner, PolicyPlanner):
                self.plan = self._steered(self.planner, now)
                self.plans.append((now.time, self.plan))
            elif ready and isinstance(self.planner, AgentPlanner):
                self.plan = acted(self._foresight(self.planning, now), self.plan)
                self.plans.append((now.time, without_actions(self.plan)))
            elif ready:
                due = min(self._setup.on_grid(self.next_plan, self._setup.reading_period), target)
                self.plan, self.spent, applied = self._foresight(self.planning, now).plan(
                    self.plan, self.spent, target, due
                )
                self.plans.append((now.time, applied))
        if now.time + slack >= self.next_prediction:
            start = self._setup.time("predictor.start", self._setup.scenario.predictor.start)
            self.next_prediction = _next(now.time + slack, start, self._setup.predict_every)
            if ready and self.forecaster and now.time < self.horizon:
                foresight = self._foresight(self.forecaster, now)
                plans = [self.plan, Plan()] if self.plan.acts else [self.plan]
                lives = [foresight.predict(plan, self.horizon).thinned(_KEPT_SAMPLES) for plan in plans]
                self.predictions.append(lives[0])
                self.unplanned.append(lives[-1])

    def reference(self, mission: Schedule, start: float, end: float) -> Schedule:
        """The reference to follow from `start` to `end`, under the plan in force."""
        self.followed = self.planner.reference_under(self.plan, mission, start, end, self.standing(start))
        return self.followed

    def standing(self, time: float) -> Floats | None:
        """Where the reference stands, which a limit on its rate starts from."""
        return None if self.followed is None or not self.planner.limits_rate else self.followed.at(time)

    def predict(
        self, now: Present, plan: Plan, at: ArrayLike = (), totals: tuple[str, ...] = ()
    ) -> Prediction:
        """The life that a plan would give, from the present estimate."""
        if self.observer is None or self.forecaster is None:
            raise InputError("a prediction needs an estimator, and a model with failures()")
        if now.time >= self.horizon:
            raise InputError("predictor.horizon has passed: it counts from the start of the run")
        if self.asked.choice is None and self.asked.worst is None:
            self.asked = copy.copy(self.forecaster)
        return self._foresight(self.asked, now).predict(plan, self.horizon, at, totals)

    @property
    def verdict(self) -> Verdict | None:
        """Of all methods that predictions and plans have rested on, the one that can be trusted least."""
        return worst(forecaster.worst for forecaster in self._forecasters())

    def warnings(self) -> list[str]:
        found = self.observer.warnings() if self.observer else []
        found += [self.verdict.warning] if self.verdict and self.verdict.warning else []
        notes = [(time, plan.note) for time, plan in self.plans if plan.note]
        what = "decisions" if self._setup.decisions else "reference"
        hopeless = f"No allowed {what} could meet the target life at the stated risk"
        notes += [
            (time, hopeless)
            for time, plan in self.plans
            if not plan.feasible and not (isinstance(plan, Rule) and plan.note)
        ]
        for note in dict.fromkeys(note for _, note in notes):
            times = [format_time(time, self._setup.unit) for time, text in notes if text == note]
            found.append(
                f"{note.rstrip('.')} (in {len(times)} of {len(self.plans)} plans, first at {times[0]})."
            )
        return found

    def new_policy(self) -> Policy:
        """The policy for a new machine, which is the only one if the planner is fixed."""
        self.steering.take_shared(self._when_new(), Views(self._when_new, self._when_new, self._spare_filter))
        assert self.steering.policy
        return self.steering.policy

    def _change_controller(self, name: str, value: Any) -> None:
        self.controller = changed_controller(self.controller, name, value)
        if name == "reference":
            self.mission = self._setup.mission_from(self.controller)
        else:
            self.control = self._setup.control_from(self.controller)

    def _steered(self, planner: PolicyPlanner, now: Present) -> Plan:
        assert self.observer
        estimate = self.observer.filter
        moment = Moment(
            planner,
            float(now.time),
            now.demand,
            now.inputs,
            estimate.system.equations.states,
            *estimate.moments(),
        )
        return self.steering.plan(
            moment, Views(lambda: self._foresight(self.planning, now), self._when_new, self._spare_filter)
        )

    def _new_filter(self, seed: int) -> Filter:
        assert self._setup.model
        return start_estimate(self._setup.scenario.estimator, self._setup.model, stream(seed, "estimator"))

    def _spare_filter(self, unread: bool) -> Filter:
        """A filter that has had no readings, or else a copy of the present one."""
        spare = self._new_filter(0)
        if self.observer and not unread:
            present = named_arrays(self.observer.filter.data, "")
            for name, array in named_arrays(spare.data, "").items():
                array[...] = present[name]
        return spare

    def _at_rest(self, estimate: Filter) -> Cloud:
        memory, plant = [self.control.values[name] for name in self.control.law.updates], self._setup.plant
        resting = dict(zip(plant.equations.inputs, plant.means(plant.equations.inputs), strict=True))
        return Cloud.of(self._setup.as_simulated(estimate.system), self.control, 0.0, memory, resting)

    def _when_new(self) -> Foresight:
        """What is known of any new machine, whatever the seed."""
        estimate = self._new_filter(0)
        origin = self._at_rest(estimate)
        belief = Belief(estimate, {**origin.known, "time": 0.0}, True)
        mission = as_at_first(self.mission)
        return Foresight(self._setup, 0, Forecaster(), origin, belief, mission, None, self.planner, None)

    def _forecasters(self) -> list[Forecaster]:
        return [self.planning, self.asked, *filter(None, [self.forecaster])]

    def _outdate(self, changed_loop: bool) -> None:
        for forecaster in self._forecasters():
            forecaster.outdate(changed_loop)

    def _foresight(self, forecaster: Forecaster, now: Present) -> Foresight:
        assert self.observer
        estimate = self.observer.filter
        origin = Cloud.of(
            self._setup.as_simulated(estimate.system), self.control, now.time, now.memory.tolist(), now.inputs
        )
        belief = Belief(
            estimate, {**origin.known, "time": now.time}, not self.restarts and not self._overruled
        )
        course = self.mission, now.demand, self.planner, self.standing(now.time)
        return Foresight(self._setup, self._seed, forecaster, origin, belief, *course)


def _next(time: float, start: float, every: float) -> float:
    """The first of start, start + every, ... after `time`."""
    return start + (math.floor((time - start) / every) + 1) * every
