"""Arrays of quantities. Past the model's methods each entry stands alone, as `x_0` or `A_1_2`."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from hac.errors import InputError

T = TypeVar("T")
Shape = tuple[int, ...]


def shape_of(value: object) -> Shape:
    """The shape of a list or an array. A NumPy array with one entry counts as a number."""
    if not isinstance(value, list | tuple | np.ndarray) or (
        isinstance(value, np.ndarray) and value.size == 1
    ):
        return ()
    array = np.asarray(value, object)
    if not array.size or any(isinstance(x, list | tuple) or shape_of(x) for x in array.flat):
        raise InputError(f"{value!r} is empty, or has rows of different lengths")
    return array.shape


def entry_names(name: str, shape: Shape) -> list[str]:
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]


def entries(name: str, value: T, shape: Shape) -> list[T]:
    """A value for each entry of an array, from one for all or from an array of the same shape."""
    given = shape_of(value)
    if given not in ((), shape):
        raise InputError(f"{name} takes {_in_words(shape)}, but was given {_in_words(given)}")
    return list(np.asarray(value, object).flat) if given else [value] * int(np.prod(shape))


def by_entry(values: Mapping[str, T], shapes: Mapping[str, Shape]) -> dict[str, T]:
    """Values by the names of entries. One that is given under its own name wins over its array's."""
    found: dict[str, T] = {}
    for name, value in values.items():
        shape = shapes.get(name, ())
        found |= zip(entry_names(name, shape), entries(name, value, shape), strict=True)
    return found | {name: value for name, value in values.items() if name not in shapes}


def each(read: Callable[[object], T]) -> Callable[[object], object]:
    """A reader of single values as one that also takes arrays of them, and gives those as lists."""

    def read_all(value: object) -> object:
        return (
            [read_all(row) for row in np.asarray(value, object).tolist()] if shape_of(value) else read(value)
        )

    return read_all


def _in_words(shape: Shape) -> str:
    return f"a list of {' by '.join(map(str, shape))}" if shape else "a single value"
