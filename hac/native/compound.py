"""The sum of the shocks in a span of time, as a function that generated code can call.

Their number comes from the Poisson law by inversion, so it never falls as the rate rises, and plans can be
compared on the same random numbers. Their sizes come from a stream whose key is the same uniform number.
"""

import functools
import math

import llvmlite.binding as llvm
import numba
import numpy as np

from hac.aliases import Keys
from hac.native.code import Code, Number
from hac.native.kernel import kernel, reinterpret
from hac.native.random import normal, variate

_MANY = 200.0  # shocks, beyond which their number is all but normal, and their sum is scaled up from as many
NAME = "hac_compound"


def shock_flow(
    code: Code, rate: Number, chance: Number, span: Number, mean: Number, scale: Number, *law: Number
) -> Number:
    """The shocks per unit of time. `law` is the kind of their sizes, its two numbers, and the growth."""
    _register()
    drawn = code.function(NAME, rate * span, chance, mean, *law) / span
    return code.select(span > 0.0, scale * drawn + (1.0 - scale) * rate * mean, rate * mean)


@kernel
def _count(expected: float, chance: float, key: Keys) -> float:
    if expected > _MANY:
        z = normal(key, 0)
        return max(float(np.floor(expected + math.sqrt(expected) * z + (z * z + 2.0) / 6.0)), 0.0)
    count, term, beyond = 0.0, math.exp(-expected), -math.expm1(-expected)
    while chance < beyond and term > 0.0:
        count += 1.0
        term *= expected / count
        beyond -= term
    return count


@kernel(allocates=True)
def compound(
    expected: float, chance: float, mean: float, kind: float, a: float, b: float, growth: float
) -> float:
    """The sum of the sizes S. With a growth g each acts on what the last left: (Π (1 + g S) - 1) / g."""
    key = np.full(1, reinterpret(chance), np.uint64)
    count = _count(expected, chance, key)
    drawn, total = min(count, _MANY), 0.0
    for _ in range(int(drawn)):
        total += variate(int(kind), a, b, key, 0) * (1.0 + growth * total * (count == drawn))
    if count == drawn:
        return total
    total = count * mean + math.sqrt(count / drawn) * (total - drawn * mean)
    return math.expm1(growth * total) / growth if growth else total


@functools.cache
def _register() -> object:
    """Make the function known to the linker. What is returned keeps its code alive."""

    @numba.cfunc("f8(f8, f8, f8, f8, f8, f8, f8)", error_model="numpy")
    def function(
        expected: float, chance: float, mean: float, kind: float, a: float, b: float, growth: float
    ) -> float:
        return float(compound(expected, chance, mean, kind, a, b, growth)) if chance < expected else 0.0

    llvm.add_symbol(NAME, function.address)
    return function
