"""How a life goes from stage to stage, as measured on whole lives under a draft of the policy."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.policies.brief import Brief
from hac.policies.fleet import Step, live
from hac.policies.menu import Menu
from hac.policies.policy import Policy
from hac.policies.trials import Ground, stage_edges

_NORMAL_TAIL = 1.755  # the mean of the top tenth of a normal law
_BANDS, _IN_A_BAND = (0.0, 0.1, 0.3, 0.6, 0.9), 100  # of the index, by quantile, and the fewest lives in one
_REGIMES, _TELLING = 5, 0.1  # the most, and the share of a stage's variance that they must foretell


@dataclass(frozen=True, eq=False)
class Stages:
    """The first axis of all but `regimes` is the stage, or its edge."""

    edges: Floats
    doubts: Floats
    """The variance of the estimated index's error."""
    regimes: Ints
    """For each cell of the conditions, its regime: conditions that last, and are alike in severity."""
    shares: Floats
    """By the regime at its start, the share of a stage that is spent in each cell."""
    moves: Floats
    """And the chance of each regime at its end."""
    mixing: Floats
    """How far a life's own shares stray: 0 for not at all, and 1 if it keeps to one cell throughout."""
    paces: Floats
    """The mean fall of the index, over what the menu expects."""
    luck: Floats
    """The variance of the estimate's fall, in three rows: values of the index, what the menu's variance is
    multiplied by there, and what is added to it."""
    starts: Floats
    """The estimated indices at the first plan."""
    start: Floats
    """The chance of each regime then."""

    def variances(self, k: int, index: Floats, expected: Floats) -> Floats:
        """In stage k, from what the menu expects by value of the index (the last axis but one) and price."""
        knots, factors, added = self.luck[k]
        more = np.interp(index, knots, np.sqrt(added)) ** 2
        return np.asarray(expected * np.interp(index, knots, factors)[:, None] + more[:, None])


class _Passage(NamedTuple):
    """One stage, for the lives that began it."""

    cells: Ints
    """At its start."""
    spent: Floats
    """The share of the time in each cell."""
    rates: Floats
    """By life and cell, the fall that the menu expects were the whole stage spent there."""
    falls: Floats
    variances: Floats
    before: Floats
    after: Floats
    """The estimated index; NaN for a life that ended, and infinite for one that lost a spare part."""


def plain_stages(brief: Brief, menu: Menu, doubt: float, index: float, regimes: Ints | None = None) -> Stages:
    """The stages before any life has been seen: as the menu has it, and with nothing learnt."""
    edges = brief.times[stage_edges(brief)]
    regimes = np.zeros(len(menu.shares), np.int64) if regimes is None else regimes
    count, chances = len(edges) - 1, np.bincount(regimes, menu.shares).astype(float)
    luck = np.zeros((count, 3, len(_BANDS) - 1))
    luck[:, 1] = 1.0
    shares, moves = np.tile(menu.shares, (count, len(chances), 1)), np.tile(chances, (count, len(chances), 1))
    flat = np.zeros(count), np.ones(count), luck, np.array([index]), chances
    return Stages(edges, np.full(count + 1, doubt), regimes, shares, moves, *flat)


def measured_stages(ground: Ground, policy: Policy) -> Stages:
    doubts, passages = _watched(ground, policy)
    stages = plain_stages(ground.brief, policy.menu, 0.0, 0.0, _regimes(policy.menu, passages))
    stages.doubts[:] = np.append(max(doubts[:2]), doubts[1:])
    for k, passage in enumerate(passages):
        _measure_luck(stages, k, passage)
    runs = [[passage for passage in passages if 4 * len(passage.cells) >= min(len(passages[0].cells), 256)]]
    if len(runs[0]) < len(stages.paces) and len(policy.menu.shares) > 1:
        # The draft wore the machines out, but the conditions that were to come must be known all the same.
        safest = np.full_like(policy.prices.table, len(policy.menu.prices) - 1)
        runs.append(_watched(ground, replace(policy, prices=policy.prices._replace(table=safest)))[1])
    for first, run in zip((0, max(len(runs[0]) - 1, 0)), runs, strict=False):
        for k in range(first, len(run)):
            _measure_conditions(stages, k, run[k], run[k + 1].cells if k + 1 < len(run) else None)
    if not passages:
        return stages
    start = np.bincount(stages.regimes[passages[0].cells], minlength=len(stages.start))
    return replace(stages, starts=passages[0].before[:2000], start=start / start.sum())


def _watched(ground: Ground, policy: Policy) -> tuple[Floats, list[_Passage]]:
    """The doubts, and the stages that some life got through."""
    brief, sharpness, edges = ground.brief, ground.sharpness, stage_edges(ground.brief)
    fleet, mission = next(ground.fleets(policy, ground.affordable(2e8, 512, 16384), "stages"))
    doubts, passages, steps = np.zeros(len(edges)), [], []
    flags, working = np.isin(policy.names, brief.origin.system.equations.flags), np.full(len(fleet), math.nan)
    for step in live(brief, policy, fleet, mission):
        if step.stage >= 0:
            steps.append(step)
        k = int(edges.searchsorted(step.stage + 1))
        if edges[k] == step.stage + 1 and len(fleet):
            (states, index), alive = fleet.look(policy, step.stage + 1), step.alive[step.ends == math.inf]
            parts = states[:, flags].round().sum(axis=1)
            whole, working[alive] = ~(parts < np.nan_to_num(working[alive], nan=parts.max())), parts
            errors = (index - fleet.true_index(policy))[index <= np.median(index)]
            # Where little is seen, the lives with the worst errors have failed, but the filter's claim counts them.
            doubts[k:] = np.fmax(_adverse(errors), sharpness.critical[step.stage + 1])
            passages += [_passage(policy.menu, steps, np.where(whole, index, math.inf))] if steps else []
            steps = []
    return doubts, passages


def _passage(menu: Menu, steps: list[Step], index: Floats) -> _Passage:
    first, count = steps[0], len(menu.shares)
    spent, rates = np.zeros((2, len(first.alive), count))
    falls, variances, after = np.zeros((3, len(first.alive)))
    for step in steps:
        rows, size = first.alive.searchsorted(step.alive), len(step.alive)
        places = np.arange(size)[:, None] * count + step.cells
        own = np.bincount(places.ravel(), np.tile(step.lengths, size), size * count).reshape(size, count)
        spent[rows] += own
        rates[rows] += menu.falls[step.prices, step.levels] * step.lengths.sum()
        falls[rows] += (menu.falls[step.prices, step.levels] * own).sum(axis=1)
        variances[rows] += (menu.variances[step.prices, step.levels] * own).sum(axis=1)
    after[:] = math.nan
    after[rows[steps[-1].ends == math.inf]] = index
    shares = spent / spent.sum(axis=1, keepdims=True)
    return _Passage(first.cells[:, 0], shares, rates, falls, variances, first.health, after)


def _regimes(menu: Menu, passages: list[_Passage]) -> Ints | None:
    """The cells in groups by their wear at the boldest price, if that foretells much of the fall in a stage."""
    order = np.argsort(menu.wear[0].mean(axis=0))
    regimes = np.argsort(order)
    if len(order) > _REGIMES:
        middles = menu.shares[order].cumsum() - menu.shares[order] / 2
        regimes = np.unique((_REGIMES * middles[regimes]).astype(np.int64), return_inverse=True)[1]
    foretold = rest = 0.0
    for passage in passages:
        own, luck = regimes[passage.cells], passage.spent @ passage.rates.mean(axis=0)
        means = np.bincount(own, luck) / np.maximum(np.bincount(own), 1)
        foretold, rest = (
            foretold + means[own].var(),
            rest + (luck - means[own]).var() + passage.variances.mean(),
        )
    least = 1e-3 * np.mean([passage.falls.mean() for passage in passages] or 0.0)
    return regimes if foretold > _TELLING * rest + len(passages) * least**2 else None


def _measure_conditions(stages: Stages, k: int, passage: _Passage, later: Ints | None) -> None:
    """Fill in stage k, and for now all later ones. `later` are the cells at which the next begins."""
    own, count = stages.regimes[passage.cells], len(stages.start)
    members = np.eye(count)[own].T + 1e-9  # a regime that no life is in goes as all do
    stages.shares[k:] = members @ passage.spent / members.sum(axis=1, keepdims=True)
    if later is not None:
        moves = members[:, ~np.isnan(passage.after)] @ np.eye(count)[stages.regimes[later]]
        stages.moves[k:] = moves / moves.sum(axis=1, keepdims=True)
    expected = stages.shares[k][own]
    mean = (passage.rates * expected).sum(axis=1)
    most = ((passage.rates - mean[:, None]) ** 2 * expected).sum()
    stages.mixing[k:] = min(
        (((passage.rates * passage.spent).sum(axis=1) - mean) ** 2).sum() / (most or 1.0), 1.0
    )


def _measure_luck(stages: Stages, k: int, passage: _Passage) -> None:
    """The same for the fall of the index, from the lives that were far enough from failing in the stage."""
    clear = np.isfinite(passage.after) & (passage.before > passage.falls + 2 * np.sqrt(passage.variances))
    if np.count_nonzero(clear) < max(len(clear) // 10, 16):
        return
    clear = np.flatnonzero(clear)[np.argsort(passage.before[clear], stable=True)]
    before, falls, variances = passage.before[clear], passage.falls[clear], passage.variances[clear]
    real = before - passage.after[clear]
    excess, middle = real.mean() - falls.mean(), np.median(real - falls)
    excess = min(excess, middle, key=abs) * (excess * middle > 0)  # skewed luck moves only one of the two
    if abs(excess) > 3 * real.std() / math.sqrt(len(real)) and falls.mean() > 0:
        stages.paces[k] = max(1 + excess / falls.mean(), 0.0)
    cuts = (len(real) * np.array(_BANDS)).astype(int)
    for band in range(len(cuts) - 1):
        some = slice(
            max(min(cuts[band], len(real) - _IN_A_BAND), 0), max(cuts[band + 1], cuts[band] + _IN_A_BAND)
        )
        found, variance = _adverse((real - stages.paces[k] * falls)[some]), variances[some].mean()
        stages.luck[k:, :2, band] = np.median(before[some]), min(found / variance, 1.0) if variance else 1.0
        stages.luck[k, 2, band] = max(found - variance, 0.0)


def _adverse(errors: Floats) -> float:
    """The variance of a normal law whose bad tail is like these errors'. Good luck can be very skewed."""
    tail = np.sort(errors)[-max(len(errors) // 10, 1) :].mean()
    return float(max(tail, 0.0) / _NORMAL_TAIL) ** 2
