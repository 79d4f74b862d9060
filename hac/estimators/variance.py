"""Staged variance control (Daigle, Saha and Goebel 2012, Algorithm 2), for any filter.

A wear rate is learnt as a random walk of variance Q per unit of time. A large Q learns fast and stays vague,
and a small one is slow. So Q is steered to bring the relative spread v of the estimate to a goal v*:

    d ln Q / dt = -gain (v - v*) / v*

The paper prints the opposite sign, which would widen a spread that is already too wide.

The right gain depends on how fast the filter forgets, which takes about P / Q for a variance P. So the
default gain is Q / P, at which the loop is well damped. No product revives a Q that is zero or far too small,
so by default a spread that the readings have pressed below its goal gets at least Q = P / t, where t is the
time since the filter's start or restart.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.errors import InputError, unknown
from hac.estimators.base import Data, Filter, Revise, Summarise, Update
from hac.estimators.gaussian import resetting, widening
from hac.estimators.stages import VarianceControl
from hac.model.distributions import Distribution
from hac.model.system import System
from hac.native.kernel import kernel

_GOAL, _UNTIL, _GAIN = range(3)
_STAGE, _AGE, _FIRST_VARIANCE = range(3)
_WAITED, _WAIT = range(2)
_PACE = 0.02  # the share of the loop's time constant between adjustments: a particle summary is costly
_MOST_ERROR = 10.0  # the relative spread of a mean near zero is boundless


class Controlled(NamedTuple):
    inner: Any
    states: Ints
    """The positions of the controlled states."""
    stages: Floats
    progress: Floats
    """A row for each controlled state."""
    clock: Floats
    summary: Floats
    dt: float


def controlled(estimate: Filter, settings: VarianceControl | None) -> Filter:
    """The filter, under variance control if there are settings for it."""
    return estimate if settings is None else ControlledFilter(estimate, settings)


class ControlledFilter(Filter):
    """A filter whose `data.Q` is adjusted from its own summary. It records each Q as NAME_walk."""

    def __init__(self, inner: Filter, settings: VarianceControl) -> None:
        self.inner = inner
        states, names = inner.system.equations.states, _chosen(inner, settings)
        self.extras = (*inner.extras, *(f"{name}_walk" for name in names))
        self.update, self.summarise = _kernels(inner.update, inner.summarise)
        self.data = Controlled(
            inner.data,
            np.array([states.index(name) for name in names], np.int64),
            np.array([(stage.goal, stage.until or 0.0, stage.gain or 0.0) for stage in settings.stages]),
            np.zeros((len(names), 3)),
            np.zeros(2),
            np.zeros(2 * len(states) + len(inner.extras)),
            inner.system.dt,
        )
        self.revise = inner.revise and _revising(inner.revise, inner.summarise)
        self._begin(*widening(np.ones(len(states))))

    def _begin(self, variance: Floats, means: Floats) -> None:
        _begin(self.data, variance, means, self.moments()[1].diagonal().copy())

    @property
    def system(self) -> System:  # type: ignore[override]
        return self.inner.system

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.inner.inputs

    @property
    def sensors(self) -> tuple[str, ...]:
        return self.inner.sensors

    @property
    def ready(self) -> bool:
        return self.inner.ready

    @property
    def evaluations(self) -> float:
        return self.inner.evaluations

    def moments(self) -> tuple[Floats, Floats]:
        return self.inner.moments()

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        return self.inner.sample(count, rng)

    def widen(self, variance: Floats) -> None:
        self.inner.widen(variance)
        self._begin(*widening(variance))

    def reset(self, state: int, law: Distribution) -> None:
        self.inner.reset(state, law)
        self._begin(*resetting(self.system, state, law))

    def restore(self, state: int, share: float) -> None:
        if share == 1:
            super().restore(state, share)
        else:
            self.inner.restore(state, share)

    def set_parameter(self, name: str, value: float) -> None:
        self.inner.set_parameter(name, value)
        self.data = self.data._replace(inner=self.inner.data)

    def independent_samples(self) -> float:
        return self.inner.independent_samples()

    def gaussian(self) -> Filter | None:
        return self.inner.gaussian()

    def alarmed(self) -> None:
        self.inner.alarmed()

    def warnings(self) -> list[str]:
        return self.inner.warnings()

    def findings(self) -> dict[str, Any]:
        return self.inner.findings()


def _chosen(estimate: Filter, settings: VarianceControl) -> list[str]:
    eq = estimate.system.equations
    if np.shape(getattr(estimate.data, "Q", 0.0)) != (len(eq.states),):
        raise InputError("variance_control: this kind of estimator has no random walk to control")
    for name in settings.states:
        if name not in eq.states:
            raise unknown("state or learnt parameter in variance_control.states:", name, eq.states)
    doubt = estimate.moments()[1].diagonal() + estimate.data.Q
    constants = [name for name, size in zip(eq.states, doubt, strict=True) if size and eq.is_constant(name)]
    if not (settings.states or constants):
        raise InputError(
            "variance_control: the estimator has no uncertain constant. Have it learn a parameter, or list "
            "variance_control.states."
        )
    return list(dict.fromkeys(settings.states or constants))


@functools.cache
def _kernels(inner_update: Update[Data], inner_summarise: Summarise[Data]) -> tuple[Any, Any]:
    @kernel
    def update(
        f: Controlled, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
    ) -> int:
        flags: int = inner_update(f.inner, u, y, time, elapsed, gate, innovation)
        # Without readings the spread must grow, and that is no reason to cut the walk.
        heard = False
        for j in range(len(innovation)):
            heard |= not math.isnan(innovation[j])
        if heard:
            f.clock[_WAITED] += f.dt if elapsed == 0 < time else elapsed  # the step may have come by itself
            if f.clock[_WAITED] > f.clock[_WAIT]:
                inner_summarise(f.inner, f.summary)
                _adjust(f, f.inner.Q)
        return flags

    @kernel
    def summarise(f: Controlled, out: Floats) -> None:
        inner_summarise(f.inner, out)
        for k in range(len(f.states)):
            out[len(f.summary) + k] = f.inner.Q[f.states[k]]

    return update, summarise


@functools.cache
def _revising(inner_revise: Revise[Data], inner_summarise: Summarise[Data]) -> Revise[Controlled]:
    @kernel
    def revise(f: Controlled, variance: Floats, means: Floats) -> None:
        inner_revise(f.inner, variance, means)
        inner_summarise(f.inner, f.summary)
        _begin(f, variance, means, f.summary[len(means) :])

    return revise  # type: ignore[no-any-return]


@kernel
def _begin(f: Controlled, added: Floats, means: Floats, variance: Floats) -> None:
    """Put the states that have been widened or reset back in the first stage."""
    f.clock[_WAIT] = 0.0
    for k in range(len(f.states)):
        i = f.states[k]
        if added[i] != 0.0 or not math.isnan(means[i]):
            f.progress[k, _STAGE] = f.progress[k, _AGE] = 0.0
            f.progress[k, _FIRST_VARIANCE] = variance[i]


@kernel
def _adjust(f: Controlled, Q: Floats) -> None:
    waited, fastest = f.clock[_WAITED], 0.0
    for k in range(len(f.states)):
        i, progress = f.states[k], f.progress[k]
        mean, variance = f.summary[i], f.summary[len(Q) + i]
        spread = math.sqrt(variance) / (abs(mean) + 1e-300)
        while spread < f.stages[int(progress[_STAGE]), _UNTIL]:
            progress[_STAGE] += 1.0
        progress[_AGE] += waited
        goal, gain = f.stages[int(progress[_STAGE]), _GOAL], f.stages[int(progress[_STAGE]), _GAIN]
        error = min(spread / goal - 1.0, _MOST_ERROR)
        if gain == 0:
            if error < 0 and variance < progress[_FIRST_VARIANCE] / 2:
                Q[i] = max(Q[i], variance / progress[_AGE])
            gain = min(Q[i] / (variance + 1e-300), 0.5 / waited)
        Q[i] *= math.exp(min(max(-gain * waited * error, -1.0), 1.0))
        fastest = max(fastest, gain, 1.0 / progress[_AGE])
    f.clock[_WAITED], f.clock[_WAIT] = 0.0, _PACE / fastest
