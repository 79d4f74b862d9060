"""A maintained plant through many lives.

While it runs, a `Spell` does all that a single life does. When it has to stand still, the run's clock jumps to the end
of the work. After a renewal, the next spell starts with a plant and a filter that are new.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from hac.advice.steward import Steward
from hac.aliases import Floats
from hac.errors import InputError
from hac.maintenance.account import Account, Visit
from hac.maintenance.jobs import PREVENTIVE, Job
from hac.missions.schedule import Schedule
from hac.model.equations import flag_of, names_in
from hac.model.system import System
from hac.model.units import format_time
from hac.native.random import stream
from hac.scenarios.events import Change, Draws, draw_plant, timeline
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.simulation.chronicle import Chronicle
from hac.simulation.rehearsal import rehearsals_for
from hac.simulation.result import Result
from hac.simulation.rig import Log
from hac.simulation.spell import Spell
from hac.simulation.trajectory import demand_at

_MOST_JOBS, _MOST_IN_A_ROW, _TELLING = 100_000, 25, 3


class Service:
    """A run in progress, used as a `Life` is. Each row for the `log` ends with whether each job was under way."""

    def __init__(
        self, scenario: Scenario, seed: int | None = None, detail: bool = True, log: Log | None = None
    ) -> None:
        self.scenario = scenario if seed is None else scenario.with_changes(seed=seed)
        self.setup = setup = Setup(self.scenario)
        assert setup.aims
        self._programme, self._detail, self._log = setup.aims.programme, detail, log
        self._draws = Draws(self.scenario.seed)
        self._changes, self._end = timeline(setup, self._draws), setup.on_grid(setup.duration)
        self._course = _course(setup, self._changes, self._end)
        self._chronicle = Chronicle(setup, detail)
        self.time = 0.0
        self._visits: list[Visit] = []
        self._under_way: dict[Job, float] = {}
        """Each job with its end."""
        self._failed = False
        """Whether the work under way follows a failure of the plant."""
        self._owed, self._downtime = dict.fromkeys(self._programme.jobs, 0.0), 0.0
        self._failures: list[tuple[float, str]] = []
        self._verdicts: list[bool] = []
        """For each target life that has been decided, whether it was met."""
        self._judged = -math.inf
        self._totals_at_target: dict[str, float] | None = None
        self._in_a_row = dict.fromkeys(self._programme.units, (0, -math.inf))
        self._repairs = dict.fromkeys(self._programme.units, 0)
        self._begin(
            Steward(setup, detail, rehearsals_for), draw_plant(setup.plant, self._draws), self._changes
        )
        self.target = self.spell.steward.aims.span

    def advance(self, until: float = math.inf, progress: Callable[[float], None] | None = None) -> None:
        """Run until that time or the end. `progress` is told the share of the duration done."""
        until = min(self.setup.on_grid(until), self._end)
        self._start_work()
        while self.time < until:
            marks = [until, *self._under_way.values(), self._first_target or math.inf]
            stop = min(mark for mark in marks if mark > self.time)
            if self.stopped:
                self._downtime, self.time = self._downtime + stop - self.time, stop
            else:
                self._run_to(stop, progress)
            self._start_work()
            if self.time >= (self._first_target or math.inf):
                self._totals_at_target = self._chronicle.totals(self.spell)

    @property
    def stopped(self) -> bool:
        return self.spell.paused

    def demand(self, times: Floats) -> Floats:
        """What the mission asked for from each of these times on, by channel."""
        return demand_at([(0.0, self._course)], times + 1e-6 * self.setup.dt)

    def result(self) -> Result:
        chronicle = self._chronicle.including(self.spell, self.time)
        when, mode = self._failures[0] if self._failures else (None, None)
        totals, done = chronicle.totals(), [c for c in self._changes if c.time <= self.time + self._slack]
        result = chronicle.result()
        return replace(
            result,
            warnings=(*result.warnings, *self._unreached_limits()),
            scenario=self.scenario,
            time=self.time,
            end_of_life=when,
            failure=mode,
            target_life=self.target,
            totals_at_target=self._totals_at_target or totals,
            drawn=dict(self._draws.values),
            events=tuple((change.time, f"{change.section}.{change.name}") for change in done),
            maintenance=self._account(totals, chronicle.delivered),
        )

    @property
    def _slack(self) -> float:
        return 1e-6 * self.setup.dt

    @property
    def _first_target(self) -> float | None:
        """When to note the totals, if that is still to be done."""
        return self.setup.on_grid(self.target) if self.target and self._totals_at_target is None else None

    def _account(self, totals: dict[str, float], delivered: float) -> Account:
        settings, time = self._programme.settings, self.time
        if settings.output is not None and settings.full_output is not None:
            full, delivered = settings.full_output * time, totals[settings.output]
        elif self.setup.control.law.follows:
            full = self._course.amount(time)
        else:
            full, delivered = time, time - self._downtime
        lost = full - delivered if abs(full - delivered) > 1e-9 * full else 0.0
        met = sum(self._verdicts)
        return Account(
            time=time,
            time_unit=self.setup.unit,
            downtime=self._downtime,
            lost_output=lost / full if full else 0.0,
            output_cost=settings.price * lost,
            failures=len(self._failures),
            targets_met=met,
            targets_missed=len(self._verdicts) - met,
            work=tuple(self._visits),
        )

    def _unreached_limits(self) -> Iterator[str]:
        for part, unit in self._programme.units.items():
            kinds = [visit.kind for visit in self._visits if visit.part == part]
            if unit.limits and len(kinds) >= _TELLING and PREVENTIVE not in kinds:
                yield (
                    f"{'The plant' if part is None else f'The part {part}'} failed {len(kinds)} times, and its "
                    "estimate never reached maintenance.limit. Check the limit's side and its unit."
                )

    def _begin(self, steward: Steward, plant: System, changes: list[Change]) -> None:
        def log(rows: Floats) -> None:
            assert self._log
            busy = np.tile([job in self._under_way for job in self._programme.jobs], (len(rows), 1))
            self._log(np.column_stack([rows[:, 0] + steward.lag, rows[:, 1:], busy]))

        logged = log if self._log else None
        self.spell = Spell(steward, plant, self._course, changes, self._detail, logged)

    def _run_to(self, stop: float, progress: Callable[[float], None] | None) -> None:
        spell, lag = self.spell, self.spell.steward.lag
        tell = progress and (lambda _: progress((spell.rig.time + lag) / self._end))
        spell.run_until(stop - lag, bool(self._under_way), tell)
        self.time = self.setup.on_grid(spell.rig.time + lag)

    def _start_work(self) -> None:
        """Begin and end jobs until nothing more is to be done at this time. At the end, only failures count."""
        while True:
            self._judge_target()
            spell, last = self.spell, self.time >= self._end
            over = [job for job, end in self._under_way.items() if end <= self.time]
            called_for = spell.failure or spell.part_lost or (not last and (over or self._due()))
            if called_for and not spell.paused:
                spell.pause()
                if spell.failure:
                    self._failures.append((self.time, spell.failure))
                    self._failed = True
                self._repair(spell.failure)
            elif not over:
                return
            if last:
                return
            for job in over:
                self._finish(job)
            if spell is self.spell:
                for job in self._due():
                    self._start(job, None)
                self._go_on_if_able()

    def _judge_target(self) -> None:
        """A target past the end of the run could only be missed, so it is not counted."""
        steward = self.spell.steward
        goal = steward.began + (steward.aims.span or math.inf) - self._slack
        if goal > self._end or self._judged == steward.began:
            return
        if self.time >= goal or (self.spell.failure and not self.stopped):
            self._verdicts.append(self.time >= goal)
            self._judged = steward.began

    def _due(self) -> list[Job]:
        """A spare part is taken out only while no other work is under way."""
        steward, now, programme = self.spell.steward, self.spell.rig.time + self._slack, self._programme
        due = [
            job
            for part, time in sorted(steward.due.items(), key=lambda item: item[1])
            if now >= time and (job := programme.units[part].preventive) and not self._in_hand(part)
        ]
        stopping = [job for job in due if job.stops]
        return stopping or ([] if self._under_way else due[:1])

    def _in_hand(self, part: str | None) -> bool:
        return any(job.part in (part, None) for job in self._under_way)

    def _repair(self, mode: str | None) -> None:
        """Start on each spare part that has failed, and on the plant's own failure unless those repairs will end it."""
        programme, eq = self._programme, self.setup.plant.equations
        values = self.spell.rig.values() if programme.spares else {}
        for part in programme.spares:
            if values[flag_of(part)] < 0.5 and not self._in_hand(part):
                self._start(programme.units[part].corrective, mode)
        if mode is None:
            return
        awaited = {flag_of(job.part) for job in self._under_way if job.part} & names_in([eq.failures[mode]])
        job = programme.unit_of(mode).corrective
        if not awaited and not self._in_hand(job.part):
            self._start(job, mode)

    def _start(self, job: Job, mode: str | None) -> None:
        """A job takes whole steps. What that rounds off is added to the next of its kind, so that none is lost."""
        self._refuse_endless(job)
        dt, wanted = self.setup.dt, job.downtime + self._owed[job]
        steps = max(round(wanted / dt), 0)
        self._owed[job], self._under_way[job] = wanted - steps * dt, (round(self.time / dt) + steps) * dt
        self._visits.append(Visit(self.time, self._under_way[job], job.kind, job.part, job.cost, mode))
        if job.part and not job.stops:
            self.spell.rig.set_plant(flag_of(job.part), 0.0)
            self.spell.steward.taken_out(job, self.spell.rig.time)

    def _refuse_endless(self, job: Job) -> None:
        running, (count, last) = self.time - self._downtime, self._in_a_row[job.part]
        count = count + 1 if running - last < 1.5 * self.setup.dt else 1
        self._in_a_row[job.part] = count, running
        if count > _MOST_IN_A_ROW:
            raise InputError(
                f"by {format_time(self.time, self.setup.unit)}, {job.part or 'the plant'} had needed work {count} "
                f"times in a row within a step of the last. Look at what maintenance.{job.kind} restores, at its age "
                "or limit, and at the plant's initial values, or use a shorter dt."
            )
        if len(self._visits) >= _MOST_JOBS:
            raise InputError(f"a run takes at most {_MOST_JOBS:,} jobs of maintenance: shorten the duration")

    def _finish(self, job: Job) -> None:
        spell = self.spell
        if job not in self._under_way:  # a renewal has made it needless
            return
        if job.renews:
            self._renew()
            return
        if (length := self.time - self.setup.on_grid(spell.rig.time + spell.steward.lag)) > self._slack:
            spell.stand_still(length)
        self._repairs[job.part] += 1
        held = any(other.stops for other in self._under_way if other is not job)
        spell.restore(job, self._seed("repair", job.part, self._repairs[job.part]), self._failed and not held)
        del self._under_way[job]
        mode, self._failed = spell.fault(), self._failed and held
        if mode and mode == self._cause(job) and job.stops and not self._under_way:
            raise InputError(
                f"at {format_time(self.time, self.setup.unit)} the plant was still failed ({mode}) after its repair. "
                "In maintenance.corrective.restores, name the states that this failure reads."
            )

    def _cause(self, job: Job) -> str | None:
        return next(visit.failure for visit in reversed(self._visits) if visit.part == job.part)

    def _renew(self) -> None:
        """What surrounds the plant stays as it is: the inputs that nothing drives, and the sensors' condition."""
        old, setup = self.spell, self.setup
        self._chronicle.add(old)
        driven = setup.control.law.commands
        inputs = {name: value for name, value in old.rig.inputs.items() if name not in driven}
        plant = replace(setup.plant, values=setup.plant.values | inputs)
        sensors = {change.name: change for change in old.done if change.section == "sensors"}
        changes = [replace(c, time=self.time + setup.dt * (c.value == "frozen")) for c in sensors.values()]
        # What was to happen to the old plant during the work does not befall the new one.
        lost = [c for c in old.pending if c.time < self.time and c.section in ("plant", "estimator")]
        changes += [c for c in old.pending if c not in lost or c.name in inputs]
        steward = old.steward.successor(old.rig.time, self.time, self._failed, plant)
        self._begin(steward, draw_plant(plant, Draws(steward.seed)), sorted(changes, key=lambda c: c.time))
        self.spell.rig.flush_log()  # its first row is the last of the work
        self._under_way.clear()
        self._failed = False

    def _go_on_if_able(self) -> None:
        if any(job.stops for job in self._under_way):
            return
        if mode := self.spell.fault():
            self._repair(mode)
        else:
            self.spell.go_on()

    def _seed(self, *purpose: object) -> int:
        return int(stream(self.scenario.seed, "maintenance", *purpose).integers(2**62))


def _course(setup: Setup, changes: list[Change], end: float) -> Schedule:
    """What is asked for over the whole run, through each change of the mission."""
    missions = [(0.0, setup.mission)] + [
        (change.time, setup.mission_from(setup.scenario.controller.with_changes(reference=change.value)))
        for change in changes
        if (change.section, change.name) == ("controller", "reference") and change.time <= end
    ]
    pieces, ends = [], [*(start for start, _ in missions[1:]), math.inf]
    for k, ((start, mission), stop) in enumerate(zip(missions, ends, strict=True)):
        rng = stream(setup.scenario.seed, "mission", *([k] if k else []))
        pieces += [mission.realise(end, setup.unit, rng).between(start, stop)] * (start < stop)
    return Schedule(
        np.concatenate([piece.times for piece in pieces]),
        np.concatenate([piece.values for piece in pieces], axis=1),
        np.concatenate([piece.slopes for piece in pieces], axis=1),
        np.concatenate([piece.weights for piece in pieces]),
    )
