"""Calls from generated code back into Python, for what cannot be traced."""

import ctypes
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

from hac.errors import InputError

Callback = Callable[..., Sequence[float]]

_functions: list[tuple[Callback, str]] = []
_pending: list[BaseException] = []


def register(function: Callback, label: str) -> int:
    """The number by which generated code calls `function`, which maps floats to a sequence of floats."""
    _functions.append((function, label))
    return len(_functions) - 1


@functools.cache
def derivative(number: int, position: int) -> int:
    """The callback that gives the central difference of callback `number` in one argument."""
    function, label = _functions[number]

    def slope(*arguments: float) -> list[float]:
        before, here, after = arguments[:position], arguments[position], arguments[position + 1 :]
        step = 6e-6 * abs(here) or 1e-9
        high, low = function(*before, here + step, *after), function(*before, here - step, *after)
        return [(a - b) / (2 * step) for a, b in zip(high, low, strict=True)]

    return register(slope, label)


def raise_pending() -> None:
    """Raise what a callback raised. Native code cannot, so it got NaN instead."""
    if _pending:
        error = _pending[0]
        _pending.clear()
        raise error


_DOUBLES = ctypes.POINTER(ctypes.c_double)


@ctypes.CFUNCTYPE(None, ctypes.c_int64, _DOUBLES, ctypes.c_int64, _DOUBLES, ctypes.c_int64)
def _dispatch(number: int, arguments: Any, count: int, results: Any, size: int) -> None:
    function, label = _functions[number]
    try:
        if not _pending:
            for index, value in zip(range(size), function(*arguments[:count]), strict=True):
                results[index] = value
            return
    except Exception as error:
        _pending.append(InputError(f"{label} raised {type(error).__name__}: {error}"))
    except BaseException as interruption:
        _pending.append(interruption)
    for index in range(size):
        results[index] = math.nan


ADDRESS = ctypes.cast(_dispatch, ctypes.c_void_p).value
