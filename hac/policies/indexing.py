"""Fitting the index of health: the remaining life under one fixed setting, as a closed formula of the state.

It puts wear, thresholds and wear rates on one scale. The formula is a sum times an exponential,

    life = (a · [1, x, h]) exp(b · [z, h]),    h = tanh(W [1, z]),

where x runs from -1 to 1, and z is the same with logarithms taken of positive states. Without h that is exact for
"what is left, over the rate". The hidden units h are added only if they fit the lives clearly better.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from hac.aliases import Bools, Floats
from hac.policies.lookup import indices
from hac.policies.tables import LEAST, STEEPEST, Index

_UNITS, _MOST_POINTS, _STEPS = 8, 2500, 30
_NEAR = 0.05  # of the span: lives shorter than this are all fitted to the same absolute precision
_EXACT = 3e-4  # a relative error that is not worth hidden units
_SLIGHT = 2e-3  # the relative effect on the life below which a state is left out
_RIDGE = 1e-3


@dataclass(frozen=True)
class Lessons:
    """States, one sample to a row and in random order, with the lives that followed them."""

    states: Floats
    lives: Floats
    cut: Bools
    """Whether a life was still going on when its run ended."""
    weights: Floats
    span: float
    """The life that matters."""

    def some(self, columns: list[int] | slice, count: int | None = None) -> "Lessons":
        picked = self.lives[:count], self.cut[:count], self.weights[:count]
        return Lessons(self.states[:count, columns], *picked, self.span)


def fit_index(data: Lessons, rng: np.random.Generator) -> tuple[list[int], Index]:
    """The columns of the states that bear on the life, and the index from those."""
    columns = _telling(data)
    data, n = data.some(columns), len(columns)
    low, high = data.states.min(axis=0), data.states.max(axis=0)
    ended = data.states[~data.cut] if data.cut.mean() < 0.75 else data.states
    logged = (ended.min(axis=0) > 1e-4 * abs(high)) & (ended.min(axis=0) < high)
    low, flat = np.where(logged, ended.min(axis=0), low), np.append(data.lives.mean(), np.zeros(n))
    index = Index(low, high, logged, np.zeros((0, n + 1)), flat, np.zeros(n), math.inf)
    index = _fitted(index, data, rng) if n else index
    return columns, index._replace(longest=float(data.lives.max()))


def _fitted(index: Index, data: Lessons, rng: np.random.Generator) -> Index:
    n = len(index.low)
    few = data.some(slice(None), _MOST_POINTS)
    index = _refitted(index, few, few.weights / (few.lives + data.span))[0]
    # Weights from the lives themselves would favour the short ones, and bias the fit.
    weights = data.weights / (np.maximum(indices(index, data.states), 0.0) + _NEAR * data.span)
    index, plain = _refitted(index, data, weights)
    if plain < _EXACT**2:
        return index
    weights, extra = weights[:_MOST_POINTS], np.zeros(_UNITS)
    plain = _refitted(index, few, weights)[1]
    rich = index._replace(
        hidden=rng.normal(size=(_UNITS, n + 1)) * np.append(1.0, np.full(n, 1.5 / math.sqrt(n))),
        linear=np.append(index.linear, extra),
        exponent=np.append(index.exponent, extra),
    )
    rich, error = _refitted(rich, few, weights)
    by_chance = 3 * _UNITS * (n + 3) / len(weights)
    return rich if error < plain * (1 - by_chance) else index


def _refitted(index: Index, data: Lessons, weights: Floats) -> tuple[Index, float]:
    """The index by least squares from this one, and its mean squared weighted error."""
    low, high, logged, n, ones = index.low, index.high, index.logged, len(index.low), np.ones(len(weights))
    x = (2 * (data.states - low) / (high - low) - 1).T
    z, ratios = x.copy(), np.maximum(data.states[:, logged] / low[logged], LEAST)
    z[logged] = (2 * np.log(ratios) / np.log(high[logged] / low[logged]) - 1).T
    cuts, inputs = np.cumsum([len(index.linear), len(index.exponent)]), np.vstack([ones, z])

    def having(p: Floats) -> Index:
        linear, exponent, hidden = np.split(p.copy(), cuts)
        return index._replace(linear=linear * data.span, exponent=exponent, hidden=hidden.reshape(-1, n + 1))

    def errors(p: Floats) -> Floats:
        error = indices(having(p), data.states) - data.lives
        return np.append(np.where(data.cut & (error > 0), 0.0, error) * weights, _RIDGE * p)

    def slopes(p: Floats) -> Floats:
        trial = having(p)
        h = np.tanh(trial.hidden @ inputs)
        terms, powers = np.vstack([ones, x, h]), np.vstack([z, h])
        total, growth = trial.linear @ terms, np.exp(np.minimum(trial.exponent @ powers, STEEPEST))
        inner = (trial.linear[n + 1 :, None] + trial.exponent[n:, None] * total) * (1 - h * h)
        rows = np.vstack(
            [terms * data.span, powers * total, (inner[:, None] * inputs).reshape(-1, len(ones))]
        )
        counts = ~(data.cut & (total * growth > data.lives))
        return np.vstack([(rows * (growth * weights * counts)).T, _RIDGE * np.eye(len(p))])

    start = np.concatenate([index.linear / data.span, index.exponent, index.hidden.ravel()])
    found = least_squares(errors, start, slopes, method="lm", max_nfev=_STEPS, ftol=1e-5, x_scale=1.0)
    return having(found.x), float(np.mean(found.fun[: len(weights)] ** 2))


def _telling(data: Lessons) -> list[int]:
    """The states whose effect on the life is neither slight nor within chance, by forward selection."""
    y, count = np.log(data.lives + 2 * _NEAR * data.span), len(data.lives)
    scaled = {
        i: (x - x.mean()) / x.std() for i, x in enumerate(data.states.T) if np.ptp(x) > 1e-9 * abs(x).max()
    }
    terms = {i: np.tanh([x / 8, x, abs(x)]) for i, x in scaled.items()}

    def misfit(columns: list[int]) -> float:
        basis = np.vstack([np.ones(count), *(terms[i] for i in columns)]).T
        return float(np.mean((basis @ np.linalg.lstsq(basis, y, rcond=None)[0] - y) ** 2))

    chosen: list[int] = []
    error = misfit(chosen)
    while options := [(misfit([*chosen, i]), i) for i in terms if i not in chosen]:
        better, column = min(options)
        if error - better < max(_SLIGHT**2, 20 * error / count):
            break
        chosen, error = [*chosen, column], better
    return sorted(chosen)
