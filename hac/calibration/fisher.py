"""Maximising a likelihood by Fisher's scoring, and what its shape says of the estimate's error.

The information is at hand and never indefinite, and scoring with it needs no scaling of the unknowns and
about ten steps. A general optimiser would take many more passes over the logs.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Bools, Floats
from hac.calibration.innovations import Likelihood

Z95 = 1.959964
_GAIN = 1e-4  # of log-likelihood: the estimate is then within 1.5 % of a standard error of the maximum
_MOST_STEPS = 200
_DOUBTFUL = 0.15  # the standard error of a noise's logarithm
_FLAT = 1e-10  # an eigenvalue of the scaled information that is only the error of the differences


class Summit(NamedTuple):
    point: Floats
    value: float
    information: Floats
    converged: bool


def maximise(likelihood: Likelihood, point: Floats, fixed: int | None = None, gain: float = _GAIN) -> Summit:
    """Climb from a point, within the unknowns' limits, and with one of them `fixed` if that is given."""
    unknowns, value = likelihood.unknowns, likelihood.value(point)
    low, high = np.array([(item.low, item.high) for item in unknowns]).T
    information = np.zeros((len(point), len(point)))
    for _ in range(_MOST_STEPS if value > -math.inf else 0):
        score, information = likelihood.slopes(point)
        free = has_effect(likelihood, point, information) & (np.arange(len(point)) != fixed)
        best = functools.partial(_best_step, score, information, free)
        step = best(low - point, high - point)
        promise = step @ score - step @ information @ step / 2
        if promise < gain:
            return Summit(point, value, information, True)
        reach = 2 * np.array([item.size(x) for item, x in zip(unknowns, point, strict=True)])
        step = best(np.maximum(low - point, -reach), np.minimum(high - point, reach))
        for _ in range(30):
            tried = np.clip(point + step, low, high)
            if (reached := likelihood.value(tried)) >= value + 0.1 * (step @ score):
                break
            step = step / 2
        else:
            return Summit(point, value, information, bool(promise < 0.05))
        point, value = tried, reached
    return Summit(point, value, information, False)


def _best_step(score: Floats, information: Floats, free: Bools, low: Floats, high: Floats) -> Floats:
    """The maximum of the quadratic model within a box."""
    from scipy.optimize import lsq_linear

    step = np.zeros(len(score))
    if free.any():
        scale = np.sqrt(information.diagonal()[free])
        scaled = information[np.ix_(free, free)] / scale / scale[:, None]
        root = np.linalg.cholesky(scaled + 10 * _FLAT * np.eye(len(scale)))
        target = np.linalg.solve(root, score[free] / scale)
        step[free] = lsq_linear(root.T, target, (low[free] * scale, high[free] * scale), "bvls").x / scale
    return step


def has_effect(likelihood: Likelihood, point: Floats, information: Floats) -> Bools:
    """Which unknowns change the likelihood by more than rounding."""
    least = [
        1e-20 if item.logarithmic else 1e-10 / item.size(x) ** 2 if item.low < item.high else math.inf
        for item, x in zip(likelihood.unknowns, point, strict=True)
    ]
    return information.diagonal() > np.array(least)


def covariance(likelihood: Likelihood, summit: Summit) -> tuple[Any, Any, Any]:
    """The information's pseudo-inverse, the unknowns with no effect, and those that only act together."""
    acts = has_effect(likelihood, summit.point, summit.information)
    scale = np.sqrt(summit.information.diagonal()[acts])
    values, vectors = np.linalg.eigh(summit.information[np.ix_(acts, acts)] / scale / scale[:, None])
    flat, inverse, tied = values < _FLAT, np.zeros_like(summit.information), np.zeros(len(acts), bool)
    inverse[np.ix_(acts, acts)] = (
        (vectors[:, ~flat] / values[~flat]) @ vectors[:, ~flat].T / scale / scale[:, None]
    )
    tied[acts] = (vectors[:, flat] ** 2).sum(axis=1) > 1e-6
    return inverse, ~acts, tied


def rivals(likelihood: Likelihood, summit: Summit) -> list[Any]:
    """Starts from which another maximum may be reached.

    With few readings one noise can stand in for another, so that there is a maximum with a noise and one
    without it. Each start turns the vanished noises back on, and all but the last turn a doubtful one off.
    """
    low, high, noise = np.array([(u.low, u.high, u.logarithmic) for u in likelihood.unknowns]).T
    errors = noise * np.sqrt(covariance(likelihood, summit)[0].diagonal())
    off = errors > 1
    revived = summit.point + off * np.log1p(8 * errors) / 2  # four standard errors of the variance
    starts = [revived - 4.0 * (np.arange(len(off)) == j) for j in np.flatnonzero((errors > _DOUBTFUL) & ~off)]
    return [np.clip(start, low, high) for start in starts + [revived] * bool(off.any())]


def critical(likelihood: Likelihood) -> float:
    """The root of twice the fall in log-likelihood at the ends of a 95 % interval.

    It is 1.96 if the noises are known. If not, it is what gives Student's interval in a linear regression.
    """
    from scipy.special import stdtrit

    if not any(item.logarithmic for item in likelihood.unknowns):
        return Z95
    count = sum(np.count_nonzero(np.isfinite(log.y)) for log in likelihood.logs)
    free = max(count - len(likelihood.unknowns) + 1, 1)
    return math.sqrt(count * math.log1p(stdtrit(free, 0.975) ** 2 / free))


def limit(likelihood: Likelihood, summit: Summit, inverse: Floats, i: int, side: int) -> float:
    """One end of an unknown's 95 % interval: where its profile likelihood has fallen by about 1.92.

    The search starts at 1.96 standard errors, and ends there if the likelihood is as good as quadratic.
    """
    from scipy.optimize import brentq

    z, others = critical(likelihood), rivals(likelihood, summit)
    item, centre = likelihood.unknowns[i], summit.point[i]
    low, high = np.array([(other.low, other.high) for other in likelihood.unknowns]).T
    room, error = abs((item.low if side < 0 else item.high) - centre), math.sqrt(inverse[i, i])
    reach = np.array([other.size(x) for other, x in zip(likelihood.unknowns, summit.point, strict=True)])

    def miss(value: float) -> float:
        gap = min(math.sqrt(2 * max(summit.value - value, 0.0)), 10.0) - z
        return 0.0 if abs(gap) < 0.04 else gap

    @functools.cache
    def excess(distance: float) -> float:
        if not distance:
            return -z
        along = summit.point + np.clip(inverse[i] / inverse[i, i] * side * distance, -reach, reach)
        starts = [np.clip(point, low, high) for point in (along, summit.point, *others)]
        for point in starts:
            point[i] = np.clip(centre + side * distance, item.low, item.high)
        if error < 0.05 * reach[i] and miss(likelihood.value(starts[0])) == 0:
            return 0.0
        tried = [max(starts[:2], key=likelihood.value), *starts[2:]]
        return miss(max(maximise(likelihood, point, i, 0.01).value for point in tried))

    near, far = 0.0, min(z * error, room, 2.0 if item.logarithmic else math.inf)
    for _ in range(12):
        if excess(far) >= 0:
            return float(centre + side * brentq(excess, near, far, rtol=1e-3))
        if far == room:
            break
        near, far = far, min(2 * far, room)
    return side * math.inf if item.logarithmic else item.low if side < 0 else item.high
