"""Predicted lives that run through the overhauls that are scheduled, in one stage from each to the next."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats, Ints
from hac.maintenance.jobs import Job
from hac.model.distributions import as_law
from hac.prognosis.method import Cloud, Lives, Method, Trip
from hac.prognosis.totals import TOTAL


@dataclass(frozen=True)
class Overhauls:
    """A cloud's `detour`."""

    series: tuple[tuple[Job, float, float], ...]
    """Each job, when it is next due, and the time between two."""

    def __call__(self, method: Method, cloud: Cloud, trip: Trip) -> Lives:
        count, dates = len(cloud), sorted(self._dates(cloud.time, trip.end), key=lambda date: date[0])
        if not dates or not count:
            return method.run(cloud, trip)
        rng, alive = np.random.default_rng(cloud.keys[0]), np.arange(count)
        end, mode = np.full(count, math.inf), np.full(count, -1)
        paths: dict[str, Floats] = {}
        last: dict[str, Floats] = {}
        totals = {name: np.zeros(count) for name in cloud.counted}
        for stop, job in (*dates, (trip.end, None)):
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
                cloud = cloud.at(cloud.time, _restored(cloud, job.shares, count, alive, rng))
        return Lives(end, mode, paths, last | {TOTAL + name: x for name, x in totals.items()}, totals)

    def _dates(self, start: float, end: float) -> Iterator[tuple[float, Job]]:
        for job, first, every in self.series:
            yield from ((date, job) for date in np.arange(first, end, every).tolist() if start <= date < end)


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
