"""What a Gaussian filter loses of a constant that the readings say little about, and how to put it back."""

from typing import Any

import numpy as np

from hac.estimators.base import Filter
from hac.estimators.gaussian import GaussianFilter
from hac.model.distributions import Distribution, Normal, as_law
from hac.model.equations import symbol
from hac.native.lower import evaluator

_LEARNT = 0.1  # of the prior's spread: below this, the prior is all but flat where the estimate lies
_UNLEARNT = 0.5
_CURVED = 0.08  # the second difference over the first, across one standard deviation each way
_GRID = np.linspace(-6, 6, 2401)


def reshaped(estimate: Filter, states: Any, rng: np.random.Generator) -> Any:
    """Samples of a filter, with each constant's true prior in place of the Gaussian that stood for it.

    The readings' likelihood is the filter's Gaussian divided by the one that it started from. That times
    the true prior gives the constant's law, and the other states follow it by regression. This is exact
    for one constant that enters linearly, as a wear rate does.
    """
    from scipy.special import ndtr

    shaped = [(i, prior) for i, prior in _constants(estimate) if not isinstance(prior, Normal)]
    if not shaped:
        return states
    (mean, covariance), count = estimate.moments(), states.shape[1]
    for i, prior in shaped:
        if covariance[i, i] <= (_LEARNT * prior.std) ** 2:
            continue
        values = prior._quantile(ndtr(_GRID))
        exponent = (
            ((values - prior.mean) / prior.std) ** 2 - (values - mean[i]) ** 2 / covariance[i, i] - _GRID**2
        )
        weights = np.exp((exponent - exponent.max()) / 2)
        levels = (states[i].argsort().argsort() + rng.uniform(size=count)) / count
        drawn = np.interp(levels, (weights.cumsum() - weights / 2) / weights.sum(), values)
        states = states + np.outer(covariance[:, i] / covariance[i, i], drawn - states[i])
    return states


def curvature_warnings(estimate: Filter) -> list[str]:
    """A warning for each constant that stays uncertain and enters the dynamics far from linearly."""
    system, eq, found = estimate.system, estimate.system.equations, []
    constants = _constants(estimate)
    if not constants:
        return []
    mean, covariance = estimate.moments()
    values = dict(zip(eq.constants, system.constants(), strict=True)) | dict(
        zip(eq.states, mean, strict=True)
    )
    values |= dict(zip(eq.inputs, system.means(eq.inputs), strict=True)) | {"time": 0.0}
    values |= {name: law.mean for name, law in system.noises.items()}
    for i, prior in constants:
        std, name = np.sqrt(covariance[i, i]), eq.states[i]
        if std > _UNLEARNT * prior.std:
            dynamics = evaluator(tuple(eq.dynamics.values()))
            low, middle, high = (dynamics(values | {name: mean[i] + k * std}) for k in (-1, 0, 1))
            with np.errstate(invalid="ignore"):
                curved = abs(high + low - 2 * middle) > _CURVED * abs(high - low) + 1e-12 * abs(middle)
            if curved.any():
                found.append(
                    f"The readings say little about {name}, and the dynamics are not linear in it. A Kalman "
                    'filter then understates the tails of the life, and so the risk. Use estimator.kind = "pf".'
                )
    return found


def _constants(estimate: Filter) -> list[tuple[int, Distribution]]:
    """The position and the prior of each uncertain state of a Gaussian filter that nothing changes."""
    if not isinstance(estimate, GaussianFilter):
        return []
    system, eq = estimate.system, estimate.system.equations
    return [
        (i, prior)
        for i, (name, change) in enumerate(eq.dynamics.items())
        if change == (symbol(name) if eq.discrete else 0)
        and not system.process_variance[name]
        and (prior := as_law(system.values[name])).std > 0
    ]
