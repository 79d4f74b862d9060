"""What a Gaussian filter loses of a prior that the readings say little about, and how to put it back."""

import numpy as np

from hac.aliases import Floats
from hac.estimators.base import Filter
from hac.estimators.gaussian import GaussianFilter
from hac.estimators.structure import seen_states
from hac.model.distributions import Distribution, Normal, as_law
from hac.model.equations import names_in, symbol
from hac.model.system import System
from hac.model.vocabulary import wrap

_LEARNT = 0.1  # of the prior's spread: below this, the prior is all but flat where the estimate lies
_GRID = np.linspace(-6, 6, 2401)


def at_scores(law: Distribution, scores: Floats) -> Floats:
    """The values of a law that are as rare as these are for a standard normal."""
    from scipy.special import ndtr

    return law.mean + law.std * scores if isinstance(law, Normal) else law.inverse_cdf(ndtr(scores))  # type: ignore[no-any-return]


def reshaped(estimate: Filter, states: Floats, rng: np.random.Generator) -> Floats:
    """Samples of a filter, with each true prior in place of the Gaussian that stood for it.

    The readings' likelihood is the filter's Gaussian divided by the one that it started from. That times
    the true prior gives a constant's law, and the other states follow it by regression. This is exact
    for one constant that enters linearly, as a wear rate does. A bank has kept the shapes that it split.
    """
    if not isinstance(estimate, GaussianFilter):
        return states
    system, names = estimate.system, estimate.system.equations.states
    priors = {name: as_law(system.values[name]) for name in names if name not in estimate.split}
    priors = {name: prior for name, prior in priors.items() if prior.std and not isinstance(prior, Normal)}
    if not priors:
        return states
    (mean, covariance), count, constants = estimate.moments(), states.shape[1], fixed_doubts(system)
    for name, prior in priors.items():
        if name not in constants and _only_adds_up(system, name):
            i = names.index(name)
            states[i] += _reshaping(_departures(system, states, mean), covariance, i, prior, rng)
    for name, prior in priors.items():
        i = names.index(name)
        if name not in constants or covariance[i, i] <= (_LEARNT * prior.std) ** 2:
            continue
        values = at_scores(prior, _GRID)
        exponent = (
            ((values - prior.mean) / prior.std) ** 2 - (values - mean[i]) ** 2 / covariance[i, i] - _GRID**2
        )
        weights = np.exp((exponent - exponent.max()) / 2)
        levels = (states[i].argsort().argsort() + rng.uniform(size=count)) / count
        drawn = np.interp(levels, (weights.cumsum() - weights / 2) / weights.sum(), values)
        states = states + np.outer(covariance[:, i] / covariance[i, i], drawn - states[i])
    return states


def fixed_doubts(system: System) -> list[str]:
    """The uncertain states that nothing changes."""
    eq = system.equations
    return [
        name
        for name, change in eq.dynamics.items()
        if change == (symbol(name) if eq.discrete else 0)
        and not system.process_variance[name]
        and as_law(system.values[name]).std > 0
    ]


def _only_adds_up(system: System, name: str) -> bool:
    """Whether a state is its first value plus changes, and acts on no state and no sensor."""
    eq = system.equations
    changes = eq.dynamics | {name: eq.dynamics[name] - (symbol(name) if eq.discrete else 0)}
    return name not in names_in(changes.values()) | seen_states(eq)


def _departures(system: System, states: Floats, mean: Floats) -> Floats:
    """How far each sample lies from the mean, and for an angle the short way round."""
    eq, found = system.equations, states - mean[:, None]
    for i, name in enumerate(eq.states):
        if name in eq.wraps:
            found[i] = wrap(found[i], eq.wraps[name][1])
    return found


def _reshaping(
    departures: Floats, covariance: Floats, i: int, prior: Distribution, rng: np.random.Generator
) -> Floats:
    """What each sample of state i gains if the Gaussian first value behind it is swapped for the prior's."""
    std = np.sqrt(covariance.diagonal()) + 1e-150
    slopes = np.linalg.pinv(covariance / std / std[:, None], 1e-12, hermitian=True)[i] * prior.std / std[i]
    unexplained = max(1 - slopes[i] * prior.std / std[i], 0.0)
    scores = slopes @ (departures / std[:, None])
    scores = (scores + unexplained**0.5 * rng.normal(size=len(scores))).clip(-6, 6)
    return at_scores(prior, scores) - prior.mean - prior.std * scores
