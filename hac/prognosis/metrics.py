"""Scores for estimates and for predictions of remaining useful life (RUL).

The definitions are those of Saxena et al. (2010), as Jha et al. (2017, section 7.5) use them. Scores
are fractions, not percentages.

`samples` holds one predicted distribution along its last axis, so a 2-D array has one prediction a row,
and `truth` has one value a prediction. `weights`, if given, has the shape of `samples` and need not sum
to 1. An infinite sample is censored: it did not fail within the predictor's horizon. It keeps its share
of the probability, beyond every finite time.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hac.errors import InputError

Floats = NDArray[np.float64]
__all__ = [
    "alpha_lambda",
    "coverage",
    "crps",
    "prognostic_horizon",
    "relative_accuracy",
    "relative_rmse",
    "relative_spread",
]


def relative_rmse(estimate: ArrayLike, truth: ArrayLike) -> float:
    """sqrt(mean(((estimate - truth) / truth)²)), equation 7.52 of Jha et al. (2017)."""
    estimate, truth = _pair(_numbers(estimate, "estimate"), truth)
    if np.any(truth == 0):
        raise InputError("a relative error needs true values other than 0")
    return float(np.sqrt(np.mean(((estimate - truth) / truth) ** 2)))


def relative_accuracy(predicted: ArrayLike, truth: ArrayLike) -> Floats:
    """1 - |truth - predicted| / truth for each point prediction, usually the median RUL (equation 7.53).

    It is 1 at best and has no floor: a censored prediction scores minus infinity.
    """
    predicted, truth = _pair(_numbers(predicted, "predicted"), truth)
    if np.any(truth <= 0):
        raise InputError("relative accuracy needs a true RUL above 0: drop predictions made after failure")
    return 1 - np.abs(truth - predicted) / truth


def quantile(samples: ArrayLike, level: float, weights: ArrayLike | None = None) -> Floats:
    """The smallest sample at or below which lies `level` of the probability; infinite if censored."""
    _fraction(level, "level")
    samples, weights = _weighted(samples, weights)
    order = np.argsort(samples, axis=-1)
    mass = np.cumsum(np.take_along_axis(weights, order, axis=-1), axis=-1)
    # The slack keeps rounding in the running sum from skipping a sample that is exactly at the level.
    first = np.argmax((mass >= level * mass[..., -1:] * (1 - 1e-12)) & (mass > 0), axis=-1, keepdims=True)
    return np.take_along_axis(samples, np.take_along_axis(order, first, axis=-1), axis=-1)[..., 0]


def alpha_lambda(
    samples: ArrayLike,
    truth: ArrayLike,
    alpha: float = 0.2,
    beta: float = 0.5,
    weights: ArrayLike | None = None,
) -> NDArray[np.bool_]:
    """Whether each prediction puts at least `beta` of its probability within (1 ± alpha)·true RUL."""
    _fraction(alpha, "alpha")
    samples, weights = _weighted(samples, weights)
    truth = _truth(samples, truth)
    return _holds(samples, weights, truth, alpha * np.abs(truth), beta)


def prognostic_horizon(
    times: ArrayLike,
    samples: ArrayLike,
    end_of_life: float,
    alpha: float = 0.1,
    beta: float = 0.5,
    weights: ArrayLike | None = None,
    lasting: bool = True,
) -> float:
    """How long before `end_of_life` the RUL predictions made at `times` became good; 0 if never.

    A prediction is good when at least `beta` of its probability is within ± alpha·end_of_life of the true
    RUL. With `lasting`, every later prediction must be good too; without, the first good one counts.
    """
    _fraction(alpha, "alpha")
    times = _numbers(times, "times")
    samples, weights = _weighted(samples, weights)
    if times.ndim != 1 or samples.shape[:-1] != times.shape or np.any(np.diff(times) < 0):
        raise InputError("the prognostic horizon needs rising times, and one row of samples for each")
    truth = _truth(samples, end_of_life - times)
    good = _holds(samples, weights, truth, alpha * end_of_life, beta)[times <= end_of_life]
    if lasting:
        good = np.logical_and.accumulate(good[::-1])[::-1]
    return float(end_of_life - times[np.argmax(good)]) if good.any() else 0.0


def relative_spread(samples: ArrayLike, weights: ArrayLike | None = None, robust: bool = False) -> Floats:
    """Standard deviation over |mean|, or with `robust` the median absolute deviation over |median|.

    Censored samples make the first infinite. The second stays finite while most samples are.
    """
    samples, weights = _weighted(samples, weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        if robust:
            centre = quantile(samples, 0.5, weights)
            distance = np.abs(samples - np.where(np.isfinite(centre), centre, 0)[..., None])
            spread = quantile(distance, 0.5, weights)
        else:
            samples = np.where(weights > 0, samples, 0)
            centre = np.sum(weights * samples, axis=-1)
            spread = np.sqrt(np.sum(weights * (samples - centre[..., None]) ** 2, axis=-1))
        return np.where(np.isfinite(centre), np.where(spread == 0, 0.0, spread / np.abs(centre)), np.inf)


def coverage(
    samples: ArrayLike, truth: ArrayLike, level: float = 0.9, weights: ArrayLike | None = None
) -> float:
    """The share of predictions whose central interval of probability `level` holds the truth."""
    _fraction(level, "level")
    truth = _truth(_weighted(samples, weights)[0], truth)
    low, high = (quantile(samples, tail, weights) for tail in ((1 - level) / 2, (1 + level) / 2))
    return float(np.mean((low <= truth) & (truth <= high)))


def crps(
    samples: ArrayLike, truth: ArrayLike, weights: ArrayLike | None = None, horizon: float = np.inf
) -> Floats:
    """The continuous ranked probability score of each prediction, in the unit of the samples.

    CRPS = ∫ (F(x) - [x ≥ truth])² dx, and 0 is best. Censored samples make it infinite, unless the
    integral stops at `horizon`, which leaves it a proper score.
    """
    samples, weights = _weighted(samples, weights)
    truth = np.minimum(_truth(samples, truth), horizon)[..., None]
    samples = np.where(weights > 0, np.minimum(samples, horizon), truth)
    order = np.argsort(samples, axis=-1)
    error, weights = (np.take_along_axis(a, order, axis=-1) for a in (samples - truth, weights))
    level = np.cumsum(weights, axis=-1) - weights / 2
    # Twice the pinball loss, summed over the quantiles: exact for a weighted sample, in n log n.
    with np.errstate(invalid="ignore"):
        score = 2 * np.sum(weights * error * ((error > 0) - level), axis=-1)
    return np.where(np.isinf(error).any(axis=-1), np.inf, score)


def _holds(
    samples: Floats, weights: Floats, truth: Floats, margin: ArrayLike, beta: float
) -> NDArray[np.bool_]:
    _fraction(beta, "beta")
    inside = np.abs(samples - truth[..., None]) <= np.asarray(margin)[..., None] * (1 + 1e-12)
    return np.sum(weights * inside, axis=-1) >= beta * (1 - 1e-12)


def _numbers(values: ArrayLike, name: str) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers, in rows of equal length") from None
    if array.size == 0 or np.isnan(array).any():
        raise InputError(f"{name} is empty or holds NaN, so there is nothing sound to score")
    return array


def _pair(values: Floats, truth: ArrayLike) -> tuple[Floats, Floats]:
    truth = _numbers(truth, "truth")
    if not np.isfinite(truth).all():
        raise InputError("truth must be finite: a unit that has not failed cannot be scored")
    if truth.ndim and values.ndim and truth.shape != values.shape:
        raise InputError(f"there are {values.shape} predictions but {truth.shape} true values")
    values, truth = np.broadcast_arrays(values, truth)
    return values, truth


def _truth(samples: Floats, truth: ArrayLike) -> Floats:
    return _pair(samples[..., 0], truth)[1]


def _weighted(samples: ArrayLike, weights: ArrayLike | None) -> tuple[Floats, Floats]:
    samples = np.atleast_1d(_numbers(samples, "samples"))
    weights = np.ones_like(samples) if weights is None else _numbers(weights, "weights")
    if weights.shape != samples.shape:
        raise InputError(f"weights have shape {weights.shape}, but samples {samples.shape}")
    total = weights.sum(axis=-1, keepdims=True)
    if np.any(weights < 0) or not np.all((total > 0) & np.isfinite(total)):
        raise InputError("weights must be finite, not negative, and not all 0")
    return samples, weights / total


def _fraction(value: float, name: str) -> None:
    if not 0 <= value <= 1:
        raise InputError(f"{name} must be between 0 and 1, not {value}")
