"""What the filters that carry a mean and a covariance have in common."""

import itertools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.estimators.base import Filter
from hac.model.distributions import Distribution, as_law
from hac.model.equations import Equations
from hac.model.integrate import bind
from hac.model.modes import modes_of
from hac.model.system import System
from hac.model.vocabulary import wrap
from hac.native.code import Array, Code, Number, Values, total, vector
from hac.native.kernel import kernel
from hac.native.lower import Scope

_ROUNDING = 1e-14  # a pivot below this share of its variance is rounding, and counts as zero
_NEGATIVE = -1e-9  # and one below this share is no rounding: the matrix is indefinite


class Gaussian(Protocol):
    x: Floats
    P: Floats


@kernel
def summarise_gaussian(data: Gaussian, out: Floats) -> None:
    n = len(data.x)
    for i in range(n):
        out[i], out[n + i] = data.x[i], data.P[i, i]


@kernel(inline=False)
def revise_gaussian(data: Gaussian, variance: Floats, means: Floats) -> None:
    for i in range(len(data.x)):
        if not math.isnan(means[i]):
            data.x[i] = means[i]
            for j in range(len(data.x)):
                data.P[i, j] = data.P[j, i] = 0.0
        data.P[i, i] += variance[i]


def widening(variance: Floats) -> tuple[Floats, Floats]:
    """The arguments with which `revise` adds this variance."""
    return np.array(variance, float), np.full(len(variance), math.nan)


def resetting(system: System, state: int, law: Distribution) -> tuple[Floats, Floats]:
    """The arguments with which `revise` gives one state this law."""
    variance, means = widening(np.zeros(len(system.equations.states)))
    variance[state], means[state] = law.std**2, law.mean
    return variance, means


class GaussianFilter(Filter):
    """A filter whose `data` has the mean `x` and the covariance `P`, of which the lower triangle counts."""

    summarise = staticmethod(summarise_gaussian)
    revise = staticmethod(revise_gaussian)
    split: tuple[str, ...] = ()
    """The states whose priors it carries in their own shape."""
    refresh = 0
    """The address of an f(P, memory) that makes `memory` fit a new P, if it depends on P."""

    @property
    def memory(self) -> Floats:
        """A flat view of all that one update hands to the next, besides x and P."""
        return np.zeros(0)

    def gaussian(self) -> "GaussianFilter":
        return self

    def moments(self) -> tuple[Floats, Floats]:
        lower = np.tril(self.data.P)
        return self.data.x.copy(), lower + np.tril(lower, -1).T

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        mean, covariance = self.moments()
        states = mean[:, None] + square_root(covariance) @ latin_normals(len(mean), count, rng)
        return within_ranges(self.system, states)

    def widen(self, variance: Floats) -> None:
        self.revise(self.data, *widening(variance))

    def reset(self, state: int, law: Distribution) -> None:
        self.revise(self.data, *resetting(self.system, state, law))

    def restore(self, state: int, share: float) -> None:
        new = as_law(self.system.values[self.system.equations.states[state]])
        if share == 1:
            self.reset(state, new)
            return
        for x, P in self._gaussians():
            x[state] += share * (new.mean - x[state])
            P[state] *= 1 - share
            P[:, state] *= 1 - share
        self.widen((share * new.std) ** 2 * (np.arange(len(self.data.x)) == state))

    def _gaussians(self) -> list[tuple[Floats, Floats]]:
        """Views of each mean and covariance that it keeps."""
        return [(self.data.x, self.data.P)]


def gaussian_prior(system: System) -> tuple[Floats, Floats]:
    """The mean and the covariance that such a filter starts from."""
    if modes_of(system)[1]:
        raise InputError(
            f'{system.name} jumps between modes, which one Gaussian cannot follow. Use "imm" or "pf".'
        )
    return prior_moments(system)


def prior_moments(system: System) -> tuple[Floats, Floats]:
    """The mean and the covariance of a model's initial state."""
    states = system.equations.states
    return system.means(states), np.diag([as_law(system.values[name]).std ** 2 for name in states])


def added_variance(system: System) -> Floats:
    """The estimator's `process_variance`, by state."""
    return np.array([system.process_variance[name] for name in system.equations.states], float)


def square_root(covariance: Floats) -> Floats:
    """An L with L Lᵀ = covariance. It takes states of any scale, and states with no variance."""
    std = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return std[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def latin_normals(rows: int, count: int, rng: np.random.Generator) -> Floats:
    """Standard normals with one in each of `count` equally likely strata, in a random order in each row."""
    from scipy.special import ndtri

    strata = rng.permuted(np.broadcast_to(np.arange(count, dtype=float), (rows, count)), axis=1)
    strata += rng.uniform(1e-9, 1 - 1e-9, (rows, count))
    return ndtri(strata / count)


def declare_arguments(code: Code, eq: Equations) -> tuple[Array, Array, Scope]:
    """Declare x, P, u, the constants and the time, and bind them with each noise at its mean."""
    x, P, u = code.array(), code.array(), code.array(True)
    scope = bind(code, eq, code.array(True), code.number(True))
    scope = scope.bind(eq.states, x.load(len(eq.states))).bind(eq.inputs, u.load(len(eq.inputs)))
    return x, P, scope.bind(eq.noises, [scope.values[f"mean.{name}"] for name in eq.noises])


def noise_variances(scope: Scope, noises: Sequence[str]) -> Values:
    return vector(scope.values[f"variance.{name}"] for name in noises)


def load_symmetric(stored: Array, n: int) -> Values:
    P = np.zeros((n, n), object)
    for j, i in itertools.combinations_with_replacement(range(n), 2):
        P[i, j] = P[j, i] = stored[i * n + j]
    return P


def store_lower(stored: Array, P: Values) -> None:
    for j, i in itertools.combinations_with_replacement(range(len(P)), 2):
        stored[i * len(P) + j] = P[i, j]


def nearest(code: Code, value: Number, to: Number, period: float | None) -> Number:
    """Of the angles that `value` stands for, the one nearest `to`; with no period, the value itself."""
    return value if period is None else to + code.wrap(value - to, -period / 2, period)


def state_periods(eq: Equations) -> Floats:
    """The period of each state that wraps, and 0 for the others."""
    return np.array([eq.wraps.get(name, (0.0, 0.0))[1] for name in eq.states])


def within_ranges(system: System, x: Floats) -> Floats:
    """The states, one to a row, with each that wraps brought into its range in place."""
    for i, name in enumerate(system.equations.states):
        if name in system.equations.wraps:
            low, period = system.equations.wraps[name]
            x[i] = wrap(x[i], (low, low + period))
    return x


@kernel
def short_way(difference: float, period: float) -> float:
    """A difference of angles, within half a period. With a period of 0 it stays as it is."""
    return float(difference - period * np.floor(difference / period + 0.5) if period else difference)


def condition(
    code: Code, eq: Equations, mean: Values, joint: Values, y: Array, gate: Array, innovation: Array
) -> None:
    """Condition a joint Gaussian of the readings and the state, in place, on one reading after another.

    That equals the correction with S⁻¹, and lets a missing or wild reading drop out alone. Only the lower
    triangle of `joint` counts.
    """
    for j, name in enumerate(eq.sensors):
        error = nearest(code, y[j] - mean[j], 0.0, eq.sensor_periods.get(name))
        variance, column = joint[j, j], joint[j + 1 :, j].copy()
        precision = 1.0 / variance
        # With no variance, a reading either tells nothing or contradicts the model, and is then wild.
        telling = (variance > 0.0) | (abs(error) > 1e-9 * abs(y[j]))
        innovation[j] = code.select(
            telling, error * code.function("sqrt", abs(precision)), math.nan, usually=True
        )
        used = (error * error <= gate[j] * gate[j] * variance) & (variance > 1e-300)
        weight, taken = (code.select(used, value, 0.0, usually=True) for value in (precision, error))
        gain = column * weight
        mean[j + 1 :] += gain * taken
        for i in range(len(column)):
            joint[j + 1 + i, j + 1 : j + 2 + i] -= column[: i + 1] * gain[i]


def cholesky(code: Code, P: Values) -> tuple[Values, Number]:
    """The lower triangular L with L Lᵀ = P, and whether P is indefinite.

    Each pivot is judged against its own state's variance, so the states may have any scales. A state with
    no variance of its own left gets a column of zeros.
    """
    n, indefinite = len(P), False
    L, unit = np.zeros((n, n), object), np.zeros((n, n), object)
    for j in range(n):
        # Columns are divided by the pivot, not by its root, so that no column waits for a root.
        column = vector(total([P[i, j], *(-L[i, :j] * unit[j, :j])]) for i in range(j, n))
        pivot, size = column[0], abs(P[j, j])
        indefinite = indefinite | (pivot < _NEGATIVE * size)
        L[j:, j] = column
        unit[j:, j] = column * code.select(pivot > _ROUNDING * size + 1e-300, 1.0 / pivot, 0.0)
    roots = vector(code.function("sqrt", code.clip(pivot, low=0.0)) for pivot in L.diagonal())
    return unit * roots, indefinite
