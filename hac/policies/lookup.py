"""The look-ups of `tables` for many samples at once. States come one sample to a row."""

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.native.kernel import kernel
from hac.policies.tables import Conditions, Index, Prices, cell_of, index_of, level_of, price_at


def indices(index: Index, states: Floats) -> Floats:
    out = np.empty(len(states))
    _indices(index, np.ascontiguousarray(states), out)
    return out


def ranks(prices: Prices, levels: Floats, time: float, where: Ints, index: Floats) -> tuple[Ints, Ints]:
    """The price and the level of each sample, from its cell and its index."""
    out = np.empty((2, len(index)), np.int64)
    _ranks(prices, levels, float(time), np.ascontiguousarray(where), index, out)
    return out[0], out[1]


def cells(conditions: Conditions, states: Floats, tasks: Floats) -> Ints:
    """The cell by sample and piece. The `tasks` are by future, piece and entry; one future or state serves all."""
    out = np.zeros((max(len(states), len(tasks)), tasks.shape[1]), np.int64)
    if len(conditions.tasks) > 1:
        _cells(conditions, np.ascontiguousarray(states), np.ascontiguousarray(tasks), out)
    return out


def tasks_of(demand: Schedule, end: float) -> Floats:
    """The task in the middle of each piece."""
    tasks = np.empty((*demand.values.shape[:2], demand.values.shape[2] + 1))
    tasks[..., :-1] = (demand.values + demand.ends(end)) / 2 if demand.slopes.any() else demand.values
    tasks[..., -1] = demand.weights
    return tasks


@kernel
def _indices(index: Index, states: Floats, out: Floats) -> None:
    for i in range(len(out)):
        out[i] = index_of(index, states[i])


@kernel
def _ranks(prices: Prices, levels: Floats, time: float, where: Ints, index: Floats, out: Ints) -> None:
    for i in range(len(index)):
        out[0, i], out[1, i] = price_at(prices, time, where[i], index[i]), level_of(levels, index[i])


@kernel
def _cells(conditions: Conditions, states: Floats, tasks: Floats, out: Ints) -> None:
    for i in range(out.shape[0]):
        for piece in range(out.shape[1]):
            out[i, piece] = cell_of(conditions, states[i % len(states)], tasks[i % len(tasks), piece])
