"""Finding what the decisions should depend on besides time and the index, and sorting that into cells."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from hac.aliases import Floats
from hac.policies.survey import Responses
from hac.policies.tables import Conditions

_CELLS = (1, 12, 25, 36)  # by the number of things that vary
_FEWEST = 32  # samples in a cell
_MOST_LEANINGS, _WORTH = 2, 0.15


def leanings(found: Responses, states: Floats) -> Floats:
    """The mixes of states that change which setting is best, as which of two pumps is the more worn does.

    They are the main directions in which the states, at a given index, move the settings' results apart.
    """
    basis = np.vander((found.index - found.index.mean()) / (found.index.std() or 1.0), 4)
    scale = np.where(np.ptp(states, axis=0) > 0, states.std(axis=0), np.inf)
    beside = states / scale - basis @ np.linalg.lstsq(basis, states / scale, rcond=None)[0]
    whole = (found.lived == found.lived.max(axis=1, keepdims=True)).mean(axis=1) > 0.8
    if not states.shape[1] or np.count_nonzero(whole) < 2:
        return np.zeros((0, states.shape[1]))
    axes, sizes, mixes = np.linalg.svd(beside, full_matrices=False)
    real = sizes > 0.05 * np.sqrt(len(states))
    effects = []
    for amounts in (found.falls[whole], found.rewards[whole]):
        apart = amounts - amounts.mean(axis=0)
        effect, means = apart @ axes[:, real], apart.mean(axis=1)
        effect *= abs(effect) > 4 * apart.std(axis=1, keepdims=True)
        effects.append(
            effect / (np.linalg.norm(means) * np.sqrt(len(states)) + np.linalg.norm(effect) + 1e-300)
        )
    _, strengths, ways = np.linalg.svd(np.vstack(effects), full_matrices=False)
    ways = ways[strengths > _WORTH][:_MOST_LEANINGS]
    return np.asarray((ways / sizes[real]) @ mixes[real] / scale)


def sort_conditions(
    projection: Floats, states: Floats, tasks: Floats, rng: np.random.Generator
) -> Conditions:
    """Cells for these samples. A condition with few distinct values gets a cell for each."""
    projection = projection[np.ptp(states @ projection.T, axis=0) > 0]
    projection = projection / (states @ projection.T).std(axis=0)[:, None]
    scales = 1 / np.where(np.ptp(tasks, axis=0) > 0, tasks.std(axis=0), np.inf)
    points = np.hstack([states @ projection.T, tasks * scales])
    varying = np.count_nonzero(np.ptp(points, axis=0))
    most = max(min(_CELLS[min(int(varying), len(_CELLS) - 1)], len(points) // _FEWEST), 1)
    centres, counts = np.unique(points, axis=0, return_counts=True)
    if len(centres) > most:
        with warnings.catch_warnings(action="ignore"):  # of an empty cluster, which is dropped
            centres, members = kmeans2(points, most, 20, minit="++", rng=rng)
        counts = np.bincount(members, minlength=most)
    centres = centres[counts >= min(_FEWEST // 8, counts.max())]
    sights, rest = np.hsplit(centres[np.lexsort(centres.T[::-1])], [len(projection)])
    return Conditions(*map(np.ascontiguousarray, (projection, sights, scales, rest)))
