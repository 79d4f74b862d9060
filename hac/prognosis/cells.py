"""A trip cut into cells, within which the reference is a straight line and noise is held."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.prognosis.method import NO_TIMES, Cloud, Trip


class Cells(NamedTuple):
    edges: Floats
    """Where the cells begin, and the last ends."""
    values: Floats
    slopes: Floats
    """The reference, by future, cell and channel."""
    renew: Floats
    """For each cell: the time for which to hold fresh noise, or 0 to keep the old."""
    record: Ints
    """For each edge: the column of the trajectories that it fills, or -1."""
    kick: Ints
    """For each edge: its place in `kicks`, or -1."""
    kicks: Floats
    """By kick, sample and state."""


def cut(cloud: Cloud, trip: Trip, states: Sequence[str], holds: Floats, also: Floats = NO_TIMES) -> Cells:
    """The cells of a trip, with noise drawn at each of `holds` but the last, and further edges at `also`."""
    times = np.maximum(trip.kicks.times, cloud.time)
    cells = trip.reference.between(cloud.time, trip.end, np.concatenate([holds, trip.at, times, also]))
    renew, (record, kick) = np.zeros(len(cells.times)), np.full((2, len(cells.times) + 1), -1)
    starts = holds[:-1][holds[:-1] < trip.end]
    renew[np.searchsorted(cells.times, starts)] = np.diff(holds)[: len(starts)]
    record[np.searchsorted(cells.times, trip.at)] = np.arange(len(trip.at))
    kicks = np.zeros((len(times), len(cloud), len(states)))
    if len(times):
        edges, first, places = np.unique(np.searchsorted(cells.times, times), True, True)
        kick[edges] = first
        for name, amounts in trip.kicks.amounts.items():
            np.add.at(kicks[:, :, states.index(name)], first[places], amounts)
    values, slopes = np.ascontiguousarray(cells.values), np.ascontiguousarray(cells.slopes)
    return Cells(np.append(cells.times, trip.end), values, slopes, renew, record, kick, kicks)


def coming_from(cells: Cells, left: Mapping[int, Floats]) -> Cells:
    """The cells after one of no length, in which these channels have these values, one a sample."""
    futures = np.arange(len(next(iter(left.values())))) % len(cells.values)
    values, slopes = (np.concatenate([x[:, :1], x], axis=1)[futures] for x in (cells.values, cells.slopes))
    for channel, row in left.items():
        values[:, 0, channel] = row
    edges, renew = np.append(cells.edges[0], cells.edges), np.append(0.0, cells.renew)
    return Cells(
        edges, values, slopes, renew, np.append(-1, cells.record), np.append(-1, cells.kick), cells.kicks
    )


def holds(start: float, trip: Trip, steps: int) -> Floats:
    """When long steps draw noise: `steps` times over the trip's scale, and at each change of the mission.

    Noise held over several levels of the load would count with the square of the mean load, where the mean
    of the square is right. Past the scale the holds lengthen, so that each stays the same share of the life.
    """
    span = trip.end - start
    scale, steps = min(trip.scale, span), max(math.ceil(steps * trip.share(start) - 1e-9), 1)
    more = math.ceil(math.log(span / scale) * steps)
    later = np.geomspace(scale, span, more + 1)[1:] if more > 0 else NO_TIMES
    even = start + np.append(np.linspace(0, scale, steps + 1), later)
    return np.union1d(even, trip.changes[(trip.changes > start) & (trip.changes < trip.end)])


def on_grid(times: Floats | float, dt: float) -> Floats:
    """The first sample at or after each time."""
    count = np.asarray(times) / dt
    return np.asarray(np.ceil(count - 1e-6 - 1e-15 * count) * dt)
