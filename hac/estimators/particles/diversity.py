"""How many independent samples a cloud is worth, and samples from it that do not repeat its particles."""

import numpy as np

from hac.aliases import Bools, Floats
from hac.estimators.gaussian import latin_normals, square_root


def continuous(x: Floats) -> Bools:
    """Which states differ between the particles and hold other than whole numbers."""
    return np.asarray((np.ptp(x, axis=1) > 0) & (x != np.round(x)).any(axis=1))


def distinct_size(x: Floats, weight: Floats, low: Floats, high: Floats) -> float:
    """Kish's size 1 / Σ W², for the state at which it is least once equal particles count as one.

    Particles that rest on a limit are equal without being copies.
    """
    squares = float(weight @ weight)
    for i in np.flatnonzero(continuous(x)):
        free = (x[i] > low[i]) & (x[i] < high[i])
        shares = np.bincount(np.unique(x[i, free], return_inverse=True)[1], weight[free])
        squares = max(squares, float(shares @ shares + weight[~free] @ weight[~free]))
    return 1 / squares


def spread_out(samples: Floats, x: Floats, weight: Floats, moved: Bools, rng: np.random.Generator) -> Floats:
    """Part the samples that repeat a particle, in the states that are `moved`, with a kernel (Liu and West 2001).

    The samples keep the cloud's mean and covariance. The kernel has Silverman's width, or less for a state that is
    skewed, flat or has two peaks, so that it fills gaps between particles and invents no tail.
    """
    count, weight = int(moved.sum()), weight / weight.sum()
    mean = x[moved] @ weight
    centred = x[moved] - mean[:, None]
    covariance = (centred * weight) @ centred.T
    z = centred / np.sqrt(covariance.diagonal() + 1e-300)[:, None]
    skew, kurtosis = z**3 @ weight, z**4 @ weight
    shape = np.clip((kurtosis - skew**2 - 1) / 2, 0.0, 1.0) ** 2 / (1 + skew**2)
    width = min((4 * (weight @ weight) / (count + 2)) ** (1 / (count + 4)), 0.5) * shape.min()
    kernel = square_root(covariance) @ latin_normals(count, samples.shape[1], rng)
    samples[moved] = mean[:, None] + (1 - width**2) ** 0.5 * (samples[moved] - mean[:, None]) + width * kernel
    return samples
