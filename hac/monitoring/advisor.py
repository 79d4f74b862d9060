"""The `Advisor` for a machine that may run for ever, and whose mission shows only in its log."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.estimators.base import BROKEN
from hac.missions.base import Constant, Mission
from hac.missions.schedule import Schedule
from hac.model.distributions import Distribution
from hac.monitoring.control import recover
from hac.native.random import stream
from hac.planners.base import NoPlanner, Plan
from hac.prognosis.forecaster import Forecaster, worst
from hac.simulation.advisor import Advisor, Present
from hac.simulation.events import Change, Draws, timeline
from hac.simulation.scenario import Event
from hac.simulation.sensor_log import demand_names
from hac.simulation.setup import Setup

_MOST_ADVICE, _MOST_KEPT = 2000, 300
_MANY_RESTARTS = 6
_ANNOUNCED = ("controller", "estimator", "planner")


class LogAdvisor(Advisor):
    """Looks ahead in bounded memory. It is told only of the events that an operator would know of."""

    def __init__(self, setup: Setup) -> None:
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
        super().__init__(setup, setup.scenario.seed)

    @property
    def reach(self) -> float:
        """The scenario's own horizon."""
        return super().horizon

    @property
    def horizon(self) -> float:
        """Past the scenario's duration or horizon, it looks as far ahead as it did at the start."""
        within = self.time <= self._setup.on_grid(self._setup.duration) and self.time < self.reach
        return self.reach if within else self.time + self.reach

    @property
    def next_change(self) -> float:
        if self.done == len(self.changes):
            return math.inf
        time = self.changes[self.done].time
        return self._setup.on_grid(time) if self._setup.plant.equations.discrete else time

    @property
    def advice_columns(self) -> list[str]:
        lives = ("horizon", "eol_p05", "eol_p50", "eol_p95", "unplanned_p50")
        return ["time", *self._setup.signals[2], *demand_names(self._setup), *lives]

    @property
    def is_random(self) -> bool:
        """Whether the scenario cannot say what the mission asks for now."""
        return type(self.mission)._forecast is not Mission._forecast

    def move_to(self, time: float) -> None:
        """Take in the changes that are due by this time."""
        self.time = time
        while self.next_change <= time + 1e-6 * self._setup.dt:
            change = self.changes[self.done]
            self.announce(change.section, change.name, change.value, time)
            self.done, self._course = self.done + 1, None

    def demand(self, held: Any) -> Any:
        """What the mission asks for now, given the latest value of each signal."""
        channels = len(self._setup.signals[2])
        followed, logged = held[len(held) - 2 * channels :].reshape(2, channels)
        stated = (
            self._stated().on([0.0 if self.is_random else self.time + 1e-6 * self._setup.dt]).values[0, 0]
        )
        if self.is_random:
            stated = np.where(np.isnan(followed), stated, followed - self.plan.at(self.time))
        elif not isinstance(self.mission, Constant):
            return stated
        return np.where(np.isnan(logged), stated, logged)

    def advised(self, demand: Any) -> Any:
        """The reference to follow now."""
        now = self.time + 1e-6 * self._setup.dt
        asked = Schedule.constant(demand)
        return self.planner._apply(
            self.plan, asked, now, now + self._setup.dt, self._standing(self.time)
        ).values[0, 0]

    def _stated(self) -> Schedule:
        """The mission as far as the scenario tells it."""
        if self._known is None or self._known[0] is not self.mission or self.horizon > self._known[1]:
            until = self._setup.dt if self.is_random else self.horizon + (self.horizon - self.reach)
            realised = self.mission._realise(until, self._setup.unit, stream(self._seed, "present demand"))
            self._known = self.mission, math.inf if self.is_random else until, realised
        return self._known[2]

    def _set_course(self, start: float, end: float, standing: Any, demand: Any) -> None:
        """Keep the reference that is in force, from which a limit on its rate starts."""
        self._course = {"start": start, "end": end, "standing": standing, "demand": demand}
        if not isinstance(self.planner, NoPlanner):
            told = not (self.is_random or isinstance(self.mission, Constant))
            self._followed = None if standing is None else Schedule.constant(standing)
            self.reference(self._stated() if told else Schedule.constant(demand), start, end)

    def present(self, held: Any) -> Present:
        """What the log says of the machine now. A logged demand takes the place of a constant one."""
        inputs, sensors, channels = self._setup.signals
        demand = self.demand(held)
        if isinstance(self.mission, Constant):
            self.mission = Constant(value=tuple(demand.tolist()))
        acting, readings = (
            {name: value for name, value in zip(names, values.tolist(), strict=False) if math.isfinite(value)}
            for names, values in ((inputs, held), (sensors, held[len(inputs) :]))
        )
        followed = held[len(inputs) + len(sensors) :][: len(channels)]
        reference = np.where(np.isnan(followed), self.advised(demand), followed)
        memory = np.zeros(len(self.control.law.updates))
        if self.forecaster:
            memory = recover(self.control, self.time, reference, readings, acting)
        return Present(self.time, demand, acting, memory)

    def look_ahead(self, held: Any) -> bool:
        """Plan and predict if either is due, and say whether there is new advice."""
        if self._course and self.time + 1e-6 * self._setup.dt < self.next_due:
            return False
        now, plan, standing = self.present(held), self.plan, self._standing(self.time)
        self.attend(now)
        self._set_course(
            self.time, self.horizon, None if standing is None else standing.tolist(), now.demand.tolist()
        )
        if not self.predictions and self.plan is plan:
            return False
        lives = [math.nan] * 5
        if self.predictions:
            planned, unplanned = self.predictions.pop(), self.unplanned.pop()
            lives = [planned.horizon, *planned.quantile([0.05, 0.5, 0.95]), unplanned.quantile(0.5)]
        self.latest = np.array([self.time, *self.advised(now.demand), *now.demand, *lives]).tolist()
        if self.advice_count % self.advice_stride == 0:
            self.advice.append(self.latest)
        if len(self.advice) == _MOST_ADVICE:
            self.advice, self.advice_stride = self.advice[::2], 2 * self.advice_stride
        self.advice_count += 1
        del self.plans[:-_MOST_KEPT]
        return True

    def warnings(self) -> list[str]:
        restless = (
            "The supervisor has restarted the filter again and again. The model or a logged input is wrong, "
            "and the predicted life may be too."
        )
        return super().warnings() + [restless] * (len(self.restarts) >= _MANY_RESTARTS)

    def heed(self, flags: int, time: float) -> None:
        if flags & BROKEN:
            raise InputError(
                f"the estimate stopped being a number at the time {time:.12g} {self._setup.unit}. Look for a wild "
                "input in the rows just before. Or shorten estimator.dt, or give the model's states limits."
            )
        super().heed(flags, time)
        del self.alarms[1:-_MOST_KEPT], self.restarts[1:-_MOST_KEPT]

    def _asking(self, timetabled: Forecaster) -> Forecaster:
        """An answer depends on the log alone, not on what was asked before."""
        asked, self._asked = self._asked, copy.copy(timetabled)
        self._asked.worst = worst([timetabled.worst, asked.worst if self._asked_at == self.time else None])
        self._asked_at = self.time
        return self._asked

    def _audited(self) -> dict[str, Forecaster]:
        return {"plans": self._planning} | ({"predictions": self.forecaster} if self.forecaster else {})

    def snapshot(self) -> dict[str, Any]:
        """All that changes, as plain values by name."""
        return {name: getattr(self, name) for name in _PLAIN} | {
            "advice": [dict(zip(self.advice_columns, row, strict=True)) for row in self.advice],
            "latest": dict(zip(self.advice_columns, self.latest, strict=False)),
            "course": self._course,
            "audits": {name: forecaster.snapshot() for name, forecaster in self._audited().items()},
            "plans": [
                {"time": time, "offsets": plan.offsets.tolist(), "times": plan.times.tolist()}
                | {"feasible": bool(plan.feasible), "note": plan.note}
                for time, plan in self.plans
            ],
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Go on from a snapshot. The filter's arrays must be put back afterwards, as events change them."""
        self.move_to(saved["time"])
        for name in _PLAIN:
            setattr(self, name, saved[name])
        *self.advice, self.latest = (
            [row.get(name, math.nan) for name in self.advice_columns] if row else []
            for row in (*saved["advice"], saved["latest"])
        )
        self.plans = [
            (plan["time"], Plan(plan["offsets"], plan["times"], plan["feasible"], plan["note"]))
            for plan in saved["plans"]
        ]
        self.plan = self.plans[-1][1] if self.plans else Plan()
        for name, forecaster in self._audited().items():
            forecaster.restore(saved.get("audits", {}).get(name, {}))
        if saved["course"]:
            self._set_course(*(saved["course"][key] for key in ("start", "end", "standing", "demand")))


_PLAIN = (
    "time",
    "spent",
    "restarts",
    "alarms",
    "next_plan",
    "next_prediction",
    "advice_count",
    "advice_stride",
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
    return timeline(Setup(setup.scenario._with(events=tuple(events))), Draws(0)), unknowable
