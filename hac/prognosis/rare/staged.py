"""A trip in stages, each with keys of its own, so that samples can share a past and differ in their future."""

import math
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats, Keys
from hac.prognosis.forecast import Forecast
from hac.prognosis.method import LAG, Cloud, Lives, Method, Trip


def leg(method: Method, cloud: Cloud, trip: Trip, ended: Lives) -> tuple[Cloud, Lives]:
    """The cloud at the end of a trip, and its lives. Those that have `ended` before stay as they are."""
    alive, at = np.flatnonzero(ended.end == math.inf), np.append(trip.at[trip.at < trip.end], trip.end)
    end, mode, paths = ended.end.copy(), ended.mode.copy(), {}
    if len(alive):
        reference = trip.reference.between(cloud.time, trip.end).futures(alive)
        lives = method.run(cloud.take(alive), replace(trip, reference=reference, at=at))
        end[alive], mode[alive] = lives.end, lives.mode
        for name, path in lives.paths.items():
            paths[name] = np.full((len(cloud), len(at)), math.nan)
            paths[name][alive] = path
    states = {name: path[:, -1] for name, path in paths.items()}
    if method.name == "averaged":  # with a clock of their own, samples jump on from their slow states alone
        states[LAG] = np.zeros(len(cloud))
    recorded = {name: path[:, : len(trip.at)] for name, path in paths.items()}
    return cloud.at(trip.end, states), Lives(end, mode, recorded)


def unended(count: int) -> Lives:
    return Lives(np.full(count, math.inf), np.full(count, -1), {})


@dataclass(frozen=True, eq=False)
class Staged(Forecast):
    edges: Floats
    """Where the stages begin, and the last is meant to end. It runs on to the horizon."""
    keys: Keys
    """By stage and sample."""

    def _lives(self, trip: Trip) -> Lives:
        cloud, lives, paths = self.cloud, unended(len(self.cloud)), dict[str, Floats]()
        ends = np.minimum([*self.edges[1:-1], trip.end], trip.end)
        for keys, end, length in zip(self.keys, ends, np.diff(self.edges), strict=True):
            due = (trip.at >= cloud.time) & ((trip.at < end) | (end == trip.end))
            stage = replace(trip, end=end, scale=length, at=trip.at[due])
            cloud, lives = leg(self.method, replace(cloud, keys=keys), stage, lives)
            for name, path in lives.paths.items():
                paths.setdefault(name, np.full((len(cloud), len(trip.at)), math.nan))[:, due] = path
            if end == trip.end:
                break
        return replace(lives, paths=paths)
