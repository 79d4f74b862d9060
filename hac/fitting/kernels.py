"""The mathematics of `laws`, compiled: the likelihood of a unit's readings, and what they say of the unit.

Given the rate r, a unit is a scalar linear system, whose Kalman estimate is a + b r with `a` and `b` free of
r. So one pass gives the likelihood as a Gaussian in r, which is then integrated over the population of
rates by Gauss-Hermite quadrature. A curved sensor x(z) is linearised about the smoothed path, found by
iteration. The gamma process enters by its mean and variance alone.

Everywhere `p` is a vector of `laws.PARAMETERS` and `form` a `laws.Switches`.
"""

import math
from typing import NamedTuple

import numpy as np

from hac.fitting.laws import (
    ENERGY,
    EXPONENTIAL,
    GROWTH,
    INITIAL,
    INITIAL_STD,
    LOAD_EFFECT,
    LOGARITHMIC,
    NOISE_EFFECT,
    PARIS,
    POWER,
    PROCESS,
    RATE,
    SENSOR,
    SHAPE,
    SPREAD,
    WIENER,
    Packed,
    Switches,
)
from hac.native.kernel import kernel

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_PASSES = 3


class Evidence(NamedTuple):
    """What one unit's readings say. Given its rate r, its damage now is N(a + b r, variance)."""

    log_likelihood: float
    best: float  # the likelihood of r is proportional to exp(-precision (r - best)² / 2)
    precision: float
    a: float
    b: float
    variance: float
    age: float
    surprise: float  # the largest innovation, in standard deviations
    surprise_at: float  # its row


@kernel
def pace(p: np.ndarray, load: float, heat: float) -> float:
    """`laws.pace`."""
    return math.exp(p[LOAD_EFFECT] * load + p[ENERGY] * heat) if load > -math.inf else 0.0


@kernel
def noisiness(form: Switches, p: np.ndarray, pace: float) -> float:
    """How many times larger than at the reference stress the variance of a step of the clock is."""
    return min(max(pace, form.slowest), form.fastest) ** p[NOISE_EFFECT] if p[NOISE_EFFECT] else 1.0


@kernel
def clock(form: Switches, p: np.ndarray, age: float) -> float:
    if form.law == POWER:
        return age ** p[SHAPE]
    return p[SHAPE] * math.log1p(age / p[SHAPE]) if form.law == LOGARITHMIC else age


@kernel
def age_at(form: Switches, p: np.ndarray, c: float) -> float:
    """The inverse of `clock`."""
    if form.law == POWER:
        return c ** (1 / p[SHAPE])
    return p[SHAPE] * math.expm1(c / p[SHAPE]) if form.law == LOGARITHMIC else c


@kernel
def damage(form: Switches, p: np.ndarray, x: float) -> float:
    """z(x), which is infinite for a level that the law never takes."""
    rise, never = x - p[INITIAL], form.sign * math.copysign(math.inf, x - p[INITIAL])
    if form.law == EXPONENTIAL and p[SHAPE] != 0:
        return form.sign * math.log1p(p[SHAPE] * rise) / p[SHAPE] if p[SHAPE] * rise > -1 else never
    if form.law == PARIS:
        if x <= 0:
            return never
        q, log = 1 - p[SHAPE], math.log(x / p[INITIAL])
        return form.sign * p[INITIAL] * (math.expm1(q * log) / q if q != 0 else log)
    return form.sign * rise


@kernel
def level(form: Switches, p: np.ndarray, z: float) -> float:
    """x(z), the inverse of `damage`."""
    z *= form.sign
    if form.law == EXPONENTIAL and p[SHAPE] != 0:
        return p[INITIAL] + math.expm1(p[SHAPE] * z) / p[SHAPE]
    if form.law == PARIS:
        q, u = 1 - p[SHAPE], z / p[INITIAL]
        if q * u <= -1:
            return math.inf if u > 0 else 0.0
        return p[INITIAL] * math.exp(math.log1p(q * u) / q if q != 0 else u)
    return p[INITIAL] + z


@kernel
def slope(form: Switches, p: np.ndarray, x: float, z: float) -> float:
    """dx/dz, written with both so as to need no power."""
    if form.law == EXPONENTIAL:
        return form.sign * (1 + p[SHAPE] * (x - p[INITIAL]))
    if form.law == PARIS:
        return form.sign * x / (p[INITIAL] + (1 - p[SHAPE]) * form.sign * z)
    return form.sign


@kernel
def sensor_noise(form: Switches, p: np.ndarray, x: float) -> float:
    """The deviation of a reading of the level x."""
    if p[GROWTH]:
        return math.sqrt(p[SENSOR] ** 2 + (p[GROWTH] * (x - p[INITIAL])) ** 2)
    return p[SENSOR] * x if form.relative else p[SENSOR]


@kernel
def _inside(form: Switches, p: np.ndarray, y: float) -> float:
    """A first guess of the level behind a reading, kept clear of the law's asymptote."""
    noise = abs(sensor_noise(form, p, y))
    if form.law == PARIS:
        return max(y, min(noise, p[INITIAL]))
    if form.law == EXPONENTIAL:
        least = min(abs(p[SHAPE]) * noise, 1.0)
        if 1 + p[SHAPE] * (y - p[INITIAL]) < least:
            return p[INITIAL] + (least - 1) / p[SHAPE]
    return y


@kernel
def rate_misfit(p: np.ndarray, best: float, precision: float, s: float) -> float:
    """Minus twice the log of the posterior density of s = log(r / rate), but for a constant."""
    return precision * (p[RATE] * math.exp(s) - best) ** 2 + (s / p[SPREAD]) ** 2


@kernel
def rate_mode(p: np.ndarray, best: float, precision: float) -> tuple[float, float]:
    """The mode and width of the posterior of log(r / rate), by Gauss-Newton steps."""
    u, weight, prior = best / p[RATE], precision * p[RATE] ** 2, 1 / p[SPREAD] ** 2
    s = weight * u * u * math.log(u) / (weight * u * u + prior) if u > 0 else 0.0
    curvature = prior
    for _ in range(40):
        e = math.exp(s)
        curvature = prior + weight * e * max(e, 2 * e - u)
        step = (weight * e * (u - e) - prior * s) / curvature
        s += min(max(step, -1.0), 1.0)
        if step * step * curvature < 1e-10:
            break
    return s, 1 / math.sqrt(curvature)


@kernel
def _over_rates(form: Switches, p: np.ndarray, best: float, precision: float) -> tuple[float, float]:
    """The log of the population's mean of exp(-precision (r - best)² / 2), and the likeliest r."""
    if form.law == WIENER:
        gain = precision * (p[SPREAD] * p[RATE]) ** 2
        log = -0.5 * (math.log1p(gain) + precision * (best - p[RATE]) ** 2 / (1 + gain))
        return log, (p[RATE] + gain * best) / (1 + gain)
    mode, width = rate_mode(p, best, precision)
    rate, peak = p[RATE] * math.exp(mode), rate_misfit(p, best, precision, mode)
    total = 0.0
    for i in range(len(_NODES)):
        misfit = rate_misfit(p, best, precision, mode + width * _NODES[i])
        total += _WEIGHTS[i] * math.exp(0.5 * (peak - misfit + _NODES[i] ** 2))
    return math.log(total * width / p[SPREAD] / math.sqrt(2 * math.pi)) - 0.5 * peak, rate


@kernel(allocates=True)
def _weigh(form: Switches, p: np.ndarray, data: Packed, unit: int, work: np.ndarray) -> Evidence:
    """Filter one unit. `work` holds for each reading: row, clock step, x, z, a, b, variance and its growth."""
    n, age, now, step, growth = 0, 0.0, 0.0, 0.0, 0.0
    factor, noise, load, heat = 1.0, 1.0, math.nan, math.nan
    for row in range(data.starts[unit], data.starts[unit + 1]):
        if data.load[row] != load or data.heat[row] != heat:
            load, heat = data.load[row], data.heat[row]
            factor = pace(p, load, heat)
            noise = p[PROCESS] ** 2 * noisiness(form, p, factor)
        age += factor * data.elapsed[row]
        before, now = now, clock(form, p, age)
        step, growth = step + (now - before), growth + noise * (now - before)
        if not math.isnan(data.signal[row]):
            x = _inside(form, p, data.signal[row])
            work[n, 0], work[n, 1], work[n, 2], work[n, 3], work[n, 7] = (
                row,
                step,
                x,
                damage(form, p, x),
                growth,
            )
            n, step, growth = n + 1, 0.0, 0.0
    passes = _PASSES if form.relative or p[GROWTH] or form.law == EXPONENTIAL or form.law == PARIS else 1
    for sweep in range(passes):
        a, b, P = 0.0, 0.0, p[INITIAL_STD] ** 2
        best, precision, misfit, surprise, surprise_at = p[RATE], 1e-12 / p[RATE] ** 2, 0.0, 0.0, 0.0
        for k in range(n):
            b, P, x, z = b + work[k, 1], P + work[k, 7], work[k, 2], work[k, 3]
            H, R = slope(form, p, x, z), sensor_noise(form, p, x) ** 2
            S = H * H * P + R
            e = data.signal[int(work[k, 0])] - x + H * (z - a)  # the innovation is e - H b r
            # Least squares in r, updated so that no large sums cancel.
            residual, total = e - H * b * best, precision + (H * b) ** 2 / S
            square = residual**2 / S * precision / total
            best, precision = best + H * b * residual / S / total, total
            misfit += square
            if sweep == passes - 1:
                misfit += math.log(2 * math.pi * S)
            if square > surprise:
                surprise, surprise_at = square, work[k, 0]
            a, b, P = a + P * H / S * e, b * R / S, P * R / S
            work[k, 4], work[k, 5], work[k, 6] = a, b, P
        log, rate = _over_rates(form, p, best, precision)
        if sweep < passes - 1:
            _smooth(form, p, rate, work[:n])
    b, P = b + step, P + growth  # the last rows may have no reading
    return Evidence(log - 0.5 * misfit, best, precision, a, b, P, age, math.sqrt(surprise), surprise_at)


@kernel
def _smooth(form: Switches, p: np.ndarray, rate: float, work: np.ndarray) -> None:
    """Move the points of linearisation to the Rauch-Tung-Striebel path at this rate."""
    z = 0.0
    for k in range(len(work) - 1, -1, -1):
        mean, P = work[k, 4] + work[k, 5] * rate, work[k, 6]
        if k < len(work) - 1:
            mean += P / (P + work[k + 1, 7]) * (z - mean - rate * work[k + 1, 1])
        z, x = mean, level(form, p, mean)
        if 1e-12 < abs(slope(form, p, x, z)) < 1e12:
            work[k, 2], work[k, 3] = x, z


@kernel(allocates=True)
def weigh(form: Switches, points: np.ndarray, data: Packed) -> np.ndarray:
    """The `Evidence` of every unit under every row of parameters, indexed [field, point, unit]."""
    out = np.empty((9, len(points), len(data.starts) - 1))
    work = np.empty((len(data.signal), 8))
    for i in range(len(points)):
        for unit in range(len(data.starts) - 1):
            evidence = _weigh(form, points[i], data, unit, work)
            for field in range(9):
                out[field, i, unit] = evidence[field]
    return out
