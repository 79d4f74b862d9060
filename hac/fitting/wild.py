"""Readings that are plainly mistakes: far from those on both sides of them, or from their replicates.

The test is Hampel's, against a running median of five. That median follows any path that only rises or only
falls, so a knee or a jump that lasts is never taken for a mistake. Nor are a unit's first and last readings,
unless the rest of a fleet shows them to be absurd.
"""

from collections.abc import Sequence

import numpy as np

from hac.aliases import Bools, Floats
from hac.fitting.histories import History, levels

WILD = 6.0  # standard deviations
_MAD = 1.4826  # a normal's standard deviation over its median absolute deviation
_WINDOW = 11


def without_wild(
    units: Sequence[History], told: Sequence[bool] | None = None
) -> tuple[list[History], list[int]]:
    """The units with their wild readings made blank, and the rows of those in the signals to be `told` of."""
    tables = [unit.signals for unit in units]
    rows: set[int] = set()
    for k in range(tables[0].shape[1]):
        series = [(unit.time, table[:, k]) for unit, table in zip(units, tables, strict=True)]
        noise = _deviation([np.diff(levels(*one)[1], 2) for one in series]) / np.sqrt(6)
        scatter = _deviation([_gaps(*one) for one in series]) / np.sqrt(2)
        for unit, (time, values) in zip(units, series, strict=True):
            wild = _wild(time, values, noise, scatter)
            values[wild] = np.nan
            if told is None or told[k]:
                rows.update(unit.rows[wild].tolist())
    return [unit.with_signals(table) for unit, table in zip(units, tables, strict=True)], sorted(rows)


def without_absurd(units: Sequence[History], last_may_fail: bool) -> tuple[list[History], list[int]]:
    """Blank out runs of readings that leap to ten times the travel of most units, as a logger's -999 does.

    If `last_may_fail`, such a run at the end of the first signal is kept, since it may be a sudden failure.
    """
    tables = [unit.signals for unit in units]
    rows: set[int] = set()
    for k in range(tables[0].shape[1] if len(units) > 3 else 0):
        reads = [np.flatnonzero(~np.isnan(table[:, k])) for table in tables]
        travels = [np.ptp(table[read, k]) for table, read in zip(tables, reads, strict=True)]
        if not (travel := np.quantile(travels, 0.6, method="lower")):
            continue
        for unit, table, read in zip(units, tables, reads, strict=True):
            away = np.abs(table[read, k] - np.median(table[read, k])) / travel
            edges = np.flatnonzero(np.diff(away > 10, prepend=False, append=False)).reshape(-1, 2)
            for first, stop in edges if len(read) > 4 else []:
                beside = np.append(away[:first][-1:], away[stop : stop + 1])
                if (
                    len(beside)
                    and beside.max() < 1.5
                    and not (k == 0 and last_may_fail and stop == len(read))
                ):
                    table[read[first:stop], k] = np.nan
                    rows.update(unit.rows[read[first:stop]].tolist())
    return [unit.with_signals(table) for unit, table in zip(units, tables, strict=True)], sorted(rows)


def _deviation(parts: list[Floats]) -> float:
    """A robust standard deviation about zero. A coarse sensor's is at least its step."""
    sizes = np.abs(np.concatenate(parts))
    moves = sizes[sizes > 1e-9 * sizes.max(initial=0)]
    if len(sizes) < 4 or not len(moves):
        return np.inf
    return float(max(_MAD * np.median(sizes), moves.min()))


def _gaps(time: Floats, values: Floats) -> Floats:
    """The differences between the replicates of each time, in pairs."""
    pairs = [(values[k:] - values[:-k])[time[k:] == time[:-k]] for k in range(1, min(len(time), 12))]
    gaps = np.concatenate([np.empty(0), *pairs])
    return gaps[~np.isnan(gaps)]


def _wild(time: Floats, values: Floats, noise: float, scatter: float) -> Bools:
    times, middles = levels(time, values)
    wild, read = np.zeros(len(time), bool), ~np.isnan(values)
    place = np.searchsorted(times, time[read])
    counts = np.bincount(place, minlength=len(times))[place]
    wild[read] = (counts > 2) & (np.abs(values[read] - middles[place]) > (WILD - 1) * scatter)
    if len(times) >= 5:
        usual, limit = _limits(times, middles, noise)
        wild[read] |= np.abs(values[read] - usual[place]) > limit[place]
    return wild


def _limits(time: Floats, values: Floats, noise: float) -> tuple[Floats, Floats]:
    """The running median, and how far from it a reading at each time is wild."""
    from scipy.ndimage import median_filter

    usual, padded = median_filter(values, 5, mode="nearest"), np.pad(values, 2, mode="edge")
    bends = np.pad(np.abs(np.diff(values, 2)), 1, mode="reflect")
    local = _MAD * median_filter(bends, _WINDOW, mode="mirror") / np.sqrt(6) * (len(time) >= _WINDOW)
    # A spike moves the median beside it by one step of the trend, which must not count.
    limit = np.maximum(WILD * np.maximum(noise, local), np.abs(padded[4:] - padded[:-4]) / 2)
    off = np.abs(values - usual) > np.maximum(limit, 1e-6 * np.ptp(values))
    # After a mistake the path goes on from where it was. After a real jump it does not, even if that fades.
    sound, spikes = np.flatnonzero(~off), np.flatnonzero(off)
    before, after = (sound[np.searchsorted(sound, spikes) + k] for k in (-1, 0))
    trend = median_filter(np.diff(values) / np.diff(time), _WINDOW, mode="mirror")[spikes]
    gap = np.abs(values[after] - values[before] - trend * (time[after] - time[before]))
    limit[spikes], limit[~off] = np.maximum(limit[spikes], 3 * (gap - 2 * noise)), np.inf
    return usual, limit
