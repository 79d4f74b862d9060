"""The restart supervisor.

While the model fits, a filter's normalised innovations have mean zero. The supervisor sums each sensor's
innovations over blocks of time, scales the sums by their own running spread, and feeds them to a two-sided
CUSUM test (Page 1954). When a test passes its threshold the model no longer fits, and the supervisor
reopens the covariance so that the filter can learn the plant anew.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from hac.aliases import Floats
from hac.errors import unknown
from hac.estimators.base import Filter
from hac.model.distributions import as_law
from hac.model.system import System
from hac.model.units import to_time
from hac.native.kernel import kernel
from hac.settings import NonNegative, Part, Positive, Span

_SLACK = 0.5  # half the shift, in standard deviations of a block, that the test finds fastest
_CLIP = 4.0  # no single reading or block counts for more standard deviations than this
_PRIOR_BLOCKS = 20.0  # the weight of the assumption that a block's sum has the variance it should
_BLOCKS_A_RUN = 4000


class Cusum(NamedTuple):
    """The tests, with one entry a sensor in each array."""

    block: float
    threshold: float
    block_end: Floats
    total: Floats
    count: Any
    squares: Floats
    blocks: Floats
    rising: Floats
    falling: Floats


class Reopening(NamedTuple):
    """By state, the standard deviation to which a restart reopens it: the greater of these two."""

    std: Floats
    share: Floats
    """Of the size of its estimate."""


class Supervisor(Part):
    """No supervision; the base of the supervisors."""

    kinds: ClassVar[Mapping[str, str]] = {
        "restart": "hac.estimators.supervisor:Restart",
        "none": "hac.estimators.supervisor:Supervisor",
    }

    def start_tests(self, system: System, sensors: int, duration: float) -> Cusum:
        """The thresholds and the memory of the tests on the innovations, for a run of this length."""
        return Cusum(math.inf, math.inf, np.full(1, math.inf), *np.zeros((6, sensors)))

    def reopening(self, system: System, factor: float) -> Reopening:
        """How far a restart widens the estimate; `factor` turns bounds into standard deviations."""
        return Reopening(*np.zeros((2, len(system.equations.states))))

    def reopen_filter(self, estimate: Filter, factor: float) -> None:
        """Widen the estimate after a test has fired."""
        mean, covariance = estimate.moments()
        added = np.zeros(len(mean))
        reopen(self.reopening(estimate.system, factor), np.append(mean, covariance.diagonal()), added)
        estimate.widen(added)


class Restart(Supervisor):
    """Reopens the filter's covariance when its innovations show that the model no longer fits.

    Attributes
    ----------
    block
        The time over which innovations are summed; by default a 4,000th of the duration.
    threshold
        The CUSUM's threshold. At the default a sensor raises one false restart in 1.4 million blocks,
        and each unit more divides that by e.
    bounds
        The half-widths to which the bounds reopen. By default a state returns to its first spread, and a
        constant such as a wear rate to a standard deviation of at least half its value.
    """

    block: Span | None = None
    threshold: Positive = 13.0
    bounds: dict[str, NonNegative] = Field(default_factory=dict)

    def start_tests(self, system: System, sensors: int, duration: float) -> Cusum:
        for name in self.bounds:
            if name not in system.equations.states:
                raise unknown("state or learnt parameter in bounds:", name, system.equations.states)
        block = duration / _BLOCKS_A_RUN if self.block is None else to_time(self.block, system.time_unit)
        return Cusum(block, self.threshold, np.zeros(1), *np.zeros((6, sensors)))

    def reopening(self, system: System, factor: float) -> Reopening:
        std, share = np.zeros((2, len(system.equations.states)))
        for i, name in enumerate(system.equations.states):
            std[i] = as_law(system.values[name]).std
            if name in self.bounds:
                std[i] = self.bounds[name] / factor
            elif std[i] > 0 and system.equations.is_constant(name):
                share[i] = 0.5
        return Reopening(std, share)


@kernel
def reopen(to: Reopening, summary: Floats, added: Floats) -> None:
    """Store the variance that a restart adds, given the estimate's means and then its variances."""
    for i in range(len(added)):
        std = max(to.std[i], to.share[i] * abs(summary[i]))
        added[i] = max(std * std - summary[len(added) + i], 0.0)


@kernel
def count_innovation(test: Cusum, sensor: int, innovation: float) -> None:
    test.total[sensor] += min(max(innovation, -_CLIP), _CLIP)
    test.count[sensor] += 1.0


@kernel
def close_block(test: Cusum, time: float) -> bool:
    """Test the block that ends now. True calls for a restart."""
    test.block_end[0] = (np.floor(time / test.block + 1e-6) + 1.0 - 1e-7) * test.block
    fired = False
    for j in range(len(test.total)):
        if test.count[j] > 0:
            std = math.sqrt((_PRIOR_BLOCKS + test.squares[j]) / (_PRIOR_BLOCKS + test.blocks[j]))
            z = min(max(test.total[j] / math.sqrt(test.count[j]) / std, -_CLIP), _CLIP)
            test.rising[j] = max(0.0, test.rising[j] + z - _SLACK)
            test.falling[j] = max(0.0, test.falling[j] - z - _SLACK)
            evidence = max(test.rising[j], test.falling[j])
            fired |= evidence > test.threshold
            if evidence < test.threshold / 2:  # a change under way must not pass for normal spread
                test.squares[j] += (z * std) ** 2
                test.blocks[j] += 1.0
            test.total[j] = test.count[j] = 0.0
    if fired:
        for j in range(len(test.total)):
            test.rising[j] = test.falling[j] = 0.0
    return fired
