"""Checks that a filter's innovations are what its model says: of unit size, unbiased and white."""

import math
from dataclasses import dataclass
from typing import Any

from hac.native.kernel import kernel

COUNT, SUM, SQUARES, PRODUCTS, LAST = range(5)
_SIGNIFICANT = 3.3  # standard errors: a consistent filter fails each check once in a thousand runs


@dataclass(frozen=True)
class InnovationCheck:
    """Statistics of one sensor's innovations, each divided by its predicted standard deviation."""

    count: int
    size: float
    """The mean square: 1 if the filter's variances are right, more if it is too sure of itself."""
    bias: float
    """The mean: 0 if the model fits."""
    correlation: float
    """Between one innovation and the next: positive if Q is too small, negative if it is too large."""

    @property
    def size_ok(self) -> bool:
        """The innovations are no larger than predicted."""
        return self.size - 1 <= _SIGNIFICANT * math.sqrt(2 / self.count)

    @property
    def unbiased(self) -> bool:
        return abs(self.bias) <= _SIGNIFICANT / math.sqrt(self.count)

    @property
    def white(self) -> bool:
        return abs(self.correlation) <= _SIGNIFICANT / math.sqrt(self.count)


@kernel
def tally_innovation(tally: Any, sensor: int, innovation: float) -> None:
    tally[sensor, COUNT] += 1.0
    tally[sensor, SUM] += innovation
    tally[sensor, SQUARES] += innovation * innovation
    tally[sensor, PRODUCTS] += innovation * tally[sensor, LAST]
    tally[sensor, LAST] = innovation


def check(tally: Any) -> InnovationCheck:
    """The checks from one sensor's row of the tally, which must have counted something."""
    count, total, squares, products, _ = tally.tolist()
    return InnovationCheck(int(count), squares / count, total / count, products / squares if squares else 0.0)
