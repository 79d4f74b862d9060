"""Dynamic programming over time and the estimated index.

In each stage the policy picks a price of wear. That sets the mean rate at which the index falls, the variance
of the fall, the chance of a sudden failure, and the reward. A failure before the end costs a `penalty`, the
Lagrange multiplier of the risk.

A cost that stops at failure would pay a policy to wreck the machines that are dear to save. So a failure never
counts for less than running the rest of the way at the safest price, and a hopeless machine gets that price.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from hac.aliases import Floats, Ints
from hac.policies.menu import Menu
from hac.policies.tables import Prices

NODES = 256
_WIDTHS = 4  # levels of noise for which a stage's values are smoothed
_NOISE = np.linspace(-5, 5, 21)
_CHANCES = np.exp(-(_NOISE**2) / 2) / np.exp(-(_NOISE**2) / 2).sum()
_HOPELESS = 0.995


@dataclass(frozen=True, eq=False)
class Stages:
    """How a life goes, by stage."""

    edges: Floats
    doubts: Floats
    """The variance of the estimated index's error, at each edge."""
    shares: Floats
    """The share of the time that is spent in each cell of the conditions."""
    paces: Floats
    """The mean fall of the index, over what the menu expects."""
    luck: Floats
    """The variance of the estimate's fall: what the menu's variance is multiplied by, and what is added to it."""


@dataclass(frozen=True, eq=False)
class Solution:
    prices: Prices
    risks: Floats
    """The chance of failing before the end, by stage and node."""
    risk: float
    reward: float
    """As far as the stages tell them."""
    price_of_life: float
    """The reward that is lost for each unit of time that the index is short."""


class _Spots(NamedTuple):
    """Places between nodes."""

    below: Ints
    share: Floats

    def of(self, values: Floats, offset: Ints | int = 0) -> Floats:
        low = values.take(self.below + offset)
        return low + self.share * (values.take(self.below + offset + 1) - low)


class _Stage(NamedTuple):
    """By node and price."""

    reward: Floats
    lost: Floats
    """The time for which the machine is out of work."""
    fails: Floats
    landing: _Spots
    width: _Spots
    scatter: _Spots
    """By width, node of the next stage, and draw of the noise."""
    safest: Floats
    """The reward of a unit of time at the safest price, by node."""


class Programme:
    def __init__(self, menu: Menu, stages: Stages) -> None:
        edges, errors = stages.edges, np.sqrt(stages.doubts)
        self._edges, self._floors = edges, -3 * errors
        ahead = np.append(np.cumsum(self._typical_variances(menu, stages)[::-1])[::-1], 0.0)
        self._scales = (edges[-1] - edges) * menu.pace + 2 * np.sqrt(ahead) + 5 * errors
        self._scales[-1] = max(self._scales[-1], 1e-3 * self._scales[-2])
        self._stages = [self._stage(menu, stages, k) for k in range(len(edges) - 1)]

    def solve(self, penalty: float | None, starts: Floats) -> Solution:
        """The best prices. With no `penalty` a failure costs nothing but the rewards that it ends."""
        value, reward, risk = np.zeros((3, NODES))
        table, nodes = np.zeros((len(self._stages), NODES), np.int64), np.arange(NODES)
        dead, risks = -(penalty or 0.0), np.zeros(table.shape)
        value[0], risk[0] = dead, 1.0
        for k, stage in reversed(list(enumerate(self._stages))):
            length, left = self._edges[k + 1] - self._edges[k], self._edges[-1] - self._edges[k]
            charged = dead if penalty is None else min(dead, stage.safest[0] * left)
            later = 0.0 if stage is self._stages[-1] else self._expected(stage, value, slice(None))
            worth = stage.reward + stage.lost * (charged - dead) / length
            worth = worth + stage.fails * dead + (1 - stage.fails) * later
            table[k] = worth.argmax(axis=1)
            chosen = nodes, table[k]
            fails = self._risks(stage, risk, chosen)
            if penalty is not None:
                table[k, (fails > _HOPELESS) | (nodes == 0)] = worth.shape[1] - 1
                fails = self._risks(stage, risk, chosen)
            reward = stage.reward[chosen] + (1 - stage.fails[chosen]) * self._expected(stage, reward, chosen)
            value, risk, dead = worth[chosen], fails, charged
            value[0], reward[0], risk[0] = dead, 0.0, 1.0
            risks[k] = risk
        step = 0.02 * self._scales[0]
        here, more, less = (self._spots(starts + shift, 0) for shift in (0.0, step, -step))
        return Solution(
            Prices(self._edges, self._floors, self._scales, table),
            risks,
            float(here.of(risk).mean()),
            float(here.of(reward).mean()),
            float((more.of(value) - less.of(value)).mean() / (2 * step)),
        )

    def _risks(self, stage: _Stage, risk: Floats, chosen: tuple[Ints, Ints]) -> Floats:
        later = 0.0 if stage is self._stages[-1] else self._expected(stage, risk, chosen)
        return stage.fails[chosen] + (1 - stage.fails[chosen]) * later

    @staticmethod
    def _expected(stage: _Stage, values: Floats, which: slice | tuple[Ints, Ints]) -> Floats:
        """The mean of the next stage's values."""
        smoothed = (stage.scatter.of(values) @ _CHANCES).ravel()
        landing, width = (_Spots(s.below[which], s.share[which]) for s in (stage.landing, stage.width))
        narrow = landing.of(smoothed, width.below * NODES)
        return narrow + width.share * (landing.of(smoothed, (width.below + 1) * NODES) - narrow)

    @staticmethod
    def _typical_variances(menu: Menu, stages: Stages) -> Floats:
        rate = np.median(menu.variances.mean(axis=1) @ stages.shares.T, axis=0)
        return np.asarray(rate * np.diff(stages.edges) * stages.luck[:, 0] + stages.luck[:, 1])

    def _stage(self, menu: Menu, stages: Stages, k: int) -> _Stage:
        length, doubt, index = stages.edges[k + 1] - stages.edges[k], stages.doubts[k + 1], self._nodes(k)
        rewards, falls, variances, hazards = menu.mixed(stages.shares[k], index)
        fall = falls * length * stages.paces[k]
        variance = variances * length * stages.luck[k, 0] + stages.luck[k, 1]
        lands, fails = index[:, None] - fall, -np.expm1(-hazards * length)
        blur = np.sqrt(fall**2 + 6 * (doubt + variance / 2)) + 1e-300
        working = np.clip(0.5 + (lands + fall / 2) / blur, 0.0, 1.0) * (1 - fails / 2)
        if k == len(stages.edges) - 2:
            least = 1e-3 * self._scales[k]  # or the answer would jump between two nodes
            fails = fails + (1 - fails) * ndtr(-lands / np.sqrt(variance + doubt + least**2))
        low, high = np.sqrt([variance.min(), variance.max()])
        widths = np.linspace(low, high, _WIDTHS)
        place = (np.sqrt(variance) - low) / (high - low or 1.0) * (_WIDTHS - 1)
        scatter = self._nodes(k + 1)[:, None] + widths[:, None, None] * _NOISE
        return _Stage(
            rewards * length * working,
            length * (1 - working),
            fails,
            self._spots(lands, k + 1),
            _between(place, _WIDTHS),
            self._spots(scatter, k + 1),
            rewards[:, -1],
        )

    def _nodes(self, edge: int) -> Floats:
        places = np.arange(NODES)
        return np.asarray(self._floors[edge] + self._scales[edge] * places / (NODES - places))

    def _spots(self, index: Floats, edge: int) -> _Spots:
        return _between(_places(index, self._floors[edge], self._scales[edge]), NODES)


def _places(index: Floats, floor: float, scale: float) -> Floats:
    above = np.maximum(index - floor, 0.0)
    return np.minimum(NODES * above / (above + scale), NODES - 1)


def _between(places: Floats, count: int) -> _Spots:
    below = np.minimum(places.astype(np.int64), count - 2)
    return _Spots(below, places - below)
