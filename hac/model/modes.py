"""Models with several modes of operation.

A mode is an ordinary state that holds 0, 1, 2 and so on, so that events can set it, and the simulator and the
predictor need nothing special.
"""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.model.declare import State
from hac.model.system import System
from hac.model.trace import declarations


class Mode(State):
    """The state that says which mode a plant is in. It counts the `names` from 0, which is normal operation."""

    def __init__(self, *names: str) -> None:
        if len(set(names)) < max(len(names), 2) or not all(isinstance(name, str) for name in names):
            raise InputError('a Mode takes two or more different names, such as Mode("sound", "cracked")')
        super().__init__(0.0, low=0, high=len(names) - 1)
        self.names = names


def by_mode(mode: Any, *values: Any) -> Any:
    """The first value in mode 0, the second in mode 1, and so on."""
    if len(values) < 2:
        raise InputError("by_mode takes the mode, and then one value for each mode")
    chosen = values[-1]
    for number in reversed(range(len(values) - 1)):
        chosen = np.where(mode < number + 0.5, values[number], chosen)
    return chosen


def next_mode(mode: Any, chance: Any, transitions: Sequence[Sequence[Any]]) -> Any:
    """The mode one step later, for use in `step`.

    `transitions[i][j]` is the probability of going from mode i to mode j, a number or a formula. `chance` is
    a `Noise(Uniform(0, 1))` that serves nothing else.
    """
    check_transitions(transitions)
    following = []
    for row in transitions:
        reach, count = 0.0, 0.0
        for probability in row[:-1]:
            reach = reach + probability
            count = count + (chance >= reach)
        following.append(count)
    return by_mode(mode, *following)


def check_transitions(transitions: Sequence[Sequence[Any]]) -> None:
    """Refuse a matrix that is not square, or a row of numbers that are not probabilities adding up to 1."""
    for number, row in enumerate(transitions):
        if len(row) != len(transitions):
            raise InputError("the matrix of transitions must have one row and one column for each mode")
        if all(isinstance(p, numbers.Real) for p in row) and (min(row) < 0 or abs(sum(row) - 1) > 1e-6):
            raise InputError(
                f"the transitions from mode {number}, {list(row)}, are not probabilities that add up to 1. "
                "Each row holds the ways out of one mode."
            )


def modes_of(system: System) -> tuple[int, tuple[str, ...]]:
    """The position of a model's `Mode` among its states and the names of the modes; -1 if it has none."""
    found = {name: item for name, item in declarations(system.model).items() if isinstance(item, Mode)}
    if len(found) > 1:
        raise InputError(
            f"{system.name} declares {len(found)} Modes. Make one, with a name for each combination."
        )
    return next(((system.equations.states.index(name), item.names) for name, item in found.items()), (-1, ()))
