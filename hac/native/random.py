"""Random numbers for kernels, drawn a block at a time.

Each lane of a block has a SplitMix64 stream of its own (Steele, Lea and Flood 2014), whose whole state is
one key. The key travels with its sample, so the sample's noise does not depend on where or by which
thread it is computed. Normals come from the Box-Muller transform, with polynomials in place of the
logarithm and the sine so that the loop vectorises. They are right to 1e-8 and reach 7.5 sigma.
"""

import hashlib
import math

import numpy as np

from hac.aliases import Floats, Keys
from hac.native.code import LANES
from hac.native.kernel import kernel, reinterpret

NORMAL, UNIFORM, LOGNORMAL, GAMMA, WEIBULL, CHANCE, SPAN = range(7)
"""The last two serve shocks: a uniform number whatever the step, and the length of the step itself."""
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.uint64(0x3FF0000000000000)
_MANTISSA = np.uint64(0x000FFFFFFFFFFFFF)
_ROOT_HALF = np.uint64(0x3FE6A09E667F3BCD)
_TWO_52 = np.uint64(0x4330000000000000)


def stream(seed: int, *purpose: object) -> np.random.Generator:
    """The generator for one named purpose. Draws for one purpose never shift those for another."""
    digest = hashlib.sha256(" ".join(map(str, (seed, *purpose))).encode()).digest()
    return np.random.default_rng(int.from_bytes(digest[:16]))


def new_keys(rng: np.random.Generator, shape: int | tuple[int, ...] = LANES) -> Keys:
    """Keys for as many independent streams."""
    return rng.integers(0, 2**64, shape, np.uint64)


@kernel
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@kernel
def uniform(keys: Keys, lane: int) -> float:
    """The next number of one stream, strictly between 0 and 1."""
    keys[lane] += _GOLDEN
    return float(reinterpret(_mix(keys[lane]) >> np.uint64(12) | _ONE) - (1.0 - 2.0**-53))


@kernel
def fast_log(u: float) -> float:
    """ln u, from u = m 2^e with m near 1 and the series of 2 artanh((m - 1) / (m + 1))."""
    bits = reinterpret(u) + (_ONE - _ROOT_HALF)
    e = reinterpret(bits >> np.uint64(52) | _TWO_52) - (2.0**52 + 1023.0)
    m = reinterpret((bits & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    q = s * s
    series = 2.0 + q * (2 / 3 + q * (2 / 5 + q * (2 / 7 + q * (2 / 9 + q * (2 / 11)))))
    return float(e * math.log(2.0) + s * series)


@kernel
def _pair(bits: np.uint64) -> tuple[float, float]:
    """Two normals from 64 bits: 40 for the radius, 24 for the angle."""
    u = reinterpret(bits >> np.uint64(24) << np.uint64(12) | _ONE) - (1.0 - 2.0**-41)
    radius = math.sqrt(-2.0 * fast_log(u))
    x = (reinterpret(bits << np.uint64(40) >> np.uint64(12) | _ONE) - (1.5 - 2.0**-25)) * (math.pi / 2)
    q = x * x
    s = x * (1.0 + q * (-1 / 6 + q * (1 / 120 + q * (-1 / 5040 + q * (1 / 362880 - q * (1 / 39916800))))))
    c = 1.0 + q * (-1 / 2 + q * (1 / 24 + q * (-1 / 720 + q * (1 / 40320 - q * (1 / 3628800)))))
    s, c = 2.0 * s * c, 1.0 - 2.0 * s * s  # x is a quarter of the angle: double it twice
    return radius * (2.0 * s * c), radius * (1.0 - 2.0 * s * s)


@kernel
def normal(keys: Keys, lane: int) -> float:
    """The next standard normal of one stream."""
    keys[lane] += _GOLDEN
    return float(_pair(_mix(keys[lane]))[0])


@kernel(inline=False)
def normals(keys: Keys, out: Floats) -> None:
    """Fill `out`, of shape (rows, LANES), with standard normals. An even number of rows wastes none."""
    rows = out.shape[0]
    for row in range(0, rows - 1, 2):
        for lane in range(LANES):
            keys[lane] += _GOLDEN
            out[row, lane], out[row + 1, lane] = _pair(_mix(keys[lane]))
    if rows % 2:
        for lane in range(LANES):
            out[rows - 1, lane] = normal(keys, lane)


@kernel
def gamma(shape: float, keys: Keys, lane: int) -> float:
    """A gamma variate of scale 1 (Marsaglia and Tsang 2000)."""
    boost = uniform(keys, lane) ** (1.0 / shape) if shape < 1.0 else 1.0
    d = shape + (2 / 3 if shape < 1.0 else -1 / 3)
    while True:
        z = normal(keys, lane)
        v = (1.0 + z / math.sqrt(9.0 * d)) ** 3
        if v > 0.0 and math.log(uniform(keys, lane)) < 0.5 * z * z + d - d * v + d * math.log(v):
            return float(boost * d * v)


@kernel(inline=False)
def _other(kind: int, a: float, b: float, span: float, keys: Keys, lane: int, z: float) -> float:
    if kind == UNIFORM:
        return float(a + (b - a) * uniform(keys, lane))
    if kind == LOGNORMAL:
        return math.exp(a + b * z)
    if kind == GAMMA:
        return float(b * gamma(a * span, keys, lane) / span)
    return float(b * (-math.log(uniform(keys, lane))) ** (1.0 / a))


@kernel
def variate(kind: int, a: float, b: float, keys: Keys, lane: int) -> float:
    """One draw from a law."""
    z = normal(keys, lane)
    return float(a + b * z if kind == NORMAL else _other(kind, a, b, 1.0, keys, lane, z))


@kernel
def for_shocks(law: Floats, h: float, keys: Keys, lane: int) -> float:
    """A draw of one of the two kinds that serve shocks."""
    return float(law[3] if law[4] == 0 else h if law[0] == SPAN else uniform(keys, lane))


@kernel(inline=False)
def draw(laws: Floats, keys: Keys, out: Floats, h: float) -> None:
    """Fill `out`, of shape (rows, LANES), with noise for steps of length h. Row j follows law j mod count.

    A law is (kind, a, b, mean, scale, white). White noise is the average over the step of a process whose
    integral over one unit of time has the law's mean and variance; for a gamma law, of a gamma process.
    """
    normals(keys, out)
    law = 0
    for row in range(out.shape[0]):
        kind, a, b, mean, scale = int(laws[law, 0]), laws[law, 1], laws[law, 2], laws[law, 3], laws[law, 4]
        span = h if laws[law, 5] else 1.0
        if kind != GAMMA:
            scale /= math.sqrt(span)
        if kind == NORMAL:
            for lane in range(LANES):
                out[row, lane] = mean + scale * b * out[row, lane]
        elif kind >= CHANCE:
            for lane in range(LANES):
                out[row, lane] = for_shocks(laws[law], h, keys, lane)
        else:
            for lane in range(LANES):
                out[row, lane] = mean + scale * (_other(kind, a, b, span, keys, lane, out[row, lane]) - mean)
        law = law + 1 if law + 1 < laws.shape[0] else 0
