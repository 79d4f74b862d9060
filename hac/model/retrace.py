"""Keeping a traced class true to whatever its methods read.

They may read a module's constants, a closure, an array that is changed in place, or a file, and only running
them shows what. So they are run at every use, which is quick since each operation's formula is remembered.
While the outcome is the same, the earlier one stands, with all that was compiled from it.
"""

import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, ParamSpec, TypeVar

from hac.model.stand_ins import tracing
from hac.native.callbacks import Registry

P = ParamSpec("P")
T = TypeVar("T")


@dataclass
class _Known(Generic[T]):
    outcome: T | None = None
    callbacks: Registry = field(default_factory=Registry)
    erratic: bool = False


def retraced(build: Callable[P, T]) -> Callable[P, T]:
    """Decorate a function that traces the class in its first argument. Its outcomes must compare by value."""

    @functools.lru_cache(maxsize=64)
    def record(*arguments: object) -> _Known[T]:
        return _Known()

    @functools.wraps(build)
    def current(*arguments: P.args, **options: P.kwargs) -> T:
        def run(callbacks: Registry) -> T:
            with callbacks.open():
                return build(*arguments, **options)

        with tracing:
            known = record(*arguments, *options.items())
            if known.outcome is not None and (known.erratic or run(known.callbacks) == known.outcome):
                known.callbacks.accept()
                return known.outcome
            outcome = run(callbacks := Registry())
            if known.outcome is None or run(callbacks) == outcome:
                known.outcome, known.callbacks = outcome, callbacks
            else:
                known.erratic, known.callbacks = True, Registry()
                warnings.warn(
                    f"{getattr(arguments[0], '__name__', '')} gives other equations each time its methods run, "
                    "so the first are kept. For a random number, declare a hac.Noise or a distribution.",
                    stacklevel=2,
                )
            return known.outcome

    return current
