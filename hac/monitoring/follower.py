"""Keeping an `Advisor` in step with a machine that may run for ever, and whose mission shows only in its log."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hac.advice.advisor import Advisor, Present
from hac.aliases import Floats
from hac.controllers.bumpless import recover
from hac.errors import InputError
from hac.estimators.base import BROKEN
from hac.logs.writer import demand_names
from hac.missions.base import Constant, Mission
from hac.missions.schedule import Schedule
from hac.model.distributions import Distribution
from hac.native.random import stream
from hac.planners.base import NoPlanner, Plan
from hac.policies.planner import Rule
from hac.prognosis.forecaster import Forecaster, worst
from hac.prognosis.prediction import Prediction
from hac.scenarios.events import Change, Draws, timeline
from hac.scenarios.scenario import Event
from hac.scenarios.setup import Setup
from hac.simulation.rehearsal import rehearsals_for

_MOST_ADVICE, _MOST_KEPT = 2000, 300
_MANY_RESTARTS = 6
_ANNOUNCED = ("controller", "estimator", "planner")


class Follower:
    """Tells an advisor what the log shows and an operator would know, and keeps its advice in bounded memory."""

    def __init__(self, setup: Setup, advisor: Advisor | None = None) -> None:
        if setup.model is None:
            raise InputError('a log needs an estimator to read it, but estimator.kind is "none"')
        self.time = 0.0
        self.advice: list[list[float]] = []
        """One row of `advice_columns` for each plan or prediction, thinned when there are many."""
        self.latest: list[float] = []
        self.advice_count, self.advice_stride = 0, 1
        self.changes, self.unknowable = announced(setup)
        self.done, self._asked_at = 0, math.nan
        self._course: dict[str, Any] | None = None
        """What the reference in force was made from; None when it must be made anew."""
        self._known: tuple[Mission, float, Schedule] | None = None
        self._setup, self.advisor = (
            setup,
            advisor or Advisor(setup, setup.scenario.seed, True, rehearsals_for),
        )

    @property
    def lag(self) -> float:
        """How far its `time` is behind the log's, by which the events and the advice go."""
        return 0.0

    @property
    def next_due(self) -> float:
        return self.advisor.next_due

    @property
    def next_change(self) -> float:
        if self.done == len(self.changes):
            return math.inf
        time = self.changes[self.done].time - self.lag
        return self._setup.on_grid(time) if self._setup.plant.equations.discrete else time

    @property
    def advice_columns(self) -> list[str]:
        lives = ("horizon", "eol_p05", "eol_p50", "eol_p95", "unplanned_p50")
        return [
            "time",
            *self._setup.signals[2],
            *demand_names(self._setup),
            *self._setup.control.law.decided,
            *lives,
            *self._more_advice(),
        ]

    @property
    def is_random(self) -> bool:
        """Whether the scenario cannot say what the mission asks for now."""
        return type(self.advisor.mission).forecast is not Mission.forecast

    @property
    def _is_told(self) -> bool:
        """Whether the scenario has the whole mission, so that the log's demand is not needed."""
        return not (self.is_random or isinstance(self.advisor.mission, Constant))

    def move_to(self, time: float) -> None:
        """Take in the changes that are due by this time."""
        self.time = time
        while self.next_change <= time + 1e-6 * self._setup.dt:
            change = self.changes[self.done]
            self.advisor.announce(change.section, change.name, change.value, time)
            self.done, self._course = self.done + 1, None
        # Past the scenario's duration or horizon, it looks as far ahead as it did at the start.
        within = time <= self._setup.on_grid(self._setup.duration) and time < self.advisor.reach
        self.advisor.since = 0.0 if within else time

    def demand(self, held: Floats) -> Floats:
        """What the mission asks for now, given the latest value of each signal."""
        channels = len(self._setup.signals[2])
        followed, logged = held[len(held) - 2 * channels :].reshape(2, channels)
        stated = (
            self._stated().on([0.0 if self.is_random else self.time + 1e-6 * self._setup.dt]).values[0, 0]
        )
        if self.is_random:
            stated = np.where(np.isnan(followed), stated, followed - self.advisor.plan.at(self.time))
        elif not isinstance(self.advisor.mission, Constant):
            return stated
        return np.where(np.isnan(logged), stated, logged)

    def advised(self, demand: Floats) -> Floats:
        """The reference to follow now."""
        return self._channels(demand)[: len(demand)]

    def decided(self, demand: Floats) -> dict[str, float]:
        """The value that each of the other decisions should have now."""
        return dict(
            zip(self._setup.control.law.decided, self._channels(demand)[len(demand) :].tolist(), strict=True)
        )

    def _channels(self, demand: Floats) -> Floats:
        advisor, now, asked = self.advisor, self.time + 1e-6 * self._setup.dt, Schedule.constant(demand)
        if isinstance(advisor.plan, Rule) and self._is_told and advisor.followed:
            return np.asarray(advisor.followed.on([now]).values[0, 0])  # it also heeds weights and ramps
        stretch = now, now + self._setup.dt, advisor.standing(self.time)
        return advisor.planner.reference_under(advisor.plan, asked, *stretch).values[0, 0]

    def _stated(self) -> Schedule:
        """The mission as far as the scenario tells it."""
        advisor = self.advisor
        if self._known is None or self._known[0] is not advisor.mission or advisor.horizon > self._known[1]:
            until = self._setup.dt if self.is_random else advisor.horizon + (advisor.horizon - advisor.reach)
            rng = stream(self._setup.scenario.seed, "present demand")
            realised = advisor.mission.realise(until, self._setup.unit, rng)
            self._known = advisor.mission, math.inf if self.is_random else until, realised
        return self._known[2]

    def _set_course(
        self, start: float, end: float, standing: list[float] | None, demand: list[float]
    ) -> None:
        """Keep the reference that is in force, from which a limit on its rate starts."""
        advisor = self.advisor
        self._course = {"start": start, "end": end, "standing": standing, "demand": demand}
        if not isinstance(advisor.planner, NoPlanner):
            advisor.followed = None if standing is None else Schedule.constant(standing)
            advisor.reference(self._stated() if self._is_told else Schedule.constant(demand), start, end)

    def present(self, held: Floats) -> Present:
        """What the log says of the machine now. A logged demand takes the place of a constant one."""
        advisor = self.advisor
        inputs, sensors, channels = self._setup.signals
        demand = self.demand(held)
        if isinstance(advisor.mission, Constant):
            advisor.mission = Constant(value=tuple(demand.tolist()))
        acting, readings = (
            {name: value for name, value in zip(names, values.tolist(), strict=False) if math.isfinite(value)}
            for names, values in ((inputs, held), (sensors, held[len(inputs) :]))
        )
        followed = held[len(inputs) + len(sensors) :][: len(channels)]
        reference = np.where(np.isnan(followed), self.advised(demand), followed)
        reference = np.append(reference, list(self.decided(demand).values()))
        memory = np.zeros(len(advisor.control.law.updates))
        if advisor.forecaster:
            memory = recover(advisor.control, self.time, reference, readings, acting, self._means())
        return Present(self.time, demand, acting, memory)

    def _means(self) -> dict[str, float]:
        """The estimate, if the controller reads it."""
        estimate = self.advisor.observer and self.advisor.observer.filter
        if not (estimate and estimate.ready and self.advisor.control.law.estimates):
            return {}
        states = estimate.system.equations.states
        return dict(zip(states, np.clip(estimate.moments()[0], *estimate.system.limits(states)), strict=True))

    def look_ahead(self, held: Floats) -> bool:
        """Plan and predict if either is due, and say whether there is new advice."""
        advisor = self.advisor
        if self._course and self.time + 1e-6 * self._setup.dt < advisor.next_due:
            return False
        now, plan, standing = self.present(held), advisor.plan, advisor.standing(self.time)
        advisor.attend(now)
        self._set_course(
            self.time, advisor.horizon, None if standing is None else standing.tolist(), now.demand.tolist()
        )
        if not advisor.predictions and advisor.plan is plan:
            return False
        self.note_advice(now.demand)
        return True

    def note_advice(self, demand: Floats) -> None:
        advisor, lives = self.advisor, [math.nan] * 5
        if advisor.predictions:
            planned, unplanned = advisor.predictions.pop(), advisor.unplanned.pop()
            lives = [planned.horizon, *planned.quantile([0.05, 0.5, 0.95]), unplanned.quantile(0.5)]
        advice = [*self.advised(demand), *demand, *self.decided(demand).values()]
        self.latest = np.array(
            [self.time + self.lag, *advice, *np.add(lives, self.lag), *self._more_advice().values()]
        ).tolist()
        if self.advice_count % self.advice_stride == 0:
            self.advice.append(self.latest)
        if len(self.advice) == _MOST_ADVICE:
            self.advice, self.advice_stride = self.advice[::2], 2 * self.advice_stride
        self.advice_count += 1
        del advisor.plans[:-_MOST_KEPT]

    def _more_advice(self) -> dict[str, float]:
        return {}

    def warnings(self) -> list[str]:
        restless = (
            "The supervisor has restarted the filter again and again. The model or a logged input is wrong, "
            "and the predicted life may be too."
        )
        return self.advisor.warnings() + [restless] * (len(self.advisor.restarts) >= _MANY_RESTARTS)

    def heed(self, flags: int, time: float) -> None:
        if flags & BROKEN:
            raise InputError(
                f"the estimate stopped being a number at the time {time:.12g} {self._setup.unit}. Look for a wild "
                "input in the rows just before. Or shorten estimator.dt, or give the model's states limits."
            )
        self.advisor.heed(flags, time)
        del self.advisor.alarms[1:-_MOST_KEPT], self.advisor.restarts[1:-_MOST_KEPT]

    def predict(
        self, now: Present, plan: Plan, at: ArrayLike = (), totals: tuple[str, ...] = ()
    ) -> Prediction:
        """An answer depends on the log alone, not on what was asked before."""
        advisor = self.advisor
        if advisor.forecaster:
            before = advisor.asked.worst if self._asked_at == self.time else None
            advisor.asked, self._asked_at = copy.copy(advisor.forecaster), self.time
            advisor.asked.worst = worst([advisor.asked.worst, before])
        return advisor.predict(now, plan, at, totals)

    def _plain(self) -> list[tuple[object, str]]:
        """The attributes that are stored as they are, each with its owner."""
        names = "spent", "restarts", "alarms", "next_plan", "next_prediction"
        own = [(self, name) for name in ("time", "advice_count", "advice_stride")]
        return [*own, *((self.advisor, name) for name in names)]

    def _audited(self) -> dict[str, Forecaster]:
        found = {"plans": self.advisor.planning, "predictions": self.advisor.forecaster}
        return {name: forecaster for name, forecaster in found.items() if forecaster}

    def snapshot(self) -> dict[str, Any]:
        """All that changes, as plain values by name."""
        return {name: getattr(owner, name) for owner, name in self._plain()} | {
            "advice": [dict(zip(self.advice_columns, row, strict=True)) for row in self.advice],
            "latest": dict(zip(self.advice_columns, self.latest, strict=False)),
            "course": self._course,
            "audits": {name: forecaster.snapshot() for name, forecaster in self._audited().items()},
            "plans": [{"time": time} | _stored(plan) for time, plan in self.advisor.plans],
            "plan": _stored(plan := self.advisor.plan),
            "rule": isinstance(plan, Rule) and [plan.states.tolist(), int(plan.price), int(plan.level)],
            "steering": self.advisor.steering.snapshot(),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on from a snapshot. The filter's arrays must be put back afterwards, as events change them."""
        advisor = self.advisor
        self.move_to(saved["time"])
        for owner, name in self._plain():
            setattr(owner, name, saved[name])
        *self.advice, self.latest = (
            [row.get(name, math.nan) for name in self.advice_columns] if row else []
            for row in (*saved["advice"], saved["latest"])
        )
        advisor.plans = [(plan["time"], _restored(plan)) for plan in saved["plans"]]
        last = advisor.plans[-1][1] if advisor.plans else Plan()
        advisor.plan = _restored(saved["plan"]) if "plan" in saved else last
        if "steering" in saved:
            advisor.steering.restore(saved["steering"])
        if saved.get("rule") and (policy := advisor.steering.policy):
            states, price, level = saved["rule"]
            rule = {"tables": policy.tables, "states": np.array(states), "price": price, "level": level}
            advisor.plan = Rule(**vars(advisor.plan), cuts=policy.cuts, **rule)
        for name, forecaster in self._audited().items():
            forecaster.restore(saved.get("audits", {}).get(name, {}))
        if saved["course"]:
            self._set_course(*(saved["course"][key] for key in ("start", "end", "standing", "demand")))


def _stored(plan: Plan) -> dict[str, Any]:
    decisions = {name: values.tolist() for name, values in plan.decisions.items()}
    rows = {"offsets": plan.offsets.tolist(), "times": plan.times.tolist(), "decisions": decisions}
    return rows | {"feasible": bool(plan.feasible), "note": plan.note}


def _restored(saved: Mapping[str, Any]) -> Plan:
    return Plan(
        saved["offsets"], saved["times"], saved["feasible"], saved["note"], saved.get("decisions", {})
    )


def announced(setup: Setup) -> tuple[list[Change], list[str]]:
    """The changes that an operator would know of, and the keys of those that are left to chance.

    Events in the plant and its sensors are what a monitor is there to find out, so it never sees them.
    """
    events, unknowable = [], []
    for event in setup.scenario.events:
        known = {}
        for key, value in event.set.items():
            section = key.partition(".")[0]
            drawn = isinstance(value, Distribution) or (isinstance(value, Mapping) and "kind" not in value)
            if section in _ANNOUNCED and (
                isinstance(event.at, Mapping) or (drawn and section != "estimator")
            ):
                unknowable.append(key)
            elif section in _ANNOUNCED:
                known[key] = value
        events += [Event(at=event.at, set=known)] if known else []
    return timeline(Setup(setup.scenario.with_changes(events=tuple(events))), Draws(0)), unknowable
