"""A policy at work: all that it computes as the machine runs, in kernels that allocate nothing.

`x` holds the estimates of the states that the policy reads, those of the index first. A `task` holds the mission's
present demand in each channel, and then its weight.
"""

import math
from typing import NamedTuple

from hac.aliases import Bools, Floats, Ints
from hac.native.kernel import kernel

STEEPEST, LEAST = 12.0, 0.1
"""Caps that keep the index finite: on its exponent, and on a positive state over the least that was fitted."""
_BEYOND = 0.5  # of a state's fitted range: how far outside it the index is still trusted
_OTHER_TASK = 0.05  # of the demand: how far outside its range it may be
_EXPECTED = 1.5  # an estimate may be this much vaguer than was planned for
_HEDGE, _RESERVE = (
    0.5,
    3.0,
)  # of what lies beyond that: what is held back at once, and what must be survivable


class Index(NamedTuple):
    """The remaining life under one fixed setting. `indexing` has its formula."""

    low: Floats
    high: Floats
    """The range of the states that it was fitted to."""
    logged: Bools
    hidden: Floats
    linear: Floats
    exponent: Floats
    longest: float
    """Lives were followed only so far, and the index is no more than this."""


class Conditions(NamedTuple):
    """Cells of operating conditions, each of which is all that lies nearest to one centre."""

    projection: Floats
    """From x to the first part of a condition."""
    sights: Floats
    """The first part of each centre."""
    scales: Floats
    """What each entry of the task is multiplied by to give the second part; 0 if it does not count."""
    tasks: Floats
    """The second part of each centre."""


class Prices(NamedTuple):
    """The place on the menu, by stage, regime and node of the index. The nodes close up towards the end."""

    edges: Floats
    floors: Floats
    """At each edge, the index of the first node."""
    scales: Floats
    """At each edge, how far above its floor the middle node is."""
    regimes: Ints
    """For each cell of the conditions."""
    table: Ints


class Tables(NamedTuple):
    health: Index
    conditions: Conditions
    prices: Prices
    spreads: Floats
    """At each edge, the standard deviation of the index's error that was planned for."""
    demands: Floats
    """The lowest and the highest demand that was planned for, by channel."""
    levels: Floats
    choices: Ints
    """By price, level of the index and cell: a row of `settings`. The last price is the safest."""
    settings: Floats
    """As `planner` describes them."""
    falls: Floats
    """By price and level, the mean fall of the index in a unit of time."""


@kernel
def index_of(index: Index, x: Floats) -> float:
    n, total, power = len(index.low), index.linear[0], 0.0
    for i in range(n):
        total += index.linear[1 + i] * (2 * (x[i] - index.low[i]) / (index.high[i] - index.low[i]) - 1)
        power += index.exponent[i] * _scaled(index, x, i)
    for unit in range(len(index.hidden)):
        inner = index.hidden[unit, 0]
        for i in range(n):
            inner += index.hidden[unit, 1 + i] * _scaled(index, x, i)
        h = math.tanh(inner)
        total, power = total + index.linear[1 + n + unit] * h, power + index.exponent[n + unit] * h
    return float(min(total * math.exp(min(power, STEEPEST)), index.longest))


@kernel
def _scaled(index: Index, x: Floats, i: int) -> float:
    low, high = index.low[i], index.high[i]
    if index.logged[i]:
        return 2 * math.log(max(x[i] / low, LEAST)) / math.log(high / low) - 1
    return float(2 * (x[i] - low) / (high - low) - 1)


@kernel
def spread_of(index: Index, x: Floats, covariance: Floats, slopes: Floats) -> float:
    """The standard deviation of the index, to first order. `slopes` is room to work in."""
    n, here, variance = len(index.low), index_of(index, x), 0.0
    for i in range(n):
        value, step = x[i], 1e-4 * (index.high[i] - index.low[i])
        x[i] = value + step
        slopes[i] = (index_of(index, x) - here) / step
        x[i] = value
    for i in range(n):
        for j in range(n):
            variance += slopes[i] * covariance[i, j] * slopes[j]
    return math.sqrt(max(variance, 0.0))


@kernel(inline=False)
def covers(tables: Tables, x: Floats, task: Floats) -> bool:
    """Whether the estimate and the demand are within what the policy was worked out for."""
    for i in range(len(tables.health.low)):
        if not abs(_scaled(tables.health, x, i)) <= 1 + 2 * _BEYOND:
            return False
    for i in range(tables.demands.shape[1]):
        low, high = tables.demands[0, i], tables.demands[1, i]
        room = _BEYOND * (high - low) + _OTHER_TASK * max(abs(low), abs(high))
        if not low - room <= task[i] <= high + room:
            return False
    return True


@kernel
def place_of(prices: Prices, time: float, index: float) -> tuple[int, int]:
    """The stage and the node."""
    nodes = prices.table.shape[2]
    above = max(index - _interpolated(prices.edges, prices.floors, time), 0.0)
    node = nodes * above / (above + _interpolated(prices.edges, prices.scales, time))
    return _stage(prices.edges, time), min(int(node + 0.5), nodes - 1)


@kernel
def price_at(prices: Prices, time: float, cell: int, index: float) -> int:
    stage, node = place_of(prices, time, index)
    return int(prices.table[stage, prices.regimes[cell], node])


@kernel
def settle(
    tables: Tables, time: float, x: Floats, covariance: Floats, task: Floats, slopes: Floats
) -> tuple[float, int, int, bool]:
    """What is settled at each plan: the remaining life at the pace chosen, the price, the level, and whether the
    policy covers the machine. If it does not, the price is the safest. `slopes` is room to work in.
    """
    planned = _interpolated(tables.prices.edges, tables.spreads, time)
    index, spread = index_of(tables.health, x), spread_of(tables.health, x, covariance, slopes)
    covered = covers(tables, x, task) and math.isfinite(index + spread)
    price, level = len(tables.choices) - 1, 0
    if covered:
        level = level_of(tables.levels, index)
        price = _guarded(
            tables,
            time,
            cell_of(tables.conditions, x, task),
            index,
            max(spread - _EXPECTED * planned, 0.0),
            level,
        )
    return life_at(tables, index, price, level), price, level, covered


@kernel
def life_at(tables: Tables, index: float, price: int, level: int) -> float:
    """The remaining life if this price is kept."""
    fall = tables.falls[price, level]
    return float(max(index, 0.0) / fall if fall > 0 else math.inf)


@kernel(inline=False)
def _guarded(tables: Tables, time: float, cell: int, index: float, vague: float, level: int) -> int:
    """The price for an estimate that is so much vaguer than was planned for, as after a restart or with no readings.

    It is raised until a machine that is far worse than it seems could still be saved at the next stage. To treat it
    as that bad at once would often slow it so much that nothing more is learnt.
    """
    prices, safest = tables.prices, len(tables.choices) - 1
    if vague == 0 or index <= 0:
        return int(price_at(prices, time, cell, index))
    worst, then = index * math.exp(-_RESERVE * vague / index), _stage(prices.edges, time) + 1
    if then == len(prices.edges) - 1:
        return int(price_at(prices, time, cell, worst))
    price, length = (
        price_at(prices, time, cell, index * math.exp(-_HEDGE * vague / index)),
        prices.edges[then] - time,
    )
    while price < safest:
        if price_at(prices, prices.edges[then], cell, worst - tables.falls[price, level] * length) < safest:
            break
        price += 1
    return int(price)


@kernel
def level_of(levels: Floats, index: float) -> int:
    level = 0
    while level < len(levels) - 1 and 2 * index > levels[level] + levels[level + 1]:
        level += 1
    return level


@kernel
def cell_of(conditions: Conditions, x: Floats, task: Floats) -> int:
    best, least = 0, math.inf
    for cell in range(len(conditions.tasks)):
        distance = 0.0
        for part in range(len(conditions.projection)):
            gap = -conditions.sights[cell, part]
            for i in range(len(x)):
                gap += conditions.projection[part, i] * x[i]
            distance += gap * gap
        for i in range(len(task)):
            gap = task[i] * conditions.scales[i] - conditions.tasks[cell, i]
            distance += gap * gap
        if distance < least:
            best, least = cell, distance
    return best


@kernel
def _stage(edges: Floats, time: float) -> int:
    low, high = 0, len(edges) - 2
    while low < high:
        middle = (low + high + 1) // 2
        if edges[middle] <= time + 1e-9 * (edges[middle + 1] - edges[middle]):
            low = middle
        else:
            high = middle - 1
    return low


@kernel
def _interpolated(edges: Floats, values: Floats, time: float) -> float:
    k = _stage(edges, time)
    share = min(max((time - edges[k]) / (edges[k + 1] - edges[k]), 0.0), 1.0)
    return float(values[k] + share * (values[k + 1] - values[k]))
