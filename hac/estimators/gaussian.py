"""What the filters that carry a mean and a covariance have in common."""

from typing import Any

import numpy as np

from hac.estimators.base import Filter
from hac.model.distributions import Distribution, as_law
from hac.model.system import System
from hac.native.kernel import kernel


@kernel
def summarise_gaussian(data: Any, out: Any) -> None:
    n = len(data.x)
    for i in range(n):
        out[i], out[n + i] = data.x[i], data.P[i, i]


class GaussianFilter(Filter):
    """A filter whose `data` has the mean `x` and the covariance `P`, of which the lower triangle counts."""

    summarise = staticmethod(summarise_gaussian)

    def moments(self) -> tuple[Any, Any]:
        lower = np.tril(self.data.P)
        return self.data.x.copy(), lower + np.tril(lower, -1).T

    def sample(self, count: int, rng: np.random.Generator) -> Any:
        mean, covariance = self.moments()
        return mean[:, None] + square_root(covariance) @ latin_normals(len(mean), count, rng)

    def widen(self, variance: Any) -> None:
        self.data.P[np.diag_indices(len(variance))] += variance

    def reset(self, state: int, law: Distribution) -> None:
        self.data.P[state, :] = self.data.P[:, state] = 0.0
        self.data.x[state], self.data.P[state, state] = law.mean, law.std**2


def prior_moments(system: System) -> tuple[Any, Any]:
    """The mean and the covariance of a model's initial state."""
    states = system.equations.states
    return system.means(states), np.diag([as_law(system.values[name]).std ** 2 for name in states])


def added_variance(system: System) -> Any:
    """The estimator's `process_variance`, by state."""
    return np.array([system.process_variance[name] for name in system.equations.states], float)


def square_root(covariance: Any) -> Any:
    """An L with L Lᵀ = covariance. It takes states of any scale, and states with no variance."""
    std = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    scale = np.where(std > 0, std, 1.0)
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    return std[:, None] * (vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T


def latin_normals(rows: int, count: int, rng: np.random.Generator) -> Any:
    """Standard normals with one in each of `count` equally likely strata, in a random order in each row."""
    from scipy.special import ndtri

    strata = rng.permuted(np.broadcast_to(np.arange(count, dtype=float), (rows, count)), axis=1)
    strata += rng.uniform(1e-9, 1 - 1e-9, (rows, count))
    return ndtri(strata / count)
