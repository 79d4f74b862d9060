"""Checks that a filter's innovations are what its model says: of unit size, unbiased and white."""

import math
from dataclasses import dataclass

from hac.aliases import Floats
from hac.native.kernel import kernel

COUNT, SUM, SQUARES, PRODUCTS, LAST, FOURTHS = range(6)
_SIGNIFICANT = 3.3  # standard errors: a consistent filter fails each check once in a thousand runs
_NOTICEABLE = 1.5  # times the predicted variance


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
def tally_innovation(tally: Floats, sensor: int, innovation: float) -> None:
    tally[sensor, COUNT] += 1.0
    tally[sensor, SUM] += innovation
    tally[sensor, SQUARES] += innovation * innovation
    tally[sensor, PRODUCTS] += innovation * tally[sensor, LAST]
    tally[sensor, LAST] = innovation
    tally[sensor, FOURTHS] += (innovation * innovation) ** 2


def is_too_large(tally: Floats, gaussian: bool) -> bool:
    """Whether a sensor's innovations are clearly larger than predicted.

    Where the noise is not Gaussian, a few shocks can raise the mean square by chance. Its standard error is
    then that for the kurtosis which was seen.
    """
    count, squares, fourths = tally[[COUNT, SQUARES, FOURTHS]].tolist()
    if squares <= _NOTICEABLE * count:
        return False
    kurtosis = 3.0 if gaussian else max(count * fourths / squares**2, 3.0)
    return bool(squares / count - 1 > _SIGNIFICANT * math.sqrt((kurtosis - 1) / count))


def check(tally: Floats) -> InnovationCheck:
    """The checks from one sensor's row of the tally, which must have counted something."""
    count, total, squares, products = tally[:LAST].tolist()
    return InnovationCheck(int(count), squares / count, total / count, products / squares if squares else 0.0)
