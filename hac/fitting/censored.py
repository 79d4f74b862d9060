"""Normal regression in which some values are only known to be larger than they stand (Tobin 1958)."""

from typing import NamedTuple

import numpy as np

from hac.aliases import Bools, Floats


class Regression(NamedTuple):
    """A new value at the row x is Student's t about x · coefficients, of scale² deviation² + x' covariance x."""

    coefficients: Floats
    covariance: Floats
    deviation: float
    freedom: int


def regress(X: Floats, y: Floats, exact: Bools, least: float) -> Regression:
    """The likeliest fit, by expectation-maximisation. `least` is a floor under the deviation."""
    from scipy.special import log_ndtr

    solver, filled = np.linalg.pinv(X), y.copy()
    deviation, weights = max(float(np.std(y - X @ (solver @ y))), least), np.ones(len(y))
    for _ in range(500):
        mean = X @ (solver @ filled)
        z = (y - mean) / deviation
        hazard = np.exp(-0.5 * z**2 - 0.5 * np.log(2 * np.pi) - log_ndtr(-z))
        weights = np.where(exact, 1.0, np.clip(hazard * (hazard - z), 0, 1))
        last, filled = (filled, deviation), np.where(exact, y, mean + deviation * hazard)
        deviation = max(float(np.sqrt(np.mean((filled - mean) ** 2 + deviation**2 * (1 - weights)))), least)
        if max(np.abs(filled - last[0]).max(), abs(deviation - last[1])) < 1e-5 * deviation:
            break
    freedom = max(int(exact.sum()) - X.shape[1], 1)
    deviation *= float(np.sqrt(exact.sum() / freedom))
    return Regression(solver @ filled, deviation**2 * np.linalg.pinv((X.T * weights) @ X), deviation, freedom)
