"""Calls from generated code back into Python, for what cannot be traced."""

import contextlib
import ctypes
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

from hac.errors import InputError

Callback = Callable[..., Sequence[float]]

_STEP = 6e-6  # the cube root of the machine's precision

_functions: list[tuple[Callback, str]] = []
_pending: list[BaseException] = []


class Registry:
    """The callbacks of one model, which keep their numbers when it is traced again to the same equations."""

    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._offered: list[tuple[Callback, str]] = []

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """While it is open, `register` hands out this model's numbers in turn."""
        self._offered, token = [], _registry.set(self)
        try:
            yield
        finally:
            _registry.reset(token)

    def offer(self, function: Callback, label: str) -> int:
        self._offered.append((function, label))
        if len(self._offered) > len(self._numbers):
            self._numbers.append(_add(function, label))
        return self._numbers[len(self._offered) - 1]

    def accept(self) -> None:
        """Let the numbers stand for the functions that were last offered."""
        for number, entry in zip(self._numbers, self._offered, strict=False):
            _functions[number] = entry


_registry: ContextVar[Registry | None] = ContextVar("registry", default=None)


def register(function: Callback, label: str) -> int:
    """The number by which generated code calls `function`, which maps floats to a sequence of floats."""
    registry = _registry.get()
    return registry.offer(function, label) if registry else _add(function, label)


def label(number: int) -> str:
    """What a callback is called in messages."""
    return _functions[number][1]


def _add(function: Callback, label: str) -> int:
    _functions.append((function, label))
    return len(_functions) - 1


@functools.cache
def derivative(number: int, position: int) -> int:
    """The callback that gives the central difference of callback `number` in one argument."""

    def function(*arguments: float) -> Sequence[float]:
        return _functions[number][0](*arguments)

    def at(arguments: Sequence[float], value: float) -> Sequence[float] | None:
        try:
            results = function(*arguments[:position], value, *arguments[position + 1 :])
        except (ValueError, ArithmeticError):
            return None
        return results if math.isfinite(sum(results)) else None

    def slope(*arguments: float) -> list[float]:
        here, slopes, clear = arguments[position], {}, set()
        step = max(_STEP * abs(here), 1e-30) if here else 1e-9
        while True:
            high, low = at(arguments, here + step), at(arguments, here - step)
            span = step if high is None or low is None else 2 * step  # one-sided at the edge of its domain
            high, low = (function(*arguments) if side is None else side for side in (high, low))
            for i, (a, b) in enumerate(zip(high, low, strict=True)):
                if i not in clear:
                    slopes[i] = (a - b) / span
                if abs(a - b) > 1e-10 * abs(a):
                    clear.add(i)
            # Near zero an argument's size says nothing of its scale, and the difference drowns in rounding.
            if len(clear) == len(slopes) or not step < _STEP / 100:
                return list(slopes.values())
            step = min(step * 1e4, _STEP)

    return _add(slope, _functions[number][1])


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
    except InputError as error:
        _pending.append(error)
    except Exception as error:
        _pending.append(InputError(f"{label} raised {type(error).__name__}: {error}"))
    except BaseException as interruption:
        _pending.append(interruption)
    for index in range(size):
        results[index] = math.nan


ADDRESS = ctypes.cast(_dispatch, ctypes.c_void_p).value
