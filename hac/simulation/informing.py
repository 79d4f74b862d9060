"""Handing the filter's means to a controller whose law reads the estimate.

The filter's kernels are wrapped, so a loop whose law reads none runs the same code as ever.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.controllers.base import Law
from hac.estimators.base import Data, Summarise
from hac.estimators.observer import Observe, Watch
from hac.model.system import System
from hac.native.kernel import kernel


class Informed(NamedTuple):
    """A filter's data, and where its means go."""

    inner: Any
    summary: Floats
    memory: Floats
    """The controller's state, in the loop's own array."""
    places: Ints
    """For each estimate, a row of its place in the memory and in the summary."""
    limits: Floats


def informed(inner: object, size: int, model: System, law: Law, memory: Floats) -> Informed:
    """For the estimates of this model's states, whose means begin a summary of this size."""
    read = {x: name for x, name in law.estimates.items() if name in model.equations.states}
    places = [[list(law.updates).index(x), model.equations.states.index(name)] for x, name in read.items()]
    limits = np.column_stack(model.limits(list(read.values())))
    return Informed(inner, np.zeros(size), memory, np.array(places, np.int64).reshape(-1, 2), limits)


@functools.cache
def informing(
    inner_observe: Observe[Data], inner_summarise: Summarise[Data]
) -> tuple[Observe[Informed], Summarise[Informed], Callable[[Informed], None]]:
    """The filter's two kernels for `Informed` data, and one that only hands the means on."""

    @kernel
    def inform(f: Informed) -> None:
        inner_summarise(f.inner, f.summary)
        for k in range(len(f.places)):
            mean = f.summary[f.places[k, 1]]
            if math.isfinite(mean):
                f.memory[f.places[k, 0]] = min(max(mean, f.limits[k, 0]), f.limits[k, 1])

    @kernel
    def observe(f: Informed, watch: Watch, signals: Floats, time: float, elapsed: float) -> int:
        flags = inner_observe(f.inner, watch, signals, time, elapsed)
        inform(f)
        return flags

    @kernel
    def summarise(f: Informed, out: Floats) -> None:
        inner_summarise(f.inner, out)

    return observe, summarise, inform


@kernel
def own_states(z: Floats, out: Floats) -> None:
    """What stands for a filter's summary in a `Replay`, which has no filter."""
    for i in range(len(out)):
        out[i] = z[i]
