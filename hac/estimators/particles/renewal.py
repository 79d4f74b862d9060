"""Resampling, and the kernel smoothing that keeps the copies of a particle apart.

A state with no noise of its own would end up with one value. Smoothing (Liu and West 2001) moves each copy:

    e ← √(1 - h²) e + h z,    z ~ N(0, 1)

where e is the particle's whitened distance from the mean in the slow states. The other states follow by their
regression on those, so the cloud keeps its mean and its covariance. Each mode is smoothed on its own, and
states that hold whole numbers are never moved.
"""

import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints, Keys
from hac.estimators.gaussian import short_way
from hac.estimators.particles.weights import choose, dot
from hac.native.code import LANES
from hac.native.kernel import kernel
from hac.native.random import normals

BLURRED = 0.05
"""The blur from which a run counts as long."""

_VARIANCE, _FREE, _WIDTH = range(3)
_WIDEST = 0.95
_STUCK = 0.05  # a state is slow if noise has parted its copies by less than this share of its variance


class Renewal(NamedTuple):
    scheme: int
    smoothing: float
    """The bandwidth h; negative to choose it."""
    roughening: float
    mode: int
    """The state that holds the mode, or -1."""
    walked: Floats
    """The variance of each state's random walk since the last resampling; infinite if the model adds noise."""
    ceiling: Floats
    """The variance of each state at the start."""
    low: Floats
    high: Floats
    period: Floats
    """Of each state that wraps, or 0."""
    seam: Floats
    """Where its range starts."""
    blur: Floats
    """The sum over resamplings of Σ W² - 1/N: the share of its variance that chance has added to a mean."""
    ancestors: Ints
    twins: Floats
    """1 for a particle that was a copy of the one before it at the last resampling."""
    order: Ints
    stats: Floats
    L: Floats
    centred: Floats
    """The states less their means, one to a row."""
    white: Floats
    spare: Floats
    z: Floats
    lanes: Floats


@kernel(inline=False)
def renew(r: Renewal, x: Floats, out: Floats, weight: Floats, keys: Keys, everything: bool) -> None:
    """Resample the blocks x into `out`. With `everything`, states that have noise are smoothed too."""
    count = len(r.ancestors)
    r.blur[0] += max(dot(weight, weight, r.lanes) - 1.0 / count, 0.0)
    for state in range(len(r.period)):
        if r.period[state]:  # smoothing needs the cloud in one piece
            _gather(x, state, mean_direction(x, weight, state, r.period[state]), r.period[state])
    choose(r.scheme, weight, keys[0], r.spare[0], r.ancestors)
    for i in range(len(weight)):
        copy(x, r.ancestors[min(i, count - 1)], out, i)
    if r.smoothing != 0.0:
        for mode in range(int(r.high[r.mode]) + 1 if r.mode >= 0 else 1):
            _smooth(r, x, out, weight, keys, mode, everything)
    if r.roughening > 0.0:
        _roughen(r, out, keys)
    for state in range(len(r.low)):
        r.walked[state] = 0.0 if r.walked[state] < math.inf else math.inf
        for block in range(len(out)):
            confine(out[block, state], r.low[state], r.high[state])
        if r.period[state]:
            _gather(out, state, r.seam[state] + r.period[state] / 2, r.period[state])
    for i in range(1, count):
        r.twins[i] = r.ancestors[i] == r.ancestors[i - 1]


@kernel(inline=False)
def mean_direction(x: Floats, weight: Floats, state: int, period: float) -> float:
    """Where the weighted sum of the particles' unit vectors points, for a state that wraps."""
    east, north, scale = 0.0, 0.0, 2 * math.pi / period
    for i in range(len(weight)):
        angle = scale * x[i // LANES, state, i % LANES]
        east, north = east + weight[i] * math.cos(angle), north + weight[i] * math.sin(angle)
    return math.atan2(north, east) / scale


@kernel(inline=False)
def _gather(x: Floats, state: int, centre: float, period: float) -> None:
    """Move each particle by whole periods to within half of one from `centre`."""
    for block in range(len(x)):
        for lane in range(LANES):
            x[block, state, lane] = centre + short_way(x[block, state, lane] - centre, period)


@kernel
def copy(x: Floats, source: int, out: Floats, target: int) -> None:
    """Copy one particle."""
    for row in range(x.shape[1]):
        out[target // LANES, row, target % LANES] = x[source // LANES, row, source % LANES]


@kernel
def confine(row: Floats, low: float, high: float) -> None:
    if low > -math.inf or high < math.inf:
        for lane in range(LANES):
            row[lane] = low if row[lane] < low else (high if row[lane] > high else row[lane])


@kernel(inline=False)
def _smooth(
    r: Renewal, x: Floats, out: Floats, weight: Floats, keys: Keys, mode: int, everything: bool
) -> None:
    """Smooth the particles of one mode. `before` holds their weights in x, and `after` is 1 for their copies."""
    before, after = r.spare[2, : len(weight)], r.spare[3, : len(weight)]
    for i in range(len(weight)):
        real = i < len(r.ancestors)
        before[i] = real and (r.mode < 0 or x[i // LANES, r.mode, i % LANES] == mode)
        after[i] = real and (r.mode < 0 or out[i // LANES, r.mode, i % LANES] == mode)
    parents, share, count = (
        dot(before, before, r.lanes),
        dot(before, weight, r.lanes),
        dot(after, after, r.lanes),
    )
    if count < 2:
        return
    for i in range(len(weight)):
        before[i] *= weight[i] / share
    error = max(dot(before, before, r.lanes) - 1.0 / parents, 0.0)
    smoothed = _survey(r, x, before, everything)
    _factor(r, before, smoothed)
    # Silverman's rule keeps the posterior's shape. In a long run chance spoils the shape, and a wide kernel
    # that keeps the copies independent does better.
    h = (4.0 / (count * (smoothed + 2))) ** (1.0 / (smoothed + 4))
    h = r.smoothing if r.smoothing > 0.0 else max(h, _WIDEST * min(r.blur[0] / BLURRED, 1.0))
    for block in range(len(x) if smoothed else 0):
        normals(keys[block], r.z[:smoothed])
        for k in range(smoothed):
            for lane in range(LANES):
                r.centred[k, block * LANES + lane] = r.z[k, lane]
    for k in range(smoothed):
        state, old, new = r.order[k], r.spare[0, : len(weight)], r.centred[k]
        width = h * r.stats[state, _WIDTH]
        keep = math.sqrt(1.0 - width * width)
        for i in range(len(r.ancestors)):
            old[i] = r.white[k, r.ancestors[i]]
        for i in range(len(new)):
            new[i] = keep * old[i] + width * new[i] if after[i] else 0.0
        _standardise(r, k, after, count)
        # The weights understate the variance by one sampling error. The errors of the mean and of chance
        # correlations call for more, but a state that nothing informs must not grow beyond its prior.
        errors = 3.0 + smoothed if r.stats[state, _VARIANCE] < r.ceiling[state] else 1.0
        scale = math.sqrt(1.0 + min(errors * error, 1.0))
        for i in range(len(new)):
            old[i] = new[i] * scale - old[i] if after[i] else 0.0
        for j in range(k, len(r.order)):
            for block in range(len(out)):
                row, slope, move = out[block, r.order[j]], r.L[j, k], old[block * LANES :]
                for lane in range(LANES):
                    row[lane] += slope * move[lane]


@kernel(inline=False)
def _survey(r: Renewal, x: Floats, weight: Floats, everything: bool) -> int:
    """Centre each state, put those to be smoothed first in `order`, and return how many they are."""
    n, smoothed, rest = len(r.order), 0, 0
    first, second = r.spare[0, : len(weight)], r.spare[1, : len(weight)]
    for state in range(n):
        d = r.centred[state]
        for block in range(len(x)):
            part, row = d[block * LANES :], x[block, state]
            for lane in range(LANES):
                part[lane] = row[lane]
        mean = dot(weight, d, r.lanes)
        for i in range(len(d)):
            d[i] -= mean
            first[i] = weight[i] * d[i]
            second[i] = d[i] * d[i]
        variance = dot(first, d, r.lanes)
        free = variance > (1e-14 * mean) ** 2 + 1e-150 and not _is_whole(x, state, len(r.ancestors))
        r.stats[state, _VARIANCE], r.stats[state, _FREE] = variance, free
        if free and (everything or r.walked[state] < _STUCK * variance or _is_stuck(r, d, variance)):
            # Kurtosis - skewness² - 1 is 2 for a Gaussian, and for two peaks four times the share of the
            # variance within them. Scaled by it, the kernel is as wide as a peak and not as the gap.
            skew = dot(first, second, r.lanes) / variance**1.5
            for i in range(len(d)):
                first[i] *= d[i]
            shape = max(dot(first, second, r.lanes) / variance**2 - skew**2 - 1.0, 1e-6)
            r.stats[state, _WIDTH] = math.sqrt(min(shape * (1.0 + 2.0 * shape) / 4.0, 1.0))
            r.order[smoothed], smoothed = state, smoothed + 1
        else:
            r.order[n - 1 - rest], rest = state, rest + 1
    return smoothed


@kernel(inline=False)
def _is_whole(x: Floats, state: int, count: int) -> bool:
    for i in range(count):
        value = x[i // LANES, state, i % LANES]
        if value != np.floor(value) or abs(value) > 1e9:
            return False
    return True


@kernel(inline=False)
def _is_stuck(r: Renewal, d: Floats, variance: float) -> bool:
    """Whether the last copies are still all but equal. Changes of mode bring new values by themselves."""
    if r.mode >= 0:
        return False
    gap = r.spare[4, : len(d)]
    for i in range(1, len(d)):
        gap[i] = r.twins[i] * (d[i] - d[i - 1])
    return bool(dot(gap, gap, r.lanes) < _STUCK * variance * dot(r.twins, r.twins, r.lanes))


@kernel(inline=False)
def _factor(r: Renewal, weight: Floats, smoothed: int) -> None:
    """Gram-Schmidt under the weights: centred = L white, and what is left of the other states."""
    scaled = r.spare[0, : len(weight)]
    for k in range(smoothed):
        state, e = r.order[k], r.white[k]
        d = r.centred[state]
        for i in range(len(d)):
            scaled[i] = weight[i] * d[i]
        variance = dot(scaled, d, r.lanes)
        scale = 1.0 / math.sqrt(variance) if variance > 1e-16 * r.stats[state, _VARIANCE] else 0.0
        for i in range(len(d)):
            e[i] = d[i] * scale
        for j in range(k, len(r.order)):
            other = r.centred[r.order[j]]
            r.L[j, k] = slope = dot(scaled, other, r.lanes) * scale * r.stats[r.order[j], _FREE]
            for i in range(len(d)):
                other[i] -= slope * e[i]


@kernel(inline=False)
def _standardise(r: Renewal, k: int, member: Floats, count: float) -> None:
    """Give the new whitened row k exactly the moments that chance has given it roughly."""
    new = r.centred[k]
    mean = dot(new, member, r.lanes) / count
    for i in range(len(new)):
        new[i] -= mean * member[i]
    for j in range(k if count > 2 * len(r.order) else 0):
        earlier = r.centred[j]
        slope = dot(new, earlier, r.lanes) / count
        for i in range(len(new)):
            new[i] -= slope * earlier[i]
    scale = 1.0 / math.sqrt(max(dot(new, new, r.lanes) / count, 0.25))
    for i in range(len(new)):
        new[i] *= scale


@kernel(inline=False)
def _roughen(r: Renewal, x: Floats, keys: Keys) -> None:
    """Jitter of K E N^(-1/n), where E is a state's range (Gordon, Salmond and Smith 1993)."""
    n, count = len(r.order), len(r.ancestors)
    for state in range(n):
        least, most = math.inf, -math.inf
        for i in range(count):
            value = x[i // LANES, state, i % LANES]
            least, most = min(least, value), max(most, value)
        std = 0.0 if _is_whole(x, state, count) else r.roughening * (most - least) * count ** (-1.0 / n)
        for block in range(len(x)):
            normals(keys[block], r.z[:1])
            for lane in range(LANES):
                x[block, state, lane] += std * r.z[0, lane]
