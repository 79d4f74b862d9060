"""How often a fast quantity falls to each level, from its least value in each of many stretches.

The answer is a ladder: at rung ℓ stands the level that is reached afresh in a share exp(-ℓ) of the stretches.
Past what was seen, (mean - level)^p is taken as linear in ℓ. For a Gaussian process p is 2 (Rice's formula), and
another p is used only where the stretches reject that one.
"""

import math

import numpy as np

from hac.aliases import Floats
from hac.native.kernel import kernel

RUNGS: Floats = np.array([*range(-1, 8), *range(8, 32, 2)], float)
_POWERS = np.array([0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 6.0, 10.0])
_FEWEST = 12  # crossings of the lowest level that is used
_REJECTED = 9.0  # χ² by which another power must fit better


def ladder(least: Floats, mean: float) -> Floats:
    """`least` has a row for each run, and a column for each of its stretches in turn."""
    before, after = least[:, :-1].ravel(), least[:, 1:].ravel()
    shares = -np.expm1(-np.exp(-np.arange(-0.5, math.log(after.size / _FEWEST), 0.5)))
    levels = np.unique(np.quantile(after, shares, method="lower"))[::-1]
    # A dip that spans two stretches is one crossing, so only those after a clear stretch count.
    clear = before > levels[:, None]
    counts, trials = (clear & (after <= levels[:, None])).sum(axis=1), clear.sum(axis=1)
    seen = (counts >= _FEWEST / 2) & (counts < trials) & (levels < mean)
    if seen.sum() < 3:
        return np.full(len(RUNGS), after.min())
    depths, counts = mean - levels[seen], counts[seen]
    rungs = np.maximum.accumulate(-np.log(-np.log1p(-counts / trials[seen])))
    tail = slice(min(int(np.searchsorted(rungs, 1.0)), len(rungs) - 3), None)
    fitted = _extended(depths[tail] / depths[-1], rungs[tail], counts[tail]) * depths[-1]
    below = depths[0] + (RUNGS - rungs[0]) * (depths[1] - depths[0]) / max(rungs[1] - rungs[0], 0.1)
    counted = np.where(rungs[0] > RUNGS, below, np.interp(RUNGS, rungs, depths))
    return np.asarray(mean - np.maximum.accumulate(np.where(rungs[tail][0] >= RUNGS, counted, fitted)))


def _extended(depths: Floats, rungs: Floats, counts: Floats) -> Floats:
    """The depth at each of `RUNGS`. The steps between nested counts are independent, so they are what is fitted."""
    weights = 1 / np.maximum(np.diff(1 / counts), 0.1 / counts[1:])
    rises, steps = np.diff(rungs), np.diff(depths ** _POWERS[:, None], axis=1)
    slopes = np.maximum((steps * weights) @ rises / (steps**2 @ weights), 1e-9)
    misfit = (rises - slopes[:, None] * steps) ** 2 @ weights
    best = int(np.argmin(misfit - _REJECTED * (_POWERS == 2)))
    power = depths[0] ** _POWERS[best] + (RUNGS - rungs[0]) / slopes[best]
    return np.asarray(np.maximum(power, 0.0) ** (1 / _POWERS[best]))


@kernel
def rung_of(gap: float, levels: Floats) -> float:
    """The rung at which the fast quantity closes this gap. The ladder must not be flat."""
    k = 1
    while k < len(RUNGS) - 1 and gap + levels[k] > 0:
        k += 1
    drop = max(levels[k - 1] - levels[k], 1e-6 * (levels[0] - levels[len(RUNGS) - 1]))
    return float(RUNGS[k - 1] + (RUNGS[k] - RUNGS[k - 1]) * (gap + levels[k - 1]) / drop)


@kernel
def doubt_of(rung: float, stretches: float) -> float:
    """The standard error of a rung, from counting and, past what was seen, from the tail's unknown shape."""
    beyond = rung - math.log(stretches / _FEWEST)
    return math.exp(min(beyond, -1.0) / 2) / math.sqrt(_FEWEST) + 0.04 * max(beyond, 0.0)
