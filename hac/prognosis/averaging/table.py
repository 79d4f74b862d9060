"""A table on a grid of any dimension, whose nodes are measured when a sample first needs them.

A node's value depends on its place alone, never on which were measured before, so a table gives the same
answers in whatever order it is asked. Interpolation is linear on the simplex of the grid's cell that holds the
point (Kuhn's triangulation), which takes d + 1 nodes where the whole cell has 2^d.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.native.kernel import kernel

MOST_AXES, MOST_KNOTS = 7, 256
FOUND, MISSING, BROKEN = range(3)


class Nodes(NamedTuple):
    knots: Floats
    """A row for each axis, of which the first `counts` are used."""
    counts: Ints
    keys: Ints
    """In rising order. A key has the place of the node on each axis as its digits, in base `MOST_KNOTS`."""
    values: Floats


class Table:
    def __init__(
        self, knots: Sequence[Sequence[float]], width: int, measure: Callable[[list[float], int], Floats]
    ):
        """`measure` takes a node's coordinates and its key."""
        self._knots, self._measure = knots, measure
        padded = np.array([np.resize(row, MOST_KNOTS) for row in knots], float).reshape(-1, MOST_KNOTS)
        self.nodes = Nodes(
            padded, np.array([*map(len, knots)], np.int64), np.zeros(0, np.int64), np.zeros((0, width))
        )

    def fill(self, wanted: Ints) -> None:
        """Measure the nodes with these keys. Negative ones are passed over."""
        for key in np.setdiff1d(wanted[wanted >= 0], self.nodes.keys).tolist():
            point = [row[key // MOST_KNOTS**axis % MOST_KNOTS] for axis, row in enumerate(self._knots)]
            nodes, place = self.nodes, np.searchsorted(self.nodes.keys, key)
            values = np.insert(nodes.values, place, self._measure(point, key), axis=0)
            self.nodes = nodes._replace(keys=np.insert(nodes.keys, place, key), values=values)


@kernel
def _after(row: Floats | Ints, count: int, value: float) -> int:
    """How many of the first `count` entries are at most `value`."""
    low, high = 0, count
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if row[middle] <= value else (low, middle)
    return low


@kernel(inline=False)
def look_up(nodes: Nodes, point: Floats, out: Floats, shares: Floats, missing: Ints) -> int:
    """Fill `out`, or else list in `missing` the keys that it takes. `shares` is room for a number an axis.

    A point is BROKEN if it lies nearer to nodes that are not numbers than to those that are.
    """
    axes, key = len(nodes.counts), 0
    for axis in range(axes):
        row = nodes.knots[axis]
        k = min(max(_after(row, nodes.counts[axis], point[axis]) - 1, 0), nodes.counts[axis] - 2)
        shares[axis] = min(max((point[axis] - row[k]) / (row[k + 1] - row[k]), 0.0), 1.0)
        key += k << 8 * axis
    for i in range(len(out)):
        out[i] = 0.0
    upper, sound, status = 1.0, 0.0, FOUND
    for vertex in range(axes + 1):
        greatest = 0
        for axis in range(axes):
            greatest = axis if shares[axis] > shares[greatest] else greatest
        lower = shares[greatest] if vertex < axes else 0.0
        if upper - lower > 1e-9:
            place = _after(nodes.keys, len(nodes.keys), key) - 1
            if place < 0 or nodes.keys[place] != key:
                missing[vertex], status = key, MISSING
            elif not len(out) or nodes.values[place, 0] == nodes.values[place, 0]:
                sound += upper - lower
                for i in range(len(out)):
                    out[i] += (upper - lower) * nodes.values[place, i]
        if vertex < axes:
            upper, shares[greatest] = lower, -1.0
            key += 1 << 8 * greatest
    if status == FOUND and sound < 0.5:
        return BROKEN
    for i in range(len(out)):
        out[i] /= sound
    return status
