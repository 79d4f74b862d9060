"""Following a machine through its maintenance, which its log reports in a column for each job.

A job is under way from the first row in which its column is not 0 or blank, up to the next in which it is. The tracker
beneath goes by the machine's own clock, as a simulated life does.
"""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from hac.advice.steward import Steward
from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.logs.steps import AT_ONCE
from hac.maintenance.jobs import CORRECTIVE, PREVENTIVE, Job
from hac.model.assembly import groups_of
from hac.model.equations import flag_of
from hac.monitoring import state as state_file
from hac.monitoring.follower import Follower
from hac.monitoring.tracker import OnAdvice, Snapshot, Tracker
from hac.scenarios.setup import Setup
from hac.simulation.rehearsal import rehearsals_for


@dataclass
class Entries:
    """What the log has said of maintenance. Times are the log's."""

    latest: float = 0.0
    changed: float = -math.inf
    """When a job last began or ended."""
    under_way: dict[str, float] = field(default_factory=dict)
    """When each began."""
    stopped: float | None = None
    """Since when the machine has stood still, as far as that is not yet in its lag."""
    failed: bool = False
    begun: dict[str, int] = field(default_factory=dict)
    reported: bool = False
    """Whether any of the columns has had a value."""
    downtime: float = 0.0
    earlier_rows: int = 0
    earlier_events: int = 0
    """These two came before the last renewal."""


class Keeper(Follower):
    """A follower whose advice also says when work is due, and comes as soon as it is."""

    def __init__(self, setup: Setup, steward: Steward) -> None:
        super().__init__(setup, steward)
        self.steward = steward

    @property
    def lag(self) -> float:
        return self.steward.lag

    @property
    def next_due(self) -> float:
        return min([super().next_due, *(time for time in self.steward.due.values() if time > self.time)])

    def move_to(self, time: float) -> None:
        since, reach = self.steward.since, self.steward.reach
        super().move_to(time)
        self.steward.since = since if time < since + reach else time

    def look_ahead(self, held: Floats) -> bool:
        if super().look_ahead(held):
            return True
        slack = 1e-6 * self.steward.setup.dt
        known = self.latest and self.latest[-1] <= self.latest[0] + slack
        if known or self._work_due() > self.time + self.lag + slack:
            return False
        self.note_advice(self.demand(held))
        return True

    def outdate(self) -> None:
        self._course, self.latest = None, []

    def _more_advice(self) -> dict[str, float]:
        return {"work_due": self._work_due()}

    def _work_due(self) -> float:
        return min(map(self.steward.expected, self.steward.due)) + self.lag


class Logbook(Tracker):
    def __init__(self, setup: Setup, snapshot: Snapshot | None = None) -> None:
        assert setup.aims
        self._jobs = {job.name: job for job in setup.aims.programme.jobs}
        with state_file.damage_refused():
            self._entries = Entries(**snapshot.values["maintenance"]) if snapshot else Entries()
            steward = Steward(setup, True, rehearsals_for)
            if snapshot:
                saved, done = snapshot.values["steward"], self._entries.earlier_events
                for change in Keeper(setup, steward).changes[:done]:
                    steward.announce(change.section, change.name, change.value, 0.0)
                steward = steward.of_life(saved["life"], saved["stops"][0][1], saved["began"])
                steward.restore(saved)
        self.keeper = Keeper(setup, steward)
        self.keeper.done = self._entries.earlier_events
        super().__init__(setup, snapshot, self.keeper)
        if snapshot:
            steward.restore(saved)  # since the events were taken in once more

    @property
    def time(self) -> float:
        return self._entries.latest

    @property
    def rows(self) -> int:
        return self._entries.earlier_rows + self.intake.rows

    def by_the_log(self, times: Floats) -> Floats:
        return self.keeper.steward.by_the_run(times)

    def take(self, rows: Floats, where: Callable[[int], str], on_advice: OnAdvice = None) -> int:
        self.require_whole()
        entries, busy, repeats = self._entries, self._busy(rows), 0
        entries.reported |= bool(np.isfinite(rows[:, -len(self._jobs) :]).any())
        cuts = (np.flatnonzero((busy[1:] != busy[:-1]).any(axis=1)) + 1).tolist()

        def feed(start: int, stop: int) -> int:
            if start == stop:
                return 0
            try:
                return Tracker.take(self, self._own(rows[start:stop]), lambda i: where(start + i), on_advice)
            finally:
                entries.latest = max(entries.latest, self.intake.time + self.keeper.lag)

        for start, stop in zip([0, *cuts], [*cuts, len(rows)], strict=True):
            time, now = (
                float(rows[start, 0]),
                [name for name, on in zip(self._jobs, busy[start], strict=True) if on],
            )
            ended = [self._jobs[name] for name in entries.under_way if name not in now]
            begun = [self._jobs[name] for name in now if name not in entries.under_way]
            if ended or begun:
                if time < entries.latest - self._slack:
                    raise InputError(f"{where(start)}: the time goes back. Sort the rows by time.")
                if ended:
                    self._end(ended, time, where(start), on_advice)
                if ended or entries.stopped is None:
                    repeats += feed(start, start + 1)
                self._start(begun, time)
                start += 1
            if entries.stopped is None:
                repeats += feed(start, stop)
            else:
                entries.latest = max(entries.latest, float(rows[stop - 1, 0]))
        return repeats

    def comparable(self, rows: Floats, started: bool) -> tuple[int, Floats]:
        """Rows from before the last start or end of work were taken by another clock, so they are only counted."""
        times, since = rows[:, 0], self._entries.changed
        same = (self._busy(rows) == [name in self._entries.under_way for name in self._jobs]).all(axis=1)
        recent = np.append(
            started | (times > since + self._slack) | (same & (times >= since - self._slack)), True
        )
        first = int(np.argmax(recent))
        own = rows[first:, : -len(self._jobs)].copy()
        own[:, 0] -= self.keeper.lag
        return first, own

    def snapshot(self) -> Snapshot:
        values, arrays = super().snapshot()
        return Snapshot(
            values | {"maintenance": asdict(self._entries), "steward": self.keeper.steward.snapshot()}, arrays
        )

    def upkeep(self) -> dict[str, Any]:
        steward, entries = self.keeper.steward, self._entries
        done = [(self._jobs[name], count) for name, count in entries.begun.items()]
        downtime = entries.downtime + (0.0 if entries.stopped is None else self.time - entries.stopped)
        units = {
            part: {"age": self.intake.time - serviced, "due": steward.expected(part) + steward.lag}
            for part, serviced in steward.serviced.items()
        }
        return {
            "cost_rate": sum(job.cost * count for job, count in done) / self.time if self.time else 0.0,
            "availability": 1 - downtime / self.time if self.time else 1.0,
            **{
                kind: sum(count for job, count in done if job.kind == kind)
                for kind in (PREVENTIVE, CORRECTIVE)
            },
            "under_way": list(entries.under_way),
            **units.pop(None),
            "parts": units,
        }

    def warnings(self) -> list[str]:
        unreported = (
            f"The log has no values of {', '.join(self._jobs)}, so no maintenance is taken to have been done."
        )
        return [
            *self.keeper.steward.aims.warnings,
            *[unreported] * (self.rows > 0 and not self._entries.reported),
        ]

    @property
    def _slack(self) -> float:
        return 1e-6 * self.setup.dt

    def _busy(self, rows: Floats) -> Bools:
        return np.nan_to_num(rows[:, -len(self._jobs) :]) != 0

    def _own(self, rows: Floats) -> Floats:
        """Rows as the intake takes them."""
        own, now = rows[:, : -len(self._jobs)].copy(), self.intake.time
        times = own[:, 0] - self.keeper.lag
        own[:, 0] = np.where(abs(times - now) <= self._slack, now, times)
        return own

    def _start(self, jobs: list[Job], time: float) -> None:
        entries = self._entries
        entries.changed = entries.latest = time
        for job in jobs:
            entries.under_way[job.name], entries.begun[job.name] = time, entries.begun.get(job.name, 0) + 1
            if not job.stops:
                self.keeper.steward.taken_out(job, self.intake.time)
        if entries.stopped is None and self._cannot_run():
            entries.stopped = time
            entries.failed |= any(job.kind == CORRECTIVE for job in jobs)

    def _cannot_run(self) -> bool:
        jobs, plant = [self._jobs[name] for name in self._entries.under_way], self.setup.plant
        if any(job.stops for job in jobs) or not jobs:
            return bool(jobs)
        group, states = list(groups_of(plant.model))[-1], self.observer.filter.system.equations.states
        seen = dict(zip(states, self.feed.summary().tolist(), strict=False))
        working = {part for part in group.parts if seen.get(flag_of(part), 1.0) >= 0.5}
        return len(working - {job.part for job in jobs}) < group.needed

    def _end(self, jobs: list[Job], time: float, where: str, on_advice: OnAdvice) -> None:
        """Where the log is silent, a stop lasted no longer than the scenario says, and the machine has run since."""
        entries, steward, back = self._entries, self.keeper.steward, time
        if entries.stopped is not None:
            back = max(entries.latest, *(entries.under_way[job.name] + job.downtime for job in jobs))
            back = time if time - back < self.setup.dt + self._slack else back
            entries.downtime += back - entries.stopped
        elif time > entries.latest + self._slack:  # the filter is brought up to the work before it is told
            blank = np.full((1, 1 + 2 * self.intake.width + len(self._jobs)), np.nan)
            blank[0, 0] = time
            Tracker.take(self, self._own(blank), lambda _: where, on_advice)
        self.whole = False
        held = any(self._jobs[name].stops for name in entries.under_way if self._jobs[name] not in jobs)
        if any(job.renews for job in jobs):
            self._renew(back)
        else:
            if entries.stopped is not None:
                steward.stood_still(self.intake.time, back - self.intake.time - steward.lag)
            for job in jobs:
                steward.restored(job, self.intake.time, entries.failed and not held)
            self.keeper.outdate()
            self.intake.memory.counts[AT_ONCE] = 0.0  # the next readings share their time with the last
        for job in jobs:
            del entries.under_way[job.name]
        entries.stopped, entries.failed, self.whole = None, entries.failed and held, True

    def _renew(self, time: float) -> None:
        old, intake, entries = self.keeper, self.intake, self._entries
        length = time - intake.time - old.lag
        old.steward.stood_still(intake.time, length)
        old.steward.next_prediction -= length  # which keeps its time by the log's clock
        old.move_to(intake.time)  # what was announced during the work
        self.keeper = Keeper(self.setup, old.steward.successor(intake.time, time, entries.failed))
        for name in ("done", "advice", "advice_count", "advice_stride"):
            setattr(self.keeper, name, getattr(old, name))
        entries.earlier_rows, entries.earlier_events = self.rows, self.keeper.done
        self.begin(self.keeper)
        self.intake.memory.held[:], self.intake.memory.seen[:] = intake.memory.held, intake.memory.seen
        self.keeper.move_to(0.0)
