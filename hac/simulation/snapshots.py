"""The moments of a life from which its steps are screened afterwards.

The life is cut into windows of `WINDOW` samples. Kept are the starts of the last two, of the one in which
each state moved most, and of a sample of all: window j with probability `_DENSE` / j. So a short life is
covered whole, a long one costs only its logarithm, and neither depends on where the run was paused.
"""

import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.native.kernel import kernel

WINDOW = 32
WEIGHT, TIME, Z = range(3)
_DENSE = 96
_GOLDEN = (math.sqrt(5) - 1) / 2  # its multiples fall evenly, and in step with no mission


class Snapshots(NamedTuple):
    rows: Floats
    """Each holds how many windows it stands for, its time, z and the signals. First come the last two, then
    one for each state, and then the sample."""
    moves: Floats
    """The most that each state has moved in a window."""
    sampled: Ints


def new_snapshots(states: int, width: int, steps: float) -> Snapshots:
    expected = _DENSE * (1 + math.log(max(steps / WINDOW / _DENSE, 1)))
    rows = np.zeros((2 + states + math.ceil(1.2 * expected), Z + width))
    return Snapshots(rows, np.zeros(states), np.zeros(1, np.int64))


def kept(snapshots: Snapshots) -> Floats:
    """The rows in order of time, each moment once."""
    rows = snapshots.rows[snapshots.rows[:, WEIGHT] > 0]
    rows = rows[np.lexsort((-rows[:, WEIGHT], rows[:, TIME]))]
    return rows[np.unique(rows[:, TIME], return_index=True)[1]]


@kernel
def snap(snapshots: Snapshots, window: int, time: float, z: Floats, signals: Floats) -> None:
    """Note the start of a window."""
    rows, now, before = snapshots.rows, window & 1, 1 - (window & 1)
    rows[now, WEIGHT], rows[now, TIME] = 1.0, time
    for i in range(len(z)):
        rows[now, Z + i] = z[i]
    for i in range(len(signals)):
        rows[now, Z + len(z) + i] = signals[i]
    for i in range(len(snapshots.moves) if window else 0):
        move = abs(z[i] - rows[before, Z + i])
        if move > snapshots.moves[i]:
            snapshots.moves[i] = move
            _copy(rows, before, 2 + i)
    place, turns = 2 + len(snapshots.moves) + snapshots.sampled[0], window * _GOLDEN
    if (turns - np.floor(turns)) * window < _DENSE and place < len(rows):
        _copy(rows, now, place)
        rows[place, WEIGHT] = max(window / _DENSE, 1.0)
        snapshots.sampled[0] += 1


@kernel
def _copy(rows: Floats, source: int, target: int) -> None:
    for column in range(rows.shape[1]):
        rows[target, column] = rows[source, column]
