"""Which samples are nearest to failing, in each way that the plant can.

A few probes run on to the target, all with the same noise and the same mission, so that only their states tell
them apart. They are ranked by how near they came to a failure, and a regression of rank on state ranks all others.
A poor ranking makes splitting less precise, and never biased.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats
from hac.model.equations import Equations, margin, names_in
from hac.native.code import LANES, Code
from hac.native.kernel import call_on_blocks
from hac.native.link import Native
from hac.native.lower import Scope
from hac.prognosis.method import LAG, Cloud, Lives, Method, Trip

_PROBES, _PROBES_A_STATE, _FEWEST = 256, 8, 16
_NEAR = 7.0  # standard deviations of a margin, within which one of many independent tries may cross it
_FORGETTING = 4  # recorded times, after which even a random walk is mostly its own past
_FAR = 10.0  # standard deviations of a margin, beyond which its failure is left to the nearer ones


@dataclass(frozen=True, eq=False)
class Ranking:
    """Scores that are quadratic in each state, one for each failure mode. The lowest is nearest to failing."""

    names: list[str]
    centre: Floats
    spread: Floats
    slopes: Floats
    """By mode: for the states, and then for their squares."""

    def scores(self, cloud: Cloud) -> Floats:
        z = (cloud.rows(self.names) - self.centre) / self.spread
        return np.asarray(self.slopes[:, : len(z)] @ z + self.slopes[:, len(z) :] @ z**2)


def survey(method: Method, cloud: Cloud, trip: Trip) -> tuple[list[int], bool]:
    """The failure modes that are worth samples, and whether one that is near may strike at once.

    That is so if its margin forgets its value from one recorded time to the next, as with a gust.
    """
    few = np.arange(min(_PROBES, len(cloud)))
    lives, margins = _approach(method, cloud.take(few), replace(trip, reference=trip.reference.futures(few)))
    least, whole = _least(margins), margins[:, np.isfinite(margins).all(axis=(0, 2))]
    with np.errstate(all="ignore"):
        distance = np.nan_to_num(least.mean(axis=1) / least.std(axis=1), nan=math.inf, posinf=math.inf)
    distance[lives.mode[lives.mode >= 0]] = 0.0
    modes = [mode for mode, far in enumerate(distance) if far <= max(_FAR, 2 * distance.min())]
    if whole.shape[1] < _FEWEST or len(trip.at) <= _FORGETTING:
        return modes, False
    later, steps = whole[:, :, _FORGETTING:], np.diff(whole)[:, :, _FORGETTING - 1 :]
    near = later.mean(axis=1) < _NEAR * later.std(axis=1)
    return modes, bool((near & (steps.var(axis=1) > later.var(axis=1))).any())


def rank(method: Method, cloud: Cloud, weights: Floats, trip: Trip, modes: Sequence[int]) -> Ranking:
    """The ranking for a weighted cloud of living samples. It has no scores if the state decides nothing."""
    from scipy.special import ndtri

    count = min(max(_PROBES, _PROBES_A_STATE * len(cloud.states)), len(cloud))
    chosen = np.linspace(0, len(cloud) - 1, count).astype(int)
    probes, weights = replace(cloud.take(chosen), keys=np.full(count, cloud.keys[0])), weights[chosen]
    names = [name for name, row in probes.states.items() if name != LAG and 0 < np.ptp(row) < math.inf]
    x, slopes = probes.rows(names), []
    centre, spread = x.mean(axis=1, keepdims=True), x.std(axis=1, keepdims=True) + 1e-300
    features = np.vstack([(x - centre) / spread, ((x - centre) / spread) ** 2]).T
    if names:
        common = trip.reference.futures(np.zeros(1, int))
        lives, margins = _approach(method, probes, replace(trip, reference=common))
        least = _least(margins)
        for mode in modes:
            own = np.flatnonzero((lives.mode == mode) | (lives.mode < 0))
            own = own if len(own) >= _FEWEST else np.arange(count)
            keys = np.array([np.where(lives.mode == mode, lives.end, math.inf), least[mode]]).T[own]
            ties = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
            if ties.any():
                shares = np.bincount(ties, weights[own]) / weights[own].sum()
                slopes.append(_regressed(features[own], ndtri(shares.cumsum() - shares / 2)[ties]))
    return Ranking(names, centre, spread, np.reshape(slopes, (len(slopes), 2 * len(names))))


def _regressed(features: Floats, scores: Floats) -> Floats:
    """With a ridge, since states are often all but multiples of each other."""
    x = features - features.mean(axis=0)
    return np.linalg.solve(x.T @ x + 1e-4 * len(x) * np.eye(x.shape[1]), x.T @ scores)


def _approach(method: Method, cloud: Cloud, trip: Trip) -> tuple[Lives, Floats]:
    """The lives, and the margins by mode, sample and recorded time, which are infinite once a sample has ended."""
    eq, lives = cloud.system.equations, method.run(cloud, trip)
    (function, names), shape = _margins(eq), (len(cloud), len(trip.at))
    values = {**cloud.known, **{name: row[:, None] for name, row in cloud.states.items()}, **lives.paths}
    blocks = np.zeros((-(-math.prod(shape) // LANES), len(names) + len(eq.failures), LANES))
    for row, name in enumerate(names):
        value = trip.at if name == "time" else values[name]
        blocks[:, row] = np.resize(np.broadcast_to(np.asarray(value, float), shape), blocks[:, row].shape)
    call_on_blocks(function.address, blocks)
    margins = np.hstack(list(blocks[:, len(names) :]))[:, : math.prod(shape)].reshape(-1, *shape)
    return lives, np.where((trip.at < lives.end[:, None]) & np.isfinite(margins), margins, math.inf)


def _least(margins: Floats) -> Floats:
    """Over the recorded times; 0 for a sample that reached none."""
    return np.asarray(np.nan_to_num(margins.min(axis=2), posinf=0.0))


@functools.cache
def _margins(eq: Equations) -> tuple[Native, list[str]]:
    """f(block) reads the named values from the first rows, and puts each failure's margin in the next."""
    formulas = [margin(condition) for condition in eq.failures.values()]
    names, code = sorted(names_in(formulas)), Code()
    block = code.block()
    block.store(Scope(code).bind(names, block.load(len(names))).all(formulas), len(names))
    return code.compile(), names
