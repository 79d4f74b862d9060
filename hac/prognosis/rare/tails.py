"""The tails that a particle cloud lacks.

A cloud of n independent samples has no state that is rarer than 1 / n. So each state is taken as a function of a
normal score z. Out to where a hundred samples remain, that is the cloud's own quantile. Beyond, it goes on as

    x = a + b (exp(λ z) - 1) / λ,

which is exact for a normal law (λ = 0) and a lognormal one. The scores have the cloud's correlations. A constant
keeps the shape of its prior, and the other states follow the constants by regression.
"""

from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats
from hac.estimators.gaussian import latin_normals, square_root
from hac.estimators.particles.diversity import continuous
from hac.estimators.shape import at_scores, fixed_doubts
from hac.model.distributions import Distribution, Uniform, as_law
from hac.model.system import System
from hac.prognosis.belief import Belief

ENOUGH = 100
"""The independent samples that must lie in a tail, for the cloud to show it."""
_FEWEST, _MOST = 20_000, 200_000  # samples to fit to
_SCORES = np.linspace(-7, 7, 281)
_SKEW_ERROR, _CLEAR = (
    2 / 3,
    3.0,
)  # the variance of λ from one sample, and the standard errors that show a skew
_FAMILIAR = 4.0  # how far out in its prior a constant's cloud may lie


@dataclass(frozen=True, eq=False)
class Tailed:
    """Stands in for a particle filter."""

    system: System
    root: Floats
    """Of the scores' correlations."""
    quantiles: Floats
    """At each of `_SCORES`: each constant, and what the constants leave unexplained of each other state."""
    slopes: Floats
    """Of the other states, in the constants."""

    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        scores = self.root @ latin_normals(len(self.root), count, rng)
        x = np.array([np.interp(z, _SCORES, own) for z, own in zip(scores, self.quantiles, strict=True)])
        return np.asarray(x + self.slopes @ x)

    def scores(self, states: Floats) -> Floats:
        """The normal scores behind these states."""
        x = states - self.slopes @ states
        return np.array([np.interp(row, own, _SCORES) for row, own in zip(x, self.quantiles, strict=True)])


def with_tails(belief: Belief, rng: np.random.Generator) -> Tailed | None:
    """None if the cloud is spread over modes or counts, which no smooth law stands for."""
    from scipy.special import ndtri

    worth, system = belief.independent_samples(), belief.system
    x, names = belief.sample(int(np.clip(2 * worth, _FEWEST, _MOST)), rng), system.equations.states
    varying = np.ptp(x, axis=1) > 0
    if (varying & ~continuous(x)).any():
        return None
    constant = varying & np.isin(names, fixed_doubts(system))
    slopes, centred = np.zeros((len(x), len(x))), x - x.mean(axis=1, keepdims=True)
    std = centred[constant].std(axis=1)
    fitted = np.linalg.lstsq(centred[constant].T / std, centred[varying & ~constant].T, rcond=None)[0]
    slopes[np.ix_(varying & ~constant, constant)] = fitted.T / std
    x = x - slopes @ x

    z, order, scores = ndtri((np.arange(x.shape[1]) + 0.5) / x.shape[1]), x.argsort(axis=1), np.empty_like(x)
    np.put_along_axis(scores, order, z, axis=1)
    quantiles = [
        _in_prior(row, z, worth, as_law(system.values[name])) if fixed else _extended(row, z, worth)
        for row, name, fixed in zip(np.take_along_axis(x, order, axis=1), names, constant, strict=True)
    ]
    scores *= varying[:, None]
    return Tailed(system, square_root(scores @ scores.T / (z @ z)), np.array(quantiles), slopes)


def _in_prior(x: Floats, z: Floats, worth: float, prior: Distribution) -> Floats:
    """A constant is fitted on the scale on which its prior is normal, unless the cloud has left that."""
    if isinstance(prior, Uniform):
        inside = prior.low <= np.median(x) <= prior.high
        return _extended(x, z, worth).clip(prior.low, prior.high) if inside else _extended(x, z, worth)
    values = at_scores(prior, _SCORES)
    if np.abs(np.interp(np.quantile(x, [0.01, 0.99]), values, _SCORES)).max() > _FAMILIAR:
        return _extended(x, z, worth)
    scores = np.interp(x, values, _SCORES).clip(-_FAMILIAR - 1, _FAMILIAR + 1)
    return np.interp(_extended(scores, z, worth), _SCORES, values)


def _extended(x: Floats, z: Floats, worth: float) -> Floats:
    """The quantiles at `_SCORES` of sorted values with the scores z. A skew that chance explains counts as none."""
    from scipy.special import ndtri

    edge, centred = -ndtri(min(ENOUGH / worth, 0.5)), x - x.mean()
    inner, slope = np.clip(_SCORES, -edge, edge), centred @ z / (z @ z)
    skew = np.clip(centred @ z**2 / (centred @ z), -3, 3) if slope > 0 else 0.0
    skew = skew if skew**2 * worth > _CLEAR**2 * _SKEW_ERROR else 1e-6
    beyond = slope * np.exp(-(skew**2) / 2) * (np.exp(skew * _SCORES) - np.exp(skew * inner)) / skew
    return np.asarray(np.interp(inner, z, x) + beyond)
