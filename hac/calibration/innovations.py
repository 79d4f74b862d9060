"""The likelihood of logs, from the innovations e and their variances S of an extended Kalman filter.

    log L = -1/2 Σ (log 2πS + e² / S)                                     (Schweppe 1965)
    score = Σ (-e ∂e / S + (e² / S - 1) ∂log S / 2)
    information = Σ (∂e ∂eᵀ / S + ∂log S ∂log Sᵀ / 2)                     (Gupta and Mehra 1974)

It is exact for a linear model with Gaussian noise. The derivatives are central differences.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Bools, Floats
from hac.errors import InputError, unknown
from hac.estimators.base import Data
from hac.estimators.ekf import ExtendedFilter
from hac.estimators.quadrature.filter import QuadratureFilter
from hac.estimators.quadrature.groups import rough_groups
from hac.model.distributions import Normal, as_law
from hac.model.system import System
from hac.native import callbacks
from hac.native.kernel import kernel

VARIANCE = "process_variance."
_BLOCK = 16384
_RANGE = math.log(1e12)  # how far a noise level may move from its start
_MOST_WILD = 0.1  # if more of the readings look wild, it is the model that is off


class Readings(NamedTuple):
    """One log as the filter gets it, a row a step."""

    time: Floats
    elapsed: Floats
    u: Floats
    y: Floats


@dataclass(frozen=True)
class Unknown:
    """A quantity to estimate. Its coordinate is the logarithm of a noise level, or else the value."""

    name: str
    logarithmic: bool
    start: float
    low: float
    high: float
    scale: float

    @classmethod
    def of(cls, system: System, name: str, given: float | None) -> "Unknown":
        eq = system.equations
        noises = [noise for noise in eq.noises if not noise.startswith("rounding.")]
        if name in (*eq.parameters, *eq.states):
            law = as_law(system.values[name])
            start = law.mean if given is None else given
            system.check_limits(name, start)
            (low,), (high,) = system.limits([name])
            return cls(name, False, start, low, high, abs(start) or law.std or min(high - low, 1.0))
        if name in noises:
            if not isinstance(system.noises[name], Normal):
                raise InputError(
                    f"only the level of a normal noise can be calibrated, and {name} is {system.noises[name]}"
                )
            level = system.noises[name].std
        elif name in [VARIANCE + state for state in eq.states]:
            level = system.process_variance[name.removeprefix(VARIANCE)]
        else:
            choices = [*eq.parameters, *noises, *eq.states, *(VARIANCE + state for state in eq.states)]
            raise unknown("quantity to calibrate", name, choices)
        level = level if given is None else given
        if level <= 0:
            raise InputError(f"{name} needs a first guess above zero, as in {name}=0.01")
        return cls(name, True, math.log(level), math.log(level) - _RANGE, math.log(level) + _RANGE, 1.0)

    def value(self, coordinate: float) -> float:
        if not self.logarithmic:
            return float(coordinate)
        return 0.0 if coordinate <= self.low else math.inf if coordinate > self.high else math.exp(coordinate)

    def size(self, coordinate: float) -> float:
        """A large change of the coordinate."""
        return 1.0 if self.logarithmic else max(abs(coordinate), self.scale)

    def neighbours(self, coordinate: float) -> tuple[float, float]:
        """The two points of a difference quotient."""
        step = 1e-3 if self.logarithmic else 1e-4 * max(abs(coordinate), 0.01 * self.scale)
        return max(coordinate - step, self.low), min(coordinate + step, self.high)

    def put(self, system: System, coordinate: float) -> System:
        name, value = self.name, self.value(coordinate)
        if not self.logarithmic:
            return replace(system, values=system.values | {name: value})
        if name in system.noises:
            return system.with_noises({name: Normal(system.noises[name].mean, value)})
        return replace(
            system, process_variance=system.process_variance | {name.removeprefix(VARIANCE): value}
        )


@functools.cache
def _filtering(update: Callable[..., int]) -> Any:
    @kernel
    def run(data: Data, log: Readings, start: int, gate: Floats, out: Floats) -> int:
        flags = 0
        for k in range(start, start + len(out)):
            flags |= update(data, log.u[k], log.y[k], log.time[k], log.elapsed[k], gate, out[k - start])
        return flags

    return run


class Likelihood:
    """The likelihood of independent logs that share the unknowns."""

    def __init__(self, system: System, unknowns: Sequence[Unknown], logs: Sequence[Readings]) -> None:
        self.system, self.unknowns, self._all, self.logs = system, unknowns, logs, logs
        for item in unknowns:
            system = item.put(system, item.start)
        # Chosen once, so that the likelihood cannot jump from one form of the filter to another.
        self._groups = rough_groups(system, every_bend=False)

    def value(self, point: Floats) -> float:
        """The log-likelihood; minus infinity where the filter breaks down."""
        total = 0.0
        for log in self.logs:
            for z, spread, read in self._blocks(point, log):
                total -= (z * z + spread + math.log(2 * math.pi))[read].sum() / 2
        return float(total) if math.isfinite(total) else -math.inf

    def slopes(self, point: Floats) -> tuple[Floats, Floats]:
        """The score and the information."""
        count = len(point)
        ends = np.array([item.neighbours(x) for item, x in zip(self.unknowns, point, strict=True)])
        points = [
            point,
            *(np.where(np.arange(count) == i, end, point) for i in range(count) for end in ends[i]),
        ]
        widths, score, information = np.diff(ends), np.zeros(count), np.zeros((count, count))
        for log in self.logs:
            for blocks in zip(*(self._blocks(p, log) for p in points), strict=True):
                z, spread = (np.array([block[part][blocks[0][2]] for block in blocks]) for part in range(2))
                by_z, by_spread = (
                    np.nan_to_num((x[2::2] - x[1::2]) / widths, posinf=0, neginf=0) for x in (z, spread)
                )
                by_error = by_z + z[0] * by_spread / 2
                score += by_spread @ (z[0] ** 2 - 1) / 2 - by_error @ z[0]
                information += by_error @ by_error.T + by_spread @ by_spread.T / 2
        return score, information

    def innovations(self, point: Floats, logs: Sequence[Readings], gate: float = math.inf) -> list[Floats]:
        """Each log's innovations, in standard deviations."""
        return [np.concatenate([z for z, _, _ in self._blocks(point, log, gate)]) for log in logs]

    def screen(self, point: Floats, gate: float) -> list[Bools]:
        """Leave out the readings that are wild at this point, and mark them in an array for each log."""
        read = sum(np.count_nonzero(np.isfinite(log.y)) for log in self._all)
        while True:
            wild = [abs(z) > gate for z in self.innovations(point, self._all, gate)]
            if sum(map(np.count_nonzero, wild)) <= max(_MOST_WILD * read, 1):
                break
            gate *= 10
        self.logs = [
            log._replace(y=np.where(w, np.nan, log.y)) for log, w in zip(self._all, wild, strict=True)
        ]
        return wild

    def _blocks(
        self, point: Floats, log: Readings, gate: float = math.inf
    ) -> Iterator[tuple[Floats, Floats, Bools]]:
        """The scaled innovations, the logarithms of their variances, and which are of readings."""
        system, m = self.system, log.y.shape[1]
        for item, coordinate in zip(self.unknowns, point, strict=True):
            system = item.put(system, coordinate)
        estimate = QuadratureFilter(system, self._groups) if self._groups else ExtendedFilter(system, True)
        run, gates = _filtering(estimate.update), np.full(m, gate)
        for start in range(0, len(log.time), _BLOCK):
            out = np.ones((min(_BLOCK, len(log.time) - start), 2 * m))
            if run(estimate.data, log, start, gates, out):
                out[:] = np.nan
            callbacks.raise_pending()
            yield out[:, :m], np.log(out[:, m:]), np.isfinite(log.y[start : start + _BLOCK])
