"""Where along the predicted paths to start exact bursts.

Half of the points are spread evenly over each life. The rest are shared equally between the kinds of stretch
that it has: each level of the load, jumps up, jumps down, and pulses in time, however little time they take.
"""

from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.prognosis.method import Cloud, Unaffordable

FEWEST = 13  # with three more, on three paths, in four groups: whole blocks
_LEVELS = 4
_MOST_CELLS = 30_000


@dataclass(frozen=True)
class Points:
    """Windows of one length. Each path has as many: the first is its start, and the last two are at its end."""

    window: float
    path: Ints
    time: Floats
    weight: Floats
    """How many windows of the life this one stands for."""


def choose(
    cloud: Cloud,
    reference: Schedule,
    ends: Floats,
    knots: Floats,
    window: float,
    count: int,
    rng: np.random.Generator,
) -> Points:
    """`count` points, and three fixed ones, on each of the paths that end at `ends`."""
    times, weights, tick = [], [], cloud.period * cloud.dt
    for path, end in enumerate(ends):
        ahead = reference.futures(np.array([path])).between(cloud.time, end)
        time, weight = _drawn(ahead, end, knots[(knots > cloud.time) & (knots < end)], window, count, rng)
        near = [min(end - 0.02 * (end - cloud.time), end - 2 * window), end - window / 2]
        times.append([cloud.time + tick, *np.minimum(time, end - window), *near])
        weights.append([1.0, *weight, 0.0, 0.0])
    # A window opens just before the jump that it is to see.
    time = np.floor(np.ravel(times) / tick - 1e-3) * tick
    return Points(
        window,
        np.repeat(np.arange(len(ends)), count + 3),
        np.maximum(time, cloud.time),
        np.ravel(weights),
    )


def _drawn(
    ahead: Schedule, end: float, knots: Floats, window: float, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    start = ahead.times[0] + window
    pieces = ahead.between(start, end, np.append(knots, np.linspace(start, end, 9)))
    lengths, values = pieces.lengths(end), pieces.values[0]
    jumps = np.append(0.0, np.abs(values[1:]).sum(axis=1) - np.abs(pieces.ends(end)[0, :-1]).sum(axis=1))
    size = np.abs(values).sum(axis=1) / (np.abs(values).sum(axis=1).max() or 1.0)
    moved = np.append(False, ~np.isclose(values[1:], pieces.ends(end)[0, :-1], rtol=1e-6, atol=0).all(axis=1))
    event = np.where(np.isin(pieces.times, knots), 3, moved * (1 + (jumps > 0)))
    heads = np.where(event > 0, np.minimum(lengths, window), 0.0)
    begins, measures = np.append(pieces.times, pieces.times + heads), np.append(heads, lengths - heads)
    kinds = np.append(_LEVELS + event, np.ceil(size * _LEVELS - 1e-9).astype(int))

    totals = np.bincount(kinds, measures)
    chances = measures / measures.sum() + measures / np.maximum(totals[kinds], 1e-300) / np.count_nonzero(
        totals
    )
    order = np.lexsort((begins, kinds))
    reach = np.cumsum(chances[order]) / 2
    marks = (np.arange(count) + rng.uniform()) / count * reach[-1]
    places = np.searchsorted(reach, marks)
    chosen = order[places]
    within = 1 - (reach[places] - marks) / (chances[chosen] / 2)
    room = np.where(chosen < len(heads), 0.0, np.maximum(measures[chosen] - window, 0.0))
    return begins[chosen] + within * room, measures[chosen] / (chances[chosen] / 2 * count) / window


def seen_from(reference: Schedule, paths: Ints, lags: Floats, span: float, dt: float) -> Schedule:
    """A future for each burst: the reference of its path from its own start on, as a function of the time since."""
    bounds = zip(
        reference.times.searchsorted(lags), reference.times.searchsorted(lags + span), lags, strict=True
    )
    cuts = np.concatenate([[0.0], *(reference.times[first:last] - lag for first, last, lag in bounds)])
    times = np.unique((cuts / dt * 1024).round()) / 1024 * dt
    if len(times) > _MOST_CELLS:
        raise Unaffordable("the mission changes too often")
    piece = reference.piece(lags[:, None] + (times + np.append(times[1:], span)) / 2)
    future = paths[:, None] % len(reference.values)
    slopes = reference.slopes[future, piece]
    values = (
        reference.values[future, piece] + slopes * (lags[:, None] + times - reference.times[piece])[..., None]
    )
    return Schedule(times, values, slopes, np.ones(len(times)))
