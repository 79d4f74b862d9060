"""Where a ramp meets a limit, and the limit on how fast a reference may change."""

import math

import numpy as np

from hac.aliases import Floats
from hac.missions.schedule import Schedule
from hac.native.kernel import kernel

_CUTS = 4  # for each piece of a reference with many futures, each of which would catch up at its own time
_RAMP_CUTS = 16  # for a ramp that would meet a limit at another time in each future


def crossings(reference: Schedule, level: Floats | float, end: float) -> Floats:
    """The times at which a ramp passes a level, which may differ by piece and channel."""
    with np.errstate(divide="ignore", invalid="ignore"):
        wait = (level - reference.values) / reference.slopes
    inside = (wait > 0) & (wait < reference.lengths(end)[:, None])
    return (reference.times[:, None] + wait)[inside]


def thinned(cuts: Floats, times: Floats, end: float) -> Floats:
    """The cuts, with a few even ones instead in each piece in which many futures have each their own."""
    cuts = np.unique(cuts)
    pieces = times.searchsorted(cuts, side="right") - 1
    crowded = np.bincount(pieces, minlength=len(times)) > _RAMP_CUTS
    even = (
        times[crowded] + np.diff(times, append=end)[crowded] * np.linspace(0, 1, _RAMP_CUTS + 1)[1:-1, None]
    )
    return np.append(cuts[~crowded[pieces]], even)


def slewed(wanted: Schedule, rate: Floats | float, present: Floats | None, end: float) -> Schedule:
    """The reference that starts at `present` and follows `wanted` at no more than each channel's rate.

    `present` is one row, or one for each future. A channel whose rate is infinite keeps its steps.
    """
    rates = np.broadcast_to(rate, wanted.values.shape[2])
    if present is not None and present.ndim > 1 and len(wanted.values) == 1:
        values, slopes = (x.repeat(len(present), axis=0) for x in (wanted.values, wanted.slopes))
        wanted = Schedule(wanted.times, values, slopes, wanted.weights)
    waits = _follow(wanted, rates, present, end)[1]
    if len(waits) > 1:
        waits = waits.max(axis=0) * np.linspace(0, 1, _CUTS + 1)[1:, None, None]
    wanted = wanted.between(wanted.times[0], end, (wanted.times[:, None] + waits).ravel())
    edges, limited = _follow(wanted, rates, present, end)[0], np.isfinite(rates)
    slopes = np.diff(edges, axis=1) / np.maximum(wanted.lengths(end), 1e-300)[:, None]
    wanted.values[..., limited] = edges[:, :-1]
    wanted.slopes[..., limited] = np.clip(slopes, -rates[limited], rates[limited])
    return wanted


def _follow(wanted: Schedule, rates: Floats, present: Floats | None, end: float) -> tuple[Floats, Floats]:
    """For the limited channels: the value at each edge of the pieces, and the time to catch up in each (else 0)."""
    limited = np.isfinite(rates)
    values, slopes = (np.ascontiguousarray(x[..., limited]) for x in (wanted.values, wanted.slopes))
    futures, pieces, channels = values.shape
    edges, waits = np.empty((futures, pieces + 1, channels)), np.zeros(values.shape)
    edges[:, 0] = values[:, 0] if present is None else present[..., limited]
    _chase(wanted.lengths(end), values, slopes, rates[limited], edges, waits)
    return edges, waits


@kernel
def _chase(
    lengths: Floats, values: Floats, slopes: Floats, rates: Floats, edges: Floats, waits: Floats
) -> None:
    futures, pieces, channels = values.shape
    for f in range(futures):
        for k in range(pieces):
            for c in range(channels):
                gap, slope, rate = values[f, k, c] - edges[f, k, c], slopes[f, k, c], rates[c]
                side = math.copysign(1.0, gap)
                closing = rate - side * slope
                wait = min(abs(gap) / closing, lengths[k]) if closing > 0 else lengths[k]
                after = min(max(slope, -rate), rate) * (lengths[k] - wait)
                edges[f, k + 1, c] = edges[f, k, c] + side * rate * wait + after
                if 1e-9 * lengths[k] < wait < lengths[k]:
                    waits[f, k, c] = wait
