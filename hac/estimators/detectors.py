"""Two simpler detectors of a change of mode, against which Compare et al. (2015) measure the IMM filter.

Until its alarm, each holds its estimate in the first mode. It then goes on as a particle filter in the new one.
"""

import math
from statistics import NormalDist
from typing import Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from hac.aliases import Floats, Ints
from hac.errors import InputError, unknown
from hac.estimators.base import BROKEN, Estimator, Filter
from hac.estimators.imm import Diagnosis, ModeFilter, diagnose, mode_names
from hac.estimators.particles import cloud
from hac.estimators.particles.cloud import SIDE, SIZE, Cloud, was_read
from hac.estimators.particles.renewal import copy
from hac.estimators.particles.weights import choose
from hac.estimators.pf import MOST_PARTICLES, PF
from hac.model.system import System
from hac.native.code import LANES
from hac.native.kernel import kernel
from hac.settings import Number, Positive, Probability, Whole


class _Detector(Estimator):
    start: dict[str, Number] = Field(default_factory=dict)

    def starting_values(self, system: System) -> Any:
        """By state, the value that it takes on a change of mode, or NaN to keep its own."""
        states = system.equations.states
        for name, value in self.start.items():
            if name not in states:
                raise unknown("state in start:", name, states)
            system.check_limits(name, value)
        return np.array([self.start.get(name, math.nan) for name in states])


class ZTest(_Detector):
    """The sequential Z test: an alarm when several readings in a row are too far from those of the first mode.

    Attributes
    ----------
    significance, consecutive, side
        The level of the test of each reading, how many must fail it in a row, and in which direction.
    start
        The values that states take at the alarm, when the estimate goes over to the second mode.
    particles
        The size of the filter that gives the expected readings and the estimate.
    """

    significance: Probability = 0.1
    consecutive: Whole = Field(4, ge=1, le=10**9)
    side: Literal["above", "below", "both"] = "above"
    particles: Whole = Field(500, ge=2, le=MOST_PARTICLES)

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        return ZTestFilter(system, self, rng)


class Swarms(_Detector):
    """Multiple swarms: at each reading a new swarm sets out in each other mode, to be tested against the first.

    Attributes
    ----------
    particles, window
        The size of a swarm, and for how many readings it is followed.
    threshold, consecutive
        The alarm is raised when the log-likelihood ratio is above the threshold for this many swarms that set
        out one after another.
    start
        The values that states take in a new swarm, such as the least crack that can be seen.
    """

    particles: Whole = Field(25, ge=2, le=MOST_PARTICLES)
    window: Whole = Field(100, ge=1, le=MOST_PARTICLES)
    threshold: Positive = 8.0
    consecutive: Whole = Field(5, ge=1, le=MOST_PARTICLES)

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        return SwarmsFilter(system, self, rng)


class Sequential(NamedTuple):
    cloud: Cloud
    Q: Floats
    constants: Floats
    diagnosis: Diagnosis
    start: Floats
    low: float
    high: float
    consecutive: int
    hits: Ints


class Swarming(NamedTuple):
    """Swarm 0 is in the first mode. Swarm 1 + (m - 1) window + k is in mode m and set out at reading k."""

    cloud: Cloud
    Q: Floats
    constants: Floats
    diagnosis: Diagnosis
    start: Floats
    window: int
    threshold: float
    consecutive: int
    readings: Ints
    ratio: Floats
    """Each swarm's log-likelihood since it set out, less that of swarm 0."""
    ancestors: Ints


@kernel(inline=False)
def _put(c: Cloud, first: int, last: int, mode: int, values: Floats) -> None:
    """Put a range of particles in a mode, and set each of their states for which `values` has a number."""
    x = c.x[int(c.status[SIDE])]
    for i in range(first, last):
        for state in range(len(values)):
            if not math.isnan(values[state]):
                x[i // LANES, state, i % LANES] = values[state]
        x[i // LANES, c.renewal.mode, i % LANES] = mode


@kernel(inline=False)
def update_sequential(
    f: Sequential, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    flags: int = cloud.update(f.cloud, u, y, time, elapsed, gate, innovation)
    if flags or f.diagnosis.mode[0]:
        return flags
    _put(f.cloud, 0, f.cloud.count, 0, f.start[:0])
    for j in range(len(y)):
        if not math.isnan(innovation[j]):
            f.hits[j] = 0 if f.low <= innovation[j] <= f.high else f.hits[j] + 1
            if f.hits[j] >= f.consecutive:
                _put(f.cloud, 0, f.cloud.count, 1, f.start)
                return int(diagnose(f.diagnosis, 1, time))
    return 0


@kernel(inline=False)
def update_swarms(
    f: Swarming, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    c, size = f.cloud, len(f.ancestors)
    if f.diagnosis.mode[0]:
        return int(cloud.update(c, u, y, time, elapsed, gate, innovation))
    if not cloud.propose(c, u, y, time, elapsed, gate, innovation):
        return BROKEN
    nominal = _resample_swarm(f, 0)
    for swarm in range(1, len(f.ratio)):
        f.ratio[swarm] += _resample_swarm(f, swarm) - nominal
    c.status[SIDE] = 1.0 - c.status[SIDE]
    for swarm in range(len(f.ratio)):
        _put(c, swarm * size, (swarm + 1) * size, (swarm + f.window - 1) // f.window, f.start[:0])
    if not was_read(c):
        return 0
    x, best = c.x[int(c.status[SIDE])], _convincing(f)
    if best:
        for i in range(c.count):
            copy(x, best * size + i % size, x, i)
            c.weight[i], c.log_weight[i] = 1.0 / c.count, -math.log(c.count)
        return int(diagnose(f.diagnosis, (best + f.window - 1) // f.window, time))
    for mode in range(1, len(f.diagnosis.probability)):
        swarm = 1 + (mode - 1) * f.window + f.readings[0] % f.window
        for i in range(size):
            copy(x, i, x, swarm * size + i)
        _put(c, swarm * size, (swarm + 1) * size, mode, f.start)
        f.ratio[swarm] = 0.0
    f.readings[0] += 1
    return 0


@kernel(inline=False)
def _resample_swarm(f: Swarming, swarm: int) -> float:
    """Resample one swarm into the other set of blocks, and return its log-likelihood, up to a constant."""
    c, size = f.cloud, len(f.ancestors)
    first, side, top, total = swarm * size, int(c.status[SIDE]), -1e300, 0.0
    for i in range(size):
        top = max(top, c.fit[first + i])
    for i in range(size):
        c.scratch[i] = math.exp(max(c.fit[first + i], -1e300) - top)
        total += c.scratch[i]
    for i in range(size):
        c.scratch[i] /= total
    choose(0, c.scratch, c.keys[0], c.renewal.spare[0], f.ancestors)
    for i in range(size):
        copy(c.x[side], first + f.ancestors[i], c.x[1 - side], first + i)
    return top + math.log(total)


@kernel(inline=False)
def _convincing(f: Swarming) -> int:
    """The likeliest swarm among those that end a long enough run above the threshold, or 0."""
    best = 0
    for first in range(1, len(f.ratio), f.window):
        run = 0
        for reading in range(max(f.readings[0] - f.window, 0), f.readings[0]):
            swarm = first + reading % f.window
            run = run + 1 if f.ratio[swarm] > f.threshold else 0
            if run >= f.consecutive and f.ratio[swarm] > f.ratio[best]:
                best = swarm
    return best


class ZTestFilter(ModeFilter):
    update = staticmethod(update_sequential)

    def __init__(self, system: System, settings: ZTest, rng: np.random.Generator) -> None:
        super().__init__(system, PF(particles=settings.particles), rng)
        c, side = self.cloud, settings.side
        z = -NormalDist().inv_cdf(settings.significance / (2 if side == "both" else 1))
        low, high = -math.inf if side == "above" else -z, math.inf if side == "below" else z
        start, hits = settings.starting_values(system), np.zeros(len(self.sensors), np.int64)
        self.data = Sequential(
            c, c.Q, c.constants, self.diagnosis, start, low, high, settings.consecutive, hits
        )


class SwarmsFilter(ModeFilter):
    update = staticmethod(update_swarms)

    def __init__(self, system: System, settings: Swarms, rng: np.random.Generator) -> None:
        size, swarms = settings.particles, 1 + settings.window * (len(mode_names(system)) - 1)
        if size * swarms > MOST_PARTICLES:
            raise InputError(f"{swarms:,} swarms of {size:,} make more than {MOST_PARTICLES:,} particles")
        if settings.consecutive > settings.window:
            raise InputError("consecutive is above window, so there could never be an alarm")
        super().__init__(system, PF(particles=size * swarms, marginalise=False), rng)
        c = self.cloud
        c.weight[:size], c.weight[size:], c.status[SIZE] = 1 / size, 0.0, size
        self.data = Swarming(
            cloud=c,
            Q=c.Q,
            constants=c.constants,
            diagnosis=self.diagnosis,
            start=settings.starting_values(system),
            window=settings.window,
            threshold=settings.threshold,
            consecutive=settings.consecutive,
            readings=np.zeros(1, np.int64),
            ratio=np.zeros(swarms),
            ancestors=np.arange(size),
        )
