"""Resampling, and the kernel smoothing that keeps the copies of a particle apart.

A state with no noise of its own would end up with one value. Smoothing (Liu and West 2001) moves each copy:

    e ← √(1 - h²) e + h z,    z ~ N(0, 1)

where e is the particle's whitened distance from the mean in the slow states. The other states follow by their
regression on those, so the cloud keeps its mean and its covariance. States that hold whole numbers, such as a
mode, are never moved.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from hac.estimators.particles.weights import choose, dot
from hac.native.code import LANES, aligned_zeros
from hac.native.kernel import kernel
from hac.native.random import normals

_MEAN, _VARIANCE, _FREE, _WIDTH = range(4)
_STUCK = 0.02  # copies whose noise has not parted them by this share of the variance count as slow


class Renewal(NamedTuple):
    scheme: int
    smoothing: float
    """The bandwidth h; negative for Silverman's rule."""
    roughening: float
    slow: Any
    ceiling: Any
    """The variance of each state at the start."""
    low: Any
    high: Any
    ancestors: Any
    order: Any
    stats: Any
    L: Any
    centred: Any
    """The states less their means, one to a row."""
    white: Any
    spare: Any
    z: Any
    lanes: Any


def renewal(settings: tuple[int, float, float], slow: Any, ceiling: Any, limits: Any, count: int) -> Renewal:
    """The memory for renewing `count` particles, with the first three fields as `settings`."""
    n, padded = len(slow), -(-count // LANES) * LANES
    scratch = (aligned_zeros(n, padded), aligned_zeros(n, padded), aligned_zeros(3, padded + LANES))
    return Renewal(
        *settings, slow, ceiling, *limits, np.arange(count), np.arange(n), np.zeros((n, 4)), np.zeros((n, n)),
        *scratch, aligned_zeros(n, LANES), aligned_zeros(LANES),
    )  # fmt: skip


@kernel
def renew(r: Any, x: Any, out: Any, weight: Any, keys: Any, everything: bool) -> None:
    """Resample the blocks x into `out`. With `everything`, states that have noise are smoothed too."""
    count, smoothed = len(r.ancestors), 0
    if r.smoothing != 0.0 or r.roughening > 0.0:
        smoothed = _survey(r, x, weight, everything)
    if smoothed:
        _factor(r, weight, smoothed)
    choose(r.scheme, weight, keys[0], r.spare[0], r.ancestors)
    for i in range(len(weight)):
        parent = r.ancestors[min(i, count - 1)]
        source, target = x[parent // LANES], out[i // LANES]
        for row in range(x.shape[1]):
            target[row, i % LANES] = source[row, parent % LANES]
    if smoothed:
        _smooth(r, out, keys, smoothed, dot(weight, weight, r.lanes))
    if r.roughening > 0.0:
        _roughen(r, out, keys)
    if smoothed or r.roughening > 0.0:
        for block in range(len(out)):
            for state in range(len(r.low)):
                confine(out[block, state], r.low[state], r.high[state])


@kernel
def confine(row: Any, low: float, high: float) -> None:
    if low > -math.inf or high < math.inf:
        for lane in range(LANES):
            row[lane] = low if row[lane] < low else (high if row[lane] > high else row[lane])


@kernel
def _survey(r: Any, x: Any, weight: Any, everything: bool) -> int:
    """Centre each state, put those to be smoothed first in `order`, and return how many they are."""
    n, smoothed, rest = len(r.order), 0, 0
    first, second = r.spare[0, : len(weight)], r.spare[1, : len(weight)]
    for state in range(n):
        d, whole = r.centred[state], True
        for block in range(len(x)):
            part, row = d[block * LANES :], x[block, state]
            for lane in range(LANES):
                part[lane] = row[lane]
        for i in range(len(r.ancestors)):
            if d[i] != np.floor(d[i]) or abs(d[i]) > 1e9:
                whole = False
                break
        mean = dot(weight, d, r.lanes)
        for i in range(len(d)):
            d[i] -= mean
            first[i] = weight[i] * d[i]
            second[i] = d[i] * d[i]
        variance = dot(first, d, r.lanes)
        free = not whole and variance > (1e-14 * mean) ** 2 + 1e-150
        r.stats[state, _MEAN], r.stats[state, _VARIANCE], r.stats[state, _FREE] = mean, variance, free
        if free and r.smoothing != 0.0 and (everything or r.slow[state] or _is_stuck(r, d, variance)):
            # Kurtosis - skewness² - 1 is 2 for a Gaussian and 0 for two points. Scaled by it, the kernel is
            # as wide as each of two peaks and not as the gap between them.
            skew = dot(first, second, r.lanes) / variance**1.5
            for i in range(len(d)):
                first[i] *= d[i]
            shape = dot(first, second, r.lanes) / variance**2 - skew**2 - 1.0
            r.stats[state, _WIDTH] = math.sqrt(min(max(shape, 1e-6), 1.0))
            r.order[smoothed], smoothed = state, smoothed + 1
        else:
            r.order[n - 1 - rest], rest = state, rest + 1
    return smoothed


@kernel
def _is_stuck(r: Any, d: Any, variance: float) -> bool:
    """Whether the copies made at the last resampling are still all but equal."""
    gap = pairs = 0.0
    for i in range(1, len(r.ancestors)):
        twins = 1.0 * (r.ancestors[i] == r.ancestors[i - 1])
        gap, pairs = gap + twins * (d[i] - d[i - 1]) ** 2, pairs + twins
    return bool(gap < 2.0 * _STUCK * variance * pairs)


@kernel
def _factor(r: Any, weight: Any, smoothed: int) -> None:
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


@kernel
def _smooth(r: Any, x: Any, keys: Any, smoothed: int, sampling_error: float) -> None:
    count, padded = len(r.ancestors), len(x) * LANES
    h = r.smoothing if r.smoothing > 0.0 else (4.0 / (count * (smoothed + 2))) ** (1.0 / (smoothed + 4))
    old, real = r.spare[0, :padded], r.spare[1, :padded]
    for block in range(len(x)):
        normals(keys[block], r.z[:smoothed])
        for k in range(smoothed):
            for lane in range(LANES):
                r.centred[k, block * LANES + lane] = r.z[k, lane]
    for i in range(padded):
        real[i] = 1.0 / count if i < count else 0.0
    for k in range(smoothed):
        state, new = r.order[k], r.centred[k]
        width = h * r.stats[state, _WIDTH]
        keep = math.sqrt(1.0 - width * width)
        for i in range(count):
            old[i] = r.white[k, r.ancestors[i]]
        for i in range(padded):
            new[i] = keep * old[i] + width * new[i] if i < count else 0.0
        _standardise(r, k, real)
        # The weighted cloud understates the variance by one sampling error, and its mean is off by another.
        scale = math.sqrt(1.0 + sampling_error * (1.0 + (r.stats[state, _VARIANCE] < r.ceiling[state])))
        for i in range(padded):
            old[i] = new[i] * scale - old[i] if i < count else 0.0
        for j in range(k, len(r.order)):
            slope = r.L[j, k]
            for block in range(len(x)):
                row, move = x[block, r.order[j]], old[block * LANES :]
                for lane in range(LANES):
                    row[lane] += slope * move[lane]


@kernel
def _standardise(r: Any, k: int, real: Any) -> None:
    """Give the new whitened row k exactly the moments that chance has given it roughly."""
    new, count = r.centred[k], len(r.ancestors)
    mean = dot(new, real, r.lanes)
    for i in range(count):
        new[i] -= mean
    for j in range(k if count > 2 * len(r.order) else 0):
        earlier = r.centred[j]
        slope = dot(new, earlier, r.lanes) / count
        for i in range(count):
            new[i] -= slope * earlier[i]
    scale = 1.0 / math.sqrt(max(dot(new, new, r.lanes) / count, 0.25))
    for i in range(count):
        new[i] *= scale


@kernel
def _roughen(r: Any, x: Any, keys: Any) -> None:
    """Jitter of K E N^(-1/n), where E is a state's range (Gordon, Salmond and Smith 1993)."""
    n, count = len(r.order), len(r.ancestors)
    for state in range(n):
        least, most = math.inf, -math.inf
        for i in range(count):
            least, most = (
                min(least, x[i // LANES, state, i % LANES]),
                max(most, x[i // LANES, state, i % LANES]),
            )
        std = r.roughening * (most - least) * count ** (-1.0 / n) * r.stats[state, _FREE]
        for block in range(len(x)):
            normals(keys[block], r.z[:1])
            for lane in range(LANES):
                x[block, state, lane] += std * r.z[0, lane]
