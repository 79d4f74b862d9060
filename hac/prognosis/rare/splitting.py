"""Splitting at fixed times (Del Moral and Garnier 2005; the weighted ensemble of Huber and Kim 1996).

The way to the target is cut into stages. At the start of each, the samples are ranked by how near they are to
failing. One of weight w, with a weight C of others nearer than itself, gets on average

    n ∝ w / (C + depth)

copies of weight w / n, and each copy its own noise and mission from then on. So every tenfold rarity down to
`depth` has as many samples. The first selection is from a large pool of the estimate's states.

The weight of the samples that end in any event is an unbiased estimate of its probability, whatever the ranking.
That holds under any other reference too, so the samples are grown once and serve many plans.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.native.random import new_keys
from hac.prognosis.cells import on_grid
from hac.prognosis.forecast import Forecast
from hac.prognosis.method import Cloud, Lives, Trip
from hac.prognosis.rare.nearness import Ranking, rank, survey
from hac.prognosis.rare.staged import Staged, leg, unended

_STAGES = 16
DEPTH = 0.02
"""The least probability that splitting resolves, as a share of the risk."""
_IN_TAIL, _MOST_POOLED = 100, 20_000_000  # states in the pool: as rare as the risk, and in all
_BATCH = 500_000  # numbers
_PROBE_STEPS = 16


@dataclass(frozen=True, eq=False)
class Tree:
    """Weighted samples, each with its first state, its keys and its mission."""

    forecast: Staged
    mission: Schedule
    weights: Floats
    families: Ints
    """Samples with the same number descend from the same first state. Only families are independent."""
    sudden: bool
    """Whether a failure is near that comes too suddenly to be drawn out."""


def split(
    plain: Forecast,
    mission: Schedule,
    follow: Callable[[Schedule, float], Schedule],
    sample: Callable[[int, np.random.Generator], Floats],
    target: float,
    risk: float,
    rng: np.random.Generator,
) -> Tree:
    """As many samples as `plain` has, crowded among those that fail before the target with about this risk.

    `follow` gives the reference for a mission up to a time, and `sample` draws states from the estimate.
    """
    method, cloud, depth = plain.method, plain.cloud, DEPTH * risk
    edges = _edges(cloud, mission, target)
    few = mission.futures(np.arange(min(256, len(cloud))))
    ahead = Trip(follow(few, target), target, target - cloud.time, _PROBE_STEPS, mission.times, edges[1:])
    modes, sudden = survey(method, cloud, ahead)

    def ranked(cloud: Cloud, weights: Floats) -> Ranking:
        return rank(method, cloud, weights, replace(ahead, at=edges[edges > cloud.time]), modes)

    first, weights, families = _first_states(cloud, ranked, sample, risk, rng)
    if not plain.noisy and len(mission.values) == 1:
        edges = edges[[0, -1]]
    steps = -(-plain.steps // (len(edges) - 1))
    cloud, lives, keys = first, unended(len(first)), first.keys[None]
    for edge in edges[1:-1]:
        trip = Trip(follow(mission, edge), edge, edge - cloud.time, steps, mission.times)
        cloud, lives = leg(method, cloud, trip, lives)
        alive = np.flatnonzero(lives.end == math.inf)
        scores = ranked(cloud.take(alive), weights[alive]).scores(cloud) if len(alive) else np.zeros((0, 0))
        if len(scores):
            scores[:, lives.end != math.inf] = -math.inf
            which, weights = _selected(scores, weights, len(cloud), depth, rng)
            first, cloud, keys, families = (
                first.take(which),
                cloud.take(which),
                keys[:, which],
                families[which],
            )
            lives, mission = (
                Lives(lives.end[which], lives.mode[which], {}),
                mission.branched(which, edge, rng),
            )
        cloud = replace(cloud, keys=new_keys(rng, len(cloud)))
        keys = np.vstack([keys, cloud.keys])
    return Tree(Staged(method, first, steps, mission.times, edges, keys), mission, weights, families, sudden)


def _edges(cloud: Cloud, mission: Schedule, target: float) -> Floats:
    """The stages end on samples, and not on a jump of the mission, which belongs to the stage that it is in."""
    inner = on_grid(np.linspace(cloud.time, target, _STAGES + 1)[1:-1], cloud.dt)
    inner = on_grid(inner + cloud.dt * np.isin(inner, mission.times), cloud.dt)
    inner = inner[(inner > cloud.time + cloud.dt / 2) & (inner < target - cloud.dt / 2)]
    return np.concatenate([[cloud.time], np.unique(inner), [target]])


def _first_states(
    cloud: Cloud,
    ranked: Callable[[Cloud, Floats], Ranking],
    sample: Callable[[int, np.random.Generator], Floats],
    risk: float,
    rng: np.random.Generator,
) -> tuple[Cloud, Floats, Ints]:
    """The first selection, with its weights and families. Of all batches but one, only the worst are kept."""
    count, depth = len(cloud), DEPTH * risk
    ranking = ranked(cloud, np.ones(count))
    if not len(ranking.slopes):
        return cloud, np.full(count, 1 / count), np.arange(count)
    wanted = min(math.ceil(_IN_TAIL / risk), _MOST_POOLED)
    size = max(min(_BATCH // len(cloud.states), wanted // 4), count)
    batch = cloud.filled(sample(size, rng), rng)
    which, weights = _selected(ranking.scores(batch), np.full(size, 1 / size), count, 1 / size, rng)
    closer = ranked(batch.take(which), weights)
    ranking = closer if len(closer.slopes) else ranking

    scores, names, batches = ranking.scores(batch), list(batch.states), -(-wanted // size)
    limits = np.quantile(scores, max(2 * count / wanted, 100 / size) / 2, axis=1, keepdims=True)
    worst = (scores < limits).any(axis=0)
    kept = [batch.rows(names)[:, ~worst], batch.rows(names)[:, worst]]
    for _ in range(batches - 1):
        batch = cloud.filled(sample(size, rng), rng)
        kept.append(batch.rows(names)[:, (ranking.scores(batch) < limits).any(axis=0)])
    pool, common = cloud.filled(np.hstack(kept), rng), kept[0].shape[1]
    weights = np.full(len(pool), 1 / (size * batches))
    weights[:common] = (1 - weights[common:].sum()) / common
    which, weights = _selected(ranking.scores(pool), weights, count, depth, rng)
    return pool.take(which, rng), weights, which


def _selected(
    scores: Floats, weights: Floats, count: int, depth: float, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Systematic resampling: who is copied, and the copies' weights. Each row of scores gets an equal share."""
    chances = np.zeros(len(weights))
    for row in scores:
        ties = np.unique(row, return_inverse=True)[1]
        shares = np.bincount(ties, weights)
        bounds = np.log(np.append(0.0, shares.cumsum()) + depth)
        chances += weights * (np.diff(bounds) / shares)[ties]
    order = np.argsort(weights / chances, kind="stable")
    reach = chances[order].cumsum()
    which = order[
        np.minimum(reach.searchsorted((np.arange(count) + rng.uniform()) * reach[-1] / count), len(order) - 1)
    ]
    return which, weights[which] / chances[which] * reach[-1] / count
