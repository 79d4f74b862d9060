"""Log weights and the four ways to resample, in loops that vectorise."""

import math

import numpy as np

from hac.aliases import Floats, Ints, Keys
from hac.native.code import LANES
from hac.native.kernel import kernel, reinterpret
from hac.native.random import fast_log, uniform

SCHEMES = ("systematic", "stratified", "residual", "multinomial")
_SYSTEMATIC, _STRATIFIED, _RESIDUAL, _MULTINOMIAL = range(4)
_ROUND = 1.5 * 2.0**52  # adding this leaves the nearest whole number in the lowest bits


@kernel
def _exp(x: float) -> float:
    """exp x for x ≤ 0, to 1e-11, as 2^k times a series in what is left. It is 0 below -700."""
    shifted = x * (1 / math.log(2.0)) + _ROUND
    r = x - (shifted - _ROUND) * math.log(2.0)
    series = 1 / 120 + r * (1 / 720 + r * (1 / 5040 + r * (1 / 40320 + r * (1 / 362880))))
    series = 1.0 + r * (1.0 + r * (1 / 2 + r * (1 / 6 + r * (1 / 24 + r * series))))
    value = series * reinterpret(reinterpret(shifted) + np.uint64(1023) << np.uint64(52))
    return float(value) if x > -700.0 else 0.0


@kernel(inline=False)
def fold(lanes: Floats) -> float:
    """The sum of one row of a block, which is overwritten."""
    for lane in range(8):
        for other in range(8, LANES, 8):
            lanes[lane] += lanes[other + lane]
    return float(
        (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]) + ((lanes[4] + lanes[5]) + (lanes[6] + lanes[7]))
    )


@kernel(inline=False)
def dot(a: Floats, b: Floats, lanes: Floats) -> float:
    """The sum of products over whole blocks. Adding lane by lane, in the scratch `lanes`, vectorises."""
    for lane in range(LANES):
        lanes[lane] = 0.0
    for start in range(0, len(a), LANES):
        left, right = a[start:], b[start:]
        for lane in range(LANES):
            lanes[lane] += left[lane] * right[lane]
    return fold(lanes)


@kernel(inline=False)
def add_log(fit: Floats, precision: Floats) -> None:
    for i in range(len(fit)):
        fit[i] += 0.5 * fast_log(precision[i])


@kernel(inline=False)
def try_weights(
    log_weight: Floats, fit: Floats, power: float, weight: Floats, lanes: Floats
) -> tuple[float, float]:
    """Set `weight` in proportion to exp(log_weight + power fit).

    Returns the effective sample size, or 0 if no particle has any weight, and the log of the weights' sum.
    """
    for lane in range(LANES):
        lanes[lane] = -math.inf
    for start in range(0, len(fit), LANES):
        old, new = log_weight[start:], fit[start:]
        for lane in range(LANES):
            value = old[lane] + power * new[lane]
            lanes[lane] = value if value > lanes[lane] else lanes[lane]
    top = -math.inf
    for lane in range(LANES):
        top = lanes[lane] if lanes[lane] > top else top
        lanes[lane] = 0.0
    if top == -math.inf:
        return 0.0, top
    for start in range(0, len(fit), LANES):
        old, new, out = log_weight[start:], fit[start:], weight[start:]
        for lane in range(LANES):
            out[lane] = _exp(old[lane] + power * new[lane] - top)
        for lane in range(LANES):
            lanes[lane] += out[lane]
    total = fold(lanes)
    scale = 1.0 / total
    for i in range(len(weight)):
        weight[i] *= scale
    return 1.0 / dot(weight, weight, lanes), top + math.log(total)


@kernel(inline=False)
def choose(scheme: int, weight: Floats, keys: Keys, points: Floats, ancestors: Ints) -> None:
    """Fill `ancestors`, in ascending order, so that particle i has N weight[i] children on average.

    Douc, Cappé and Moulines (2005) compare the schemes. `points` is scratch, one longer than `ancestors`.
    """
    count = left = len(ancestors)
    if scheme == _RESIDUAL:
        for i in range(count):
            left -= int(count * weight[i])
    if scheme >= _RESIDUAL:  # sorted uniforms, from the sums of exponentials
        total = 0.0
        for k in range(left + 1):
            total -= fast_log(uniform(keys, 0))
            points[k] = total
        for k in range(left):
            points[k] *= left / total
    else:
        shift = uniform(keys, 0)
        for k in range(count):
            points[k] = k + (shift if scheme == _SYSTEMATIC else uniform(keys, 0))
    filled = k = last = 0
    reach = 0.0
    for i in range(count):
        children = int(count * weight[i]) if scheme == _RESIDUAL else 0
        reach += count * weight[i] - children
        while k < left and points[k] < reach:
            k, children = k + 1, children + 1
        for _ in range(min(children, count - filled)):
            ancestors[filled], filled, last = i, filled + 1, i
    for k in range(filled, count):  # rounding can leave the last point unreached
        ancestors[k] = last
