"""The advisor of a machine that is maintained. It also says when work is due, and is told what was done.

It goes by the machine's own clock, which counts the running time since the whole plant was new. That clock is `lag`
behind the run's. After a renewal, a successor starts at 0 with a new filter.
"""

import copy
import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hac.advice.advisor import Advisor, Present
from hac.advice.foresight import Foresight
from hac.advice.steering import Rehearse
from hac.aliases import Floats
from hac.maintenance.jobs import PREVENTIVE, Job
from hac.maintenance.overhauls import Overhauls
from hac.maintenance.programme import Unit
from hac.missions.later import later
from hac.model.distributions import as_law
from hac.model.equations import flag_of, hazard_states
from hac.model.system import System
from hac.native.random import stream
from hac.prognosis.forecaster import Forecaster
from hac.prognosis.replacement import cheapest_replacement
from hac.scenarios.setup import Setup

_LOOKS, _FINEST, _GLANCES = 8, 100, 200  # in a life: predictions at least and at most, and looks at a limit
_STORED = ("life", "stops", "began", "foreseen", "next_look", "lasted", "since", "away", "long_run")


class Steward(Advisor):
    def __init__(
        self,
        setup: Setup,
        predict: bool,
        rehearse: Rehearse,
        life: int = 0,
        lag: float = 0.0,
        began: float = 0.0,
    ) -> None:
        """`setup` is by the run's clock, and `life` counts the renewals so far."""
        assert setup.aims
        self.aims, self.programme = setup.aims, setup.aims.programme
        self.life, seed = life, setup.scenario.seed
        self.seed = int(stream(seed, "maintenance", "life", life).integers(2**62)) if life else seed
        self.stops = [(0.0, lag)]
        """Each time at which the machine stood still, with the lag from then on."""
        self.began = began
        """When the present target life began, by the run's clock."""
        self.due = {part: unit.age for part, unit in self.programme.units.items()}
        """When preventive work is to start, by part, or None for the whole plant."""
        self.foreseen = math.inf
        """When the last prediction put the work that is done on condition."""
        self.serviced = dict.fromkeys(self.programme.units, 0.0)
        self.next_look, self.lasted = 0.0 if self.programme.on_condition else math.inf, 0.0
        self.away: dict[str, float] = {}
        """The jobs that spare parts are out for, by name, with when they should end."""
        self.long_run: float | None = None
        """The cost rate of replacing at the best age, as the first prediction of this life had it."""
        self.looking = Forecaster()
        self._stated, self._asked_for, self._options = setup, setup.mission, (predict, rehearse)
        self.setup = copy.copy(setup)
        """The same by the machine's clock."""
        self.setup.planner = self.aims.planner_for(0.0, self.due[None], lag, began)
        self.setup.mission = later(setup.mission, lag, setup.target_of(self.setup.planner) or 0.0, setup.unit)
        super().__init__(self.setup, self.seed, predict, rehearse)

    @property
    def lag(self) -> float:
        return self.stops[-1][1]

    def by_the_run(self, times: Floats | float) -> Floats:
        """Times of the machine's clock by the run's. One at which it stood still counts as the end of the stop."""
        starts, lags = np.array(self.stops).T
        return np.asarray(times + lags[starts.searchsorted(times + self._slack, "right") - 1])

    def expected(self, part: str | None) -> float:
        """When preventive work is due or, on condition, likely to be."""
        return min(self.due[part], self.foreseen if part is None else math.inf)

    @property
    def next_due(self) -> float:
        return min(super().next_due, self.next_look)

    def attend(self, now: Present) -> None:
        if now.time + self._slack >= self.horizon:
            self.since = now.time
        super().attend(now)
        if now.time + self._slack >= self.next_look:
            self._look(now)

    def heed(self, flags: int, time: float) -> None:
        super().heed(flags, time)
        if flags and self.programme.on_condition and self.programme.every is None:
            self.next_look = time

    def announce(self, section: str, name: str, value: Any, time: float) -> None:
        if section == "planner":
            self.aims = replace(self.aims, planner=self.aims.planner.with_changes(**{name: value}))
            if name in ("target_life", "risk"):
                self._aim(time)
                return
        super().announce(section, name, value, time)
        if (section, name) == ("controller", "reference"):
            self._asked_for = self.mission
            self._follow_mission(time)

    def successor(self, time: float, lag: float, failed: bool, plant: System | None = None) -> "Steward":
        """The steward of the plant that a renewal at `time` has left, and that starts at `lag` by the run's clock."""
        began = lag if self._ends_target(lag, failed or not self.aims.outlasts_overhauls) else self.began
        heir = self.of_life(self.life + 1, lag, began, plant)
        heir.lasted = time - self.serviced[None]
        # Predictions keep to the run's timetable, or short lives would have many more than were asked for.
        heir.next_prediction = max(heir.next_prediction, self.next_prediction + self.lag - lag)
        return heir

    def of_life(self, life: int, lag: float, began: float, plant: System | None = None) -> "Steward":
        """A steward for a new plant, which keeps the changes that were announced to the controller and the planner."""
        stated = copy.copy(self._stated)
        stated.scenario = stated.scenario.model_copy(update={"controller": self.controller})
        stated.control, stated.mission, stated.aims = self.control, self._asked_for, self.aims
        stated.plant = plant or stated.plant
        return Steward(stated, *self._options, life, lag, began)

    def snapshot(self) -> dict[str, Any]:
        """What it has besides all that an advisor has, as plain values."""
        aim = {key: getattr(self.planner, key) for key in ("target_life", "risk", "every")}
        by_unit = {key: list(getattr(self, key).values()) for key in ("due", "serviced")}
        return (
            {key: copy.copy(getattr(self, key)) for key in _STORED}
            | by_unit
            | {"aim": aim, "audit": self.looking.snapshot()}
        )

    def restore(self, saved: Mapping[str, Any]) -> None:
        vars(self).update({key: copy.copy(saved[key]) for key in _STORED})
        self.due, self.serviced = (
            dict(zip(self.due, saved[key], strict=True)) for key in ("due", "serviced")
        )
        self.planner = self.planner.with_changes(**saved["aim"])
        self.looking.restore(saved["audit"])
        self._follow_mission(self.stops[-1][0])

    def stood_still(self, time: float, length: float) -> None:
        self.stops.append((time, self.lag + length))
        self._follow_mission(time)

    def taken_out(self, job: Job, time: float) -> None:
        """Take in that work has begun on a spare. If that is preventive, its flag says nothing of its hazards."""
        self.away[job.name] = time + job.downtime
        self._replan_for(job, time)
        if self.observer and job.part and job.kind == PREVENTIVE:
            estimate = self.observer.filter
            eq = estimate.system.equations
            self._tell_filter(
                {name: 1.0 for mode in eq.hazards for name in hazard_states(mode) if name in job.shares}
            )
            if flag_of(job.part) in eq.flags:
                estimate.reset(eq.states.index(flag_of(job.part)), as_law(0.0))

    def restored(self, job: Job, time: float, failed: bool) -> None:
        """Take in work that has just ended, and that left the plant short of new. `failed` if it ends a failure."""
        unit = self.programme.units[job.part]
        self.away.pop(job.name, None)
        self._tell_filter(job.shares)
        if rejuvenated := unit.starts_anew_after(job):
            self.lasted, self.serviced[job.part] = time - self.serviced[job.part], time
            self.due[job.part], self.foreseen = self.setup.on_grid(time + unit.age), math.inf
            self.long_run = None
        if self.programme.on_condition and self.programme.every is None:
            self.next_look = time
        ends_life = failed or (job.part is None and not self.aims.outlasts_overhauls)
        if anew := self._ends_target(time + self.lag, rejuvenated and ends_life):
            self.began = time + self.lag
        self.since = time
        self._outdate(changed_loop=False)
        self._replan_for(job, time)
        if anew or self.aims.by_spell:
            self._aim(time)

    @property
    def _slack(self) -> float:
        return 1e-6 * self.setup.dt

    def _replan_for(self, job: Job, time: float) -> None:
        """A scheduled overhaul is no news, and a plan before its time would find the risk until then spent."""
        if job.kind != PREVENTIVE or self.programme.on_condition:
            self.replan(time)

    def _ends_target(self, now: float, broken: bool) -> bool:
        return broken or now + self._slack >= self.began + (self.aims.span or math.inf)

    def _aim(self, time: float) -> None:
        """Point the planner at its next goal, with its whole risk. Once the target is past, the plan stays."""
        if self._ends_target(time + self.lag, False):
            return
        aimed = self.aims.planner_for(time, self.due[None], self.lag, self.began)
        if (aimed.target_life, aimed.risk) != (self.planner.target_life, self.planner.risk):
            self.planner = aimed
            super().announce("planner", "risk", aimed.risk, time)

    def _follow_mission(self, time: float) -> None:
        self.mission = later(self._asked_for, self.lag, (self.target or time) - time, self.setup.unit)

    def _tell_filter(self, shares: Mapping[str, float]) -> None:
        if self.observer is None or self.setup.model is None:
            return
        estimate, model = self.observer.filter, self.setup.model
        states = estimate.system.equations.states
        for name, share in shares.items():
            if name in states:
                estimate.restore(states.index(name), share)
            elif name in model.equations.parameters and estimate.system.values[name] != model.values[name]:
                estimate.set_parameter(name, float(model.means([name])[0]))

    def _foresight(self, forecaster: Forecaster, now: Present) -> Foresight:
        view, units = super()._foresight(forecaster, now), self.programme.units
        due = {part: self.due[part] if unit.age < math.inf else math.inf for part, unit in units.items()}
        away = {job: self.away[job.name] for job in self.programme.jobs if job.name in self.away}
        known = (away or min(due.values()) < math.inf) and not self.aims.by_spell
        overhauls = Overhauls(units, now.time, due, away) if known else None
        serviced = float(np.mean([self.serviced[part] for part in self.programme.settings.parts or [None]]))
        return replace(view, origin=replace(view.origin, serviced=serviced), overhauls=overhauls)

    def _forecasters(self) -> list[Forecaster]:
        return [*super()._forecasters(), self.looking]

    def _look(self, now: Present) -> None:
        """Judge the condition, and set the time of the next look."""
        assert self.observer
        setup, every, time = self.setup, self.programme.every, now.time
        if not self.observer.filter.ready:
            wait = 0.0
        elif any(unit.limits for unit in self.programme.units.values()):
            estimate = self.observer.filter
            means = dict(zip(estimate.system.equations.states, estimate.moments()[0].tolist(), strict=True))
            for part, unit in self.programme.units.items():
                reached = any(sign * (means[name] - limit) >= 0 for name, limit, sign in unit.limits)
                self.due[part] = min(self.due[part], time) if reached else math.inf
            wait = max(time - max(self.serviced.values()), self.lasted) / _GLANCES
        else:
            wait = self._weigh_costs(now, self.programme.units[None])
        after = time + wait if every is None else (math.floor((time + self._slack) / every) + 1) * every
        self.next_look = setup.on_grid(max(after, time + setup.dt), setup.reading_period)
        if self.foreseen < self.next_look:
            self.due[None] = max(math.floor(self.foreseen / setup.dt) * setup.dt, time)
        elif not self.programme.units[None].limits:
            self.due[None] = math.inf

    def _weigh_costs(self, now: Present, unit: Unit) -> float:
        """Find the cheapest time for the work, and return how long that can stand without another look."""
        assert unit.preventive
        prediction = self._foresight(self.looking, now).predict(self.plan, self.horizon)
        jobs, age = (unit.preventive, unit.corrective), now.time - self.serviced[None]
        costs = [job.cost + self._cost_of_stop * job.downtime for job in jobs]
        best = cheapest_replacement(
            prediction, costs, [job.downtime for job in jobs], age, None, self.long_run
        )
        self.long_run = self.long_run or (best.cost_rate if math.isfinite(best.cost_rate) else None)
        wait = best.wait if best.wait < (prediction.horizon - now.time) * (1 - 1e-6) else math.inf
        self.foreseen = now.time + wait
        left = min(wait, float(prediction.quantile(0.5)) - now.time, (prediction.horizon - now.time) / 3)
        return max(min(left / 2, (age + left) / _LOOKS), (age + left) / _FINEST)

    @functools.cached_property
    def _cost_of_stop(self) -> float:
        """For each unit of time."""
        settings, setup = self.programme.settings, self._stated
        if settings.full_output is not None or not settings.price or not setup.control.law.follows:
            return settings.price * (settings.full_output or 1.0)
        typical = self._asked_for.realise(setup.duration, setup.unit, np.random.default_rng(0))
        return settings.price * typical.amount(setup.duration) / setup.duration
