"""Predicted lives that run through the overhauls that are scheduled, in one stage from each to the next."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.maintenance.jobs import Job
from hac.maintenance.programme import Unit
from hac.model.distributions import as_law
from hac.model.equations import flag_of
from hac.prognosis.method import Cloud, Lives, Method, Trip
from hac.prognosis.totals import TOTAL


class _Date(NamedTuple):
    time: float
    job: Job
    ends: bool
    """Whether the job ends then, or takes its part out."""


@dataclass(frozen=True)
class Overhauls:
    """A cloud's `detour`, for the work that is known of at the time `now`."""

    units: Mapping[str | None, Unit]
    now: float
    due: Mapping[str | None, float]
    """By unit, when its next overhaul by age is."""
    away: Mapping[Job, float]
    """The jobs that spare parts are out for, with their ends."""

    def __call__(self, method: Method, cloud: Cloud, trip: Trip) -> Lives:
        count, dates = (
            len(cloud),
            sorted(
                (d for d in self._dates(trip.end) if cloud.time <= d.time < trip.end), key=lambda d: d.time
            ),
        )
        if not dates or not count:
            return method.run(cloud, trip)
        rng, alive = np.random.default_rng(cloud.keys[0]), np.arange(count)
        end, mode = np.full(count, math.inf), np.full(count, -1)
        paths: dict[str, Floats] = {}
        last: dict[str, Floats] = {}
        totals = {name: np.zeros(count) for name in cloud.counted}
        for stop, job, ends in (*dates, (trip.end, None, False)):
            if stop > cloud.time and len(alive):
                due = (trip.at >= cloud.time) & ((trip.at < stop) | (job is None))
                lives, cloud = method.onward(cloud, _stage(trip, cloud.time, stop, alive, trip.at[due]))
                end[alive], mode[alive] = lives.end, lives.mode
                for name, path in lives.paths.items():
                    before = totals.get(name.removeprefix(TOTAL)) if name.startswith(TOTAL) else None
                    whole = paths.setdefault(name, np.full((count, len(trip.at)), math.nan))
                    whole[np.ix_(alive, due)] = path if before is None else path + before[alive, None]
                for name, row in lives.last.items():
                    last.setdefault(name, np.full(count, math.nan))[alive] = row
                for name, row in lives.totals.items():
                    totals[name][alive] += row
                alive = alive[lives.end == math.inf]
            if job:
                cloud = cloud.at(
                    cloud.time,
                    _restored(cloud, job.shares, count, alive, rng) if ends else self._taken_out(cloud, job),
                )
        return Lives(end, mode, paths, last | {TOTAL + name: x for name, x in totals.items()}, totals)

    def _dates(self, end: float) -> Iterator[_Date]:
        """Spares go out one at a time, as in the simulator. The plant's own stops take no time by its clock."""
        due, free = dict(self.due), max([self.now, *self.away.values()])
        for job, back in self.away.items():
            yield _Date(max(back, self.now), job, True)
            if (unit := self.units[job.part]).starts_anew_after(job):
                due[job.part] = max(back, self.now) + unit.age
        while due[part := min(due, key=due.__getitem__)] < end:
            overhaul, time = self.units[part].preventive, max(due[part], self.now)
            assert overhaul
            if not overhaul.stops:
                yield _Date(max(time, free), overhaul, False)
                time = free = max(time, free) + overhaul.downtime
            yield _Date(time, overhaul, True)
            due[part] = time + self.units[part].age

    def _taken_out(self, cloud: Cloud, job: Job) -> dict[str, Floats]:
        """Where another spare is being repaired, the work would wait, so the part stays in."""
        flags = [flag_of(part) for part in self.units if part and flag_of(part) in cloud.states]
        if job.part is None or (own := flag_of(job.part)) not in flags:
            return {}
        return {own: cloud.states[own] * (cloud.rows(flags).min(axis=0) < 0.5)}


def _stage(trip: Trip, start: float, end: float, alive: Ints, at: Floats) -> Trip:
    reference, demand = (s and s.between(start, end).futures(alive) for s in (trip.reference, trip.demand))
    return replace(trip, reference=reference or trip.reference, demand=demand, end=end, at=at)


def _restored(
    cloud: Cloud, shares: Mapping[str, float], count: int, alive: Ints, rng: np.random.Generator
) -> dict[str, Floats]:
    """New values are drawn for the failed samples too, so that each gets the same under every plan."""
    found, system = {}, cloud.system
    for name in system.equations.states:
        if share := shares.get(name):
            new = np.clip(as_law(system.values[name]).sample(rng, count), *system.limits([name]))[alive]
            found[name] = new if share == 1 else cloud.states[name] + share * (new - cloud.states[name])
    return found
