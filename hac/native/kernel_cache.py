"""Keeping kernels in hac's cache.

Numba's own cache misses edits to a kernel called from another file, cannot tell closures apart, and fails on
a read-only or damaged folder. Replacing it takes Numba's private names. Where one of them has changed, kernels
are compiled in each process, with a warning.
"""

import functools
import hashlib
import inspect
import pickle
import re
import types
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np

from hac.native import cache

_UNCACHED = "hac compiles its loops anew in each process"
_NO_BEARING_ON_CODE = re.compile("THREAD|CUDA|CACHE|COLOR|WARN")


def attach(compiled: Any, function: Callable[..., Any], options_file: str, options: object) -> None:
    """Have Numba's dispatcher of `function` use hac's cache. The options and their file say how it is compiled."""
    usual = getattr(compiled, "_cache", None)
    if hasattr(usual, "load_overload") and hasattr(usual, "save_overload"):
        compiled._cache = _KernelCache(usual, function, (_digest(options_file), options))  # noqa: SLF001
    else:
        warn_of_numba(_UNCACHED)


@functools.cache
def warn_of_numba(consequence: str) -> None:
    """Say, once, what is lost with this release of Numba."""
    warnings.warn(
        f"Numba {numba.__version__} differs from the releases that hac knows, so {consequence}. "
        "Install hac again to get a release that it knows.",
        stacklevel=2,
    )


class _KernelCache:
    """Loads and saves a kernel, and leaves all else to the idle cache that Numba gave it."""

    def __init__(self, usual: object, function: Callable[..., Any], options: object) -> None:
        self._usual, self._function = usual, function
        # Read the sources now: by the first call they may have been edited, or upgraded, under this process.
        _digest(function.__code__.co_filename)
        self._recipe = (options, _digest(__file__), numba.__version__, np.__version__)

    def __getattr__(self, name: str) -> object:
        return getattr(self._usual, name)

    def load_overload(self, signature: Any, context: Any) -> object:
        try:
            from numba.core.compiler import CompileResult

            context.refresh()
            stored = cache.read(self._name(signature))
            return stored and CompileResult._rebuild(context, *pickle.loads(stored))  # noqa: SLF001
        except (ImportError, AttributeError, TypeError, ValueError):
            warn_of_numba(_UNCACHED)
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            from numba.core.serialize import dumps

            if not result.library.has_dynamic_globals:
                cache.write(self._name(signature), dumps(result._reduce()))  # noqa: SLF001
        except (ImportError, AttributeError, TypeError, ValueError):
            warn_of_numba(_UNCACHED)

    def _name(self, signature: Any) -> str:
        ingredients = sorted(set(_ingredients(self._function, set())))
        layout = [_layout(kind) for kind in signature]
        return cache.key(self._function.__qualname__, ingredients, layout, self._recipe, _settings())


def _settings() -> list[tuple[str, object]]:
    """Numba's settings, from NUMBA_* variables or its file. One that is new is taken to change the code."""
    return sorted(
        (name, value)
        for name, value in vars(numba.config).items()
        if name.isupper() and isinstance(value, str | int | float) and not _NO_BEARING_ON_CODE.search(name)
    )


def _layout(kind: Any) -> str:
    if hasattr(kind, "instance_class") and hasattr(kind, "fields"):
        members = [(name, _layout(member)) for name, member in zip(kind.fields, kind.types, strict=True)]
        return f"{kind.instance_class.__module__}.{kind.instance_class.__name__}{members}"
    return str(kind)


def _ingredients(function: Any, seen: set[Any]) -> Iterator[str]:
    """The source files and constants that a kernel's machine code depends on."""
    if function in seen:
        return
    seen.add(function)
    yield f"{function.__qualname__} {_digest(function.__code__.co_filename)}"
    names = set(names_used(function.__code__))
    used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    used |= inspect.getclosurevars(function).nonlocals
    for module in [value for value in used.values() if inspect.ismodule(value)]:
        if module.__name__.startswith("hac."):
            used |= {f"{module.__name__}.{name}": vars(module)[name] for name in names & vars(module).keys()}
    for name, value in used.items():
        if type(value).__module__.startswith(("numba.", "hac.native.kernel")) and hasattr(
            value, "__wrapped__"
        ):
            inner = value.__wrapped__
            yield f"{function.__qualname__} calls {inner.__module__}.{inner.__qualname__} as {name}"
            yield from _ingredients(inner, seen)
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            yield f"{function.__qualname__} {name}={np.asarray(value).tolist()!r}"


def names_used(code: types.CodeType) -> Iterator[str]:
    """The globals and attributes that code names, in its inner functions too."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from names_used(constant)


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
