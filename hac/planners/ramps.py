"""Where a ramp meets a limit, and the limit on how fast a reference may change."""

import math

import numpy as np

from hac.aliases import Floats
from hac.missions.schedule import Schedule
from hac.native.kernel import kernel

_CUTS = 4  # for each piece of a reference with many futures, each of which would catch up at its own time


def crossings(reference: Schedule, level: Floats | float, end: float) -> Floats:
    """The times at which a ramp passes a level, which may differ by piece and channel."""
    with np.errstate(divide="ignore", invalid="ignore"):
        wait = (level - reference.values) / reference.slopes
    inside = (wait > 0) & (wait < reference.lengths(end)[:, None])
    return (reference.times[:, None] + wait)[inside]


def slewed(wanted: Schedule, rate: float, present: Floats | None, end: float) -> Schedule:
    """The reference that starts at `present` and follows `wanted` at no more than this rate."""
    waits = _follow(wanted, rate, present, end)[1]
    if len(waits) > 1:
        waits = waits.max(axis=0) * np.linspace(0, 1, _CUTS + 1)[1:, None, None]
    wanted = wanted.between(wanted.times[0], end, (wanted.times[:, None] + waits).ravel())
    edges = _follow(wanted, rate, present, end)[0]
    slopes = np.diff(edges, axis=1) / np.maximum(wanted.lengths(end), 1e-300)[:, None]
    return Schedule(wanted.times, edges[:, :-1], np.clip(slopes, -rate, rate), wanted.weights)


def _follow(wanted: Schedule, rate: float, present: Floats | None, end: float) -> tuple[Floats, Floats]:
    """The value at each edge of the pieces, and how long it takes in each piece to catch up (else 0)."""
    values, slopes = np.ascontiguousarray(wanted.values), np.ascontiguousarray(wanted.slopes)
    futures, pieces, channels = values.shape
    edges, waits = np.empty((futures, pieces + 1, channels)), np.zeros(values.shape)
    edges[:, 0] = values[:, 0] if present is None else present
    _chase(wanted.lengths(end), values, slopes, rate, edges, waits)
    return edges, waits


@kernel
def _chase(
    lengths: Floats, values: Floats, slopes: Floats, rate: float, edges: Floats, waits: Floats
) -> None:
    futures, pieces, channels = values.shape
    for f in range(futures):
        for k in range(pieces):
            for c in range(channels):
                gap, slope = values[f, k, c] - edges[f, k, c], slopes[f, k, c]
                side = math.copysign(1.0, gap)
                closing = rate - side * slope
                wait = min(abs(gap) / closing, lengths[k]) if closing > 0 else lengths[k]
                after = min(max(slope, -rate), rate) * (lengths[k] - wait)
                edges[f, k + 1, c] = edges[f, k, c] + side * rate * wait + after
                if 1e-9 * lengths[k] < wait < lengths[k]:
                    waits[f, k, c] = wait
