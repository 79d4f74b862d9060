"""Tracing code that keeps its quantities in arrays of NumPy's own making.

NumPy has no hook for `np.array([self.x, 1.0])` or `np.zeros(3)`, and most of its functions fail on what they
return once a formula is in it. So a method that fails is run again while, in the modules that it failed in,
NumPy's names stand for functions that make `Quantities`.
"""

import contextlib
import sys
import threading
import traceback
import types
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hac.model.composite import Quantity
from hac.model.quantities import as_quantities, boxed, is_traced, writable

T = TypeVar("T")
Namespace = dict[str, object]

_LIBRARIES = {"numpy", "scipy", "sympy", "hac", *sys.stdlib_module_names}
_MAKERS = {"array", "asarray", "asanyarray", "full", "full_like"}
tracing = threading.RLock()
"""Held while a user's methods are traced, since every thread sees the stand-ins in their modules."""


def with_arrays(method: Callable[[], T]) -> T:
    """What the method returns, with as few stand-ins as it needs."""
    namespaces: dict[int, Namespace] = {}
    floats = False
    while True:
        try:
            with tracing, _standing_in(list(namespaces.values()), floats):
                return method()
        except Exception as error:
            frames = (frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__))
            new = {id(names): names for names in frames if id(names) not in namespaces and _is_users(names)}
            if not new and (floats or not namespaces):
                raise
            namespaces |= new
            floats = floats or not new


def _is_users(namespace: Namespace) -> bool:
    return str(namespace.get("__name__")).partition(".")[0] not in _LIBRARIES


@contextlib.contextmanager
def _standing_in(namespaces: list[Namespace], floats: bool) -> Iterator[None]:
    real = [(names, key, item) for names in namespaces for key, item in names.items() if _is_numpys(item)]
    try:
        for names, key, item in real:
            names[key] = _StandIn(item, floats)
        yield
    finally:
        for names, key, item in real:
            names[key] = item


def _is_numpys(item: object) -> bool:
    if isinstance(item, types.ModuleType):
        return item.__name__ in ("numpy", "numpy.linalg", "scipy", "scipy.special")
    functions = (types.FunctionType, types.BuiltinFunctionType, type(np.sum))
    return isinstance(item, np.ufunc) or (
        isinstance(item, functions) and getattr(item, "__module__", "") in ("numpy", "numpy.linalg")
    )


class _StandIn:
    """A module or a function of NumPy's. With `floats`, the arrays of floats that it makes can take formulas."""

    def __init__(self, real: Quantity, floats: bool) -> None:
        self._real, self._floats, self._thread = real, floats, threading.get_ident()

    def __getattr__(self, name: str) -> Quantity:
        item = getattr(self._real, name)
        ours = _is_numpys(item) or (isinstance(self._real, np.ufunc) and callable(item))
        return _StandIn(item, self._floats) if ours and self._thread == threading.get_ident() else item

    def __call__(self, *arguments: Quantity, **options: Quantity) -> Quantity:
        name = self._real.__name__
        if self._thread != threading.get_ident():
            return self._real(*arguments, **options)
        if is_traced(arguments) and name in _MAKERS:
            given = (x for x in arguments if not isinstance(x, type | np.dtype))
            return boxed(self._real(*given, **options | {"dtype": object}))
        result = self._real(
            *map(as_quantities, arguments), **{key: as_quantities(x) for key, x in options.items()}
        )
        return writable(boxed(result)) if self._floats else boxed(result)
