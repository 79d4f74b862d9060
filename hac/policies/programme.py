"""Dynamic programming over time, the regime of the conditions and the estimated index.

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
from hac.policies.stages import Stages
from hac.policies.tables import Prices

NODES = 256
_WIDTHS = 6  # levels of noise for which a stage's values are smoothed
_NOISE = np.linspace(-5, 5, 21)
_CHANCES = np.exp(-(_NOISE**2) / 2) / np.exp(-(_NOISE**2) / 2).sum()
_HOPELESS = 0.995

Which = slice | tuple[Ints, Ints, Ints]
"""All prices, or one for each regime and node."""


@dataclass(frozen=True, eq=False)
class Solution:
    prices: Prices
    risks: Floats
    """The chance of failing before the end, by stage, regime and node."""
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
    """By regime, node and price."""

    reward: Floats
    lost: Floats
    """The time for which the machine is out of work."""
    fails: Floats
    landing: _Spots
    """In the smoothed values, at the narrower of two widths."""
    wider: Floats
    """The weight of the other."""
    scatter: _Spots
    """By width, node of the next stage, and draw of the noise."""
    moves: Floats
    safest: float
    """The reward of a unit of time at the safest price, for a machine that is all but worn out."""


class Programme:
    def __init__(self, menu: Menu, stages: Stages) -> None:
        edges, errors = stages.edges, np.sqrt(stages.doubts)
        self._edges, self._floors, self._given = edges, -3 * errors, stages
        ahead = np.append(np.cumsum(self._typical_variances(menu, stages)[::-1])[::-1], 0.0)
        self._scales = (edges[-1] - edges) * menu.pace + 2 * np.sqrt(ahead) + 5 * errors
        self._scales[-1] = max(self._scales[-1], 1e-3 * self._scales[-2])
        self._stages = [self._stage(menu, stages, k) for k in range(len(edges) - 1)]

    def solve(self, penalty: float | None) -> Solution:
        """The best prices. With no `penalty` a failure costs nothing but the rewards that it ends."""
        shape = len(self._given.start), NODES
        (value, reward, risk), (regimes, nodes) = np.zeros((3, *shape)), np.indices(shape)
        table = np.zeros((len(self._stages), *shape), np.int64)
        dead, risks = -(penalty or 0.0), np.zeros(table.shape)
        for k, stage in reversed(list(enumerate(self._stages))):
            length, left = self._edges[k + 1] - self._edges[k], self._edges[-1] - self._edges[k]
            charged = dead if penalty is None else min(dead, stage.safest * left)
            worth = stage.reward + stage.lost * ((charged - dead) / length) + stage.fails * dead
            worth += (1 - stage.fails) * self._expected(stage, value, slice(None))
            table[k] = worth.argmax(axis=2)
            chosen = regimes, nodes, table[k]
            fails = self._risks(stage, risk, chosen)
            if penalty is not None:
                table[k, (fails > _HOPELESS) | (nodes == 0)] = worth.shape[2] - 1
                fails = self._risks(stage, risk, chosen)
            reward = stage.reward[chosen] + (1 - stage.fails[chosen]) * self._expected(stage, reward, chosen)
            value, risk, dead = worth[chosen], fails, charged
            value[:, 0], reward[:, 0], risk[:, 0] = dead, 0.0, 1.0
            risks[k] = risk
        step, start = 0.02 * self._scales[0], self._given.start
        here, more, less = (self._spots(self._given.starts + shift, 0) for shift in (0.0, step, -step))
        return Solution(
            Prices(self._edges, self._floors, self._scales, self._given.regimes, table),
            risks,
            float(here.of(start @ risk).mean()),
            float(here.of(start @ reward).mean()),
            float((more.of(start @ value) - less.of(start @ value)).mean() / (2 * step)),
        )

    def _risks(self, stage: _Stage, risk: Floats, chosen: Which) -> Floats:
        return stage.fails[chosen] + (1 - stage.fails[chosen]) * self._expected(stage, risk, chosen)

    @staticmethod
    def _expected(stage: _Stage, values: Floats, which: Which) -> Floats:
        """The mean of the next stage's values."""
        smoothed = np.ravel([stage.scatter.of(row) @ _CHANCES for row in stage.moves @ values])
        landing = _Spots(stage.landing.below[which], stage.landing.share[which])
        narrow = landing.of(smoothed)
        return narrow + stage.wider[which] * (landing.of(smoothed, NODES) - narrow)

    @staticmethod
    def _typical_variances(menu: Menu, stages: Stages) -> Floats:
        rate = np.median(menu.variances.mean(axis=1) @ stages.shares.mean(axis=1).T, axis=0)
        factors, added = np.median(stages.luck[:, 1:], axis=2).T
        return np.asarray(rate * np.diff(stages.edges) * factors + added)

    def _stage(self, menu: Menu, stages: Stages, k: int) -> _Stage:
        length, doubt, index = stages.edges[k + 1] - stages.edges[k], stages.doubts[k + 1], self._nodes(k)
        left = stages.edges[-1] - stages.edges[k] - length / 2
        rewards, falls, variances, hazards, apart = np.stack(
            [menu.mixed(shares, index, left) for shares in stages.shares[k]], axis=1
        )
        fall = falls * length * stages.paces[k]
        variance = stages.variances(k, index, variances * length) + stages.mixing[k] * apart * length**2
        lands, fails = index[:, None] - fall, -np.expm1(-hazards * length)
        blur = np.sqrt(fall**2 + 6 * (doubt + variance / 2)) + 1e-300
        working = np.clip(0.5 + (lands + fall / 2) / blur, 0.0, 1.0) * (1 - fails / 2)
        if k == len(stages.edges) - 2:
            least = 1e-3 * self._scales[k]  # or the answer would jump between two nodes
            fails = fails + (1 - fails) * ndtr(-lands / np.sqrt(variance + doubt + least**2))
        low, high = np.array([variance.min(), variance.max()]) ** 0.25
        widths = np.linspace(low, high, _WIDTHS) ** 2
        width = _between((variance**0.25 - low) / (high - low or 1.0) * (_WIDTHS - 1), _WIDTHS)
        landing, rows = self._spots(lands, k + 1), np.arange(len(fall))[:, None, None] * _WIDTHS + width.below
        return _Stage(
            rewards * length * working,
            length * (1 - working),
            fails,
            _Spots(landing.below + rows * NODES, landing.share),
            width.share,
            self._spots(self._nodes(k + 1)[:, None] + widths[:, None, None] * _NOISE, k + 1),
            stages.moves[k],
            float(rewards[:, 0, -1].mean()),
        )

    def _nodes(self, edge: int) -> Floats:
        places = np.arange(NODES)
        return np.asarray(self._floors[edge] + self._scales[edge] * places / (NODES - places))

    def _spots(self, index: Floats, edge: int) -> _Spots:
        above = np.maximum(index - self._floors[edge], 0.0)
        return _between(np.minimum(NODES * above / (above + self._scales[edge]), NODES - 1), NODES)


def _between(places: Floats, count: int) -> _Spots:
    below = np.minimum(places.astype(np.int64), count - 2)
    return _Spots(below, places - below)
