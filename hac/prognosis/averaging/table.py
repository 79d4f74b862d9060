"""A table on a grid of any dimension, whose nodes are measured when a sample first needs them.

A node's value depends on its place alone, never on which were measured before, so a table gives the same
answers in whatever order it is asked. Interpolation is linear on the simplex of the grid's cell that holds the
point (Kuhn's triangulation), which takes d + 1 nodes where the whole cell has 2^d.

A table over several decisions cannot afford close knots everywhere, so it is refined where it is asked: a cell is
halved until it foretells the nodes that halve it. Its means are interpolated as power laws, which most nearly are.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.native.kernel import kernel

MOST_AXES, MOST_KNOTS = 7, 256
PARTS, MOST_REFINED = 64, 16
"""Into how many a cell can be cut, and the most knots on an axis before that."""
FOUND, MISSING, BROKEN = range(3)
SETTLED = 0.025
"""How closely a cell must foretell the nodes that halve it, as a rule. A quarter as much error is then left."""
_BITS, _REFINED_BITS = 8, 10  # of a key, for each axis
_EVERY_AXIS = sum(1 << _REFINED_BITS * axis for axis in range(MOST_AXES - 1))
_RATIO = 20.0  # values or knots that lie further apart are taken to follow no power law
_SHARES, _LOG_SHARES, _LOGS, _LEAST, _GREATEST = range(5)


class Nodes(NamedTuple):
    knots: Floats
    """A row for each axis, of which the first `counts` are used."""
    counts: Ints
    keys: Ints
    """In rising order. A key has the place of the node on each axis as its digits, of so many `bits`."""
    values: Floats
    bits: int
    widest: int
    """The most knots that a cell may span in an answer; 0 if the table is not refined."""
    means: int
    """How many of a node's first values decide whether to refine."""
    settled: float


class Table:
    def __init__(
        self,
        knots: Sequence[Sequence[float]],
        width: int,
        measure: Callable[[list[float], int], Floats],
        widest: int = 0,
        means: int = 0,
        settled: float = SETTLED,
    ):
        """`measure` takes a node's coordinates and its key."""
        self._knots, self._measure = [divided(row, PARTS) for row in knots] if widest else knots, measure
        bits = _REFINED_BITS if widest else _BITS
        padded = np.array([np.resize(row, 2**bits) for row in self._knots], float).reshape(-1, 2**bits)
        counts = np.array([*map(len, self._knots)], np.int64)
        self.nodes = Nodes(
            padded, counts, np.zeros(0, np.int64), np.zeros((0, width)), bits, widest, means, settled
        )

    def fill(self, wanted: Ints) -> None:
        """Measure the nodes with these keys. Negative ones are passed over."""
        for key in np.setdiff1d(wanted[wanted >= 0], self.nodes.keys).tolist():
            base = 2**self.nodes.bits
            point = [row[key // base**axis % base] for axis, row in enumerate(self._knots)]
            nodes, place = self.nodes, np.searchsorted(self.nodes.keys, key)
            values = np.insert(nodes.values, place, self._measure(point, key), axis=0)
            self.nodes = nodes._replace(keys=np.insert(nodes.keys, place, key), values=values)


def divided(knots: Sequence[float], parts: int) -> list[float]:
    """Each cell in so many parts: of equal ratio if a power law can span it, and otherwise of equal width."""
    cells = (
        (np.geomspace if a and 1 / _RATIO <= b / a <= _RATIO else np.linspace)(a, b, parts + 1)[:-1].tolist()
        for a, b in itertools.pairwise(knots)
    )
    return [*itertools.chain(*cells), knots[-1]]


def scratch(axes: int, means: int) -> Floats:
    """The memory that `look_up` works in."""
    return np.zeros((_GREATEST + 1, max(axes, means)))


@kernel
def _after(row: Floats | Ints, count: int, value: float) -> int:
    """How many of the first `count` entries are at most `value`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if row[middle] <= value else (low, middle)
    return low


@kernel(inline=False)
def look_up(nodes: Nodes, point: Floats, out: Floats, work: Floats, missing: Ints) -> int:
    """Fill `out`, or else list in `missing` the keys that it takes.

    A point is BROKEN if it lies nearer to nodes that are not numbers than to those that are.
    """
    span = 2 * nodes.widest if nodes.widest else 1
    while True:
        status, sound, settled = _interpolate(
            nodes, _cell(nodes, point, span, work), span, out, work, missing
        )
        if status == MISSING:
            return MISSING
        if span == 1 or settled or (sound == 0 and span <= nodes.widest):
            break
        span //= 2
    for i in range(nodes.means):
        if sound > 1 - 1e-6 and _near(work[_LEAST, i], work[_GREATEST, i]):
            out[i] = math.copysign(math.exp(work[_LOGS, i]), work[_LEAST, i])
    if sound < 0.5:
        return BROKEN
    for i in range(len(out)):
        out[i] /= sound
    return FOUND


@kernel
def _near(a: float, b: float) -> bool:
    return a * b > 0 and abs(a) <= _RATIO * abs(b) and abs(b) <= _RATIO * abs(a)


@kernel
def _cell(nodes: Nodes, point: Floats, span: int, work: Floats) -> int:
    """The key of the first corner of the point's cell. How far across it the point lies goes into `work`."""
    key = 0
    for axis in range(len(nodes.counts)):
        row = nodes.knots[axis]
        k = (
            min(max(_after(row, nodes.counts[axis], point[axis]) - 1, 0), nodes.counts[axis] - 2)
            // span
            * span
        )
        share = min(max((point[axis] - row[k]) / (row[k + span] - row[k]), 0.0), 1.0)
        work[_SHARES, axis] = work[_LOG_SHARES, axis] = share
        if nodes.means and 0 < share < 1 and _near(row[k], row[k + span]):
            work[_LOG_SHARES, axis] = math.log(point[axis] / row[k]) / math.log(row[k + span] / row[k])
        key += k << nodes.bits * axis
    return key


@kernel
def _interpolate(
    nodes: Nodes, key: int, span: int, out: Floats, work: Floats, missing: Ints
) -> tuple[int, float, bool]:
    """Add up the corners that are numbers. Gives the status, their weight, and whether all were foretold."""
    axes, shares = len(nodes.counts), work[_SHARES]
    for i in range(len(out)):
        out[i] = 0.0
    for i in range(nodes.means):
        work[_LOGS, i], work[_LEAST, i], work[_GREATEST, i] = 0.0, math.inf, -math.inf
    upper, log_upper, sound, status, settled = 1.0, 1.0, 0.0, FOUND, span <= nodes.widest
    for vertex in range(axes + 1):
        greatest = 0
        for axis in range(axes):
            greatest = axis if shares[axis] > shares[greatest] else greatest
        lower, log_lower = (shares[greatest], work[_LOG_SHARES, greatest]) if vertex < axes else (0.0, 0.0)
        if upper - lower > 1e-9 or abs(log_upper - log_lower) > 1e-9:
            place = _place(nodes, key)
            if place < 0:
                missing[vertex], status = key, MISSING
            elif not len(out) or nodes.values[place, 0] == nodes.values[place, 0]:
                sound += upper - lower
                for i in range(len(out)):
                    out[i] += (upper - lower) * nodes.values[place, i]
                for i in range(nodes.means):
                    value = nodes.values[place, i]
                    work[_LOGS, i] += (log_upper - log_lower) * math.log(abs(value) + 1e-300)
                    work[_LEAST, i] = min(work[_LEAST, i], value)
                    work[_GREATEST, i] = max(work[_GREATEST, i], value)
                settled = settled and _foretold(nodes, key, place, span)
            else:
                settled = False
                for i in range(nodes.means):
                    work[_LEAST, i], work[_GREATEST, i] = -math.inf, math.inf
        if vertex < axes:
            upper, log_upper, shares[greatest] = lower, log_lower, -1.0
            key += span << nodes.bits * greatest
    return status, sound, settled


@kernel
def _place(nodes: Nodes, key: int) -> int:
    """The row of a node, or -1."""
    place: int = _after(nodes.keys, len(nodes.keys), key) - 1
    return place if place >= 0 and nodes.keys[place] == key else -1


@kernel(inline=False)
def _foretold(nodes: Nodes, key: int, place: int, span: int) -> bool:
    """Whether a node's means lie on the line between the two nodes of the wider cell that it comes between."""
    odd = key & span * _EVERY_AXIS
    below, above = _place(nodes, key - odd), _place(nodes, key + odd)
    if min(below, above) < 0:
        return False
    for i in range(nodes.means):
        a, value, b = nodes.values[below, i], nodes.values[place, i], nodes.values[above, i]
        between = math.copysign(math.sqrt(a * b), a) if _near(a, b) else (a + b) / 2
        if not abs(value - between) <= nodes.settled * max(abs(value), 0.1 * abs(a - b)):
            return False
    return True
