"""`@kernel`: Numba compilation for the algorithms, and `call` for the generated functions they use."""

import functools
import hashlib
import inspect
import pickle
import types as pytypes
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import caching, compiler, serialize, types

from hac.native import cache

intrinsic: Callable[[Any], Any] = extending.intrinsic


def kernel(
    function: Callable[..., Any] | None = None, *, allocates: bool = False, inline: bool = True
) -> Any:
    """Compile a function with Numba, free of the interpreter lock and cached on disk.

    A kernel may not allocate arrays unless it says so, and is inlined into its callers unless it is long
    and seldom run. Counting references and passing tuples of arrays each cost more than a whole step of a
    small plant. A kernel may close over other kernels, which is how one loop serves every filter.
    """
    if function is None:
        return functools.partial(kernel, allocates=allocates, inline=inline)
    options: dict[str, Any] = {
        "_nrt": allocates,
        "forceinline": inline and not allocates,
        "no_cfunc_wrapper": True,
    }
    compiled: Any = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"}, **options)(function)
    compiled._cache = _KernelCache(function)
    return compiled


@intrinsic
def call(typing: Any, address: Any, *arguments: Any) -> Any:
    """Call the generated function at `address`. Arrays go as pointers, numbers as doubles."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        passed = []
        for position, kind in enumerate(signature.args[1]):
            value = builder.extract_value(values[1], position)
            if isinstance(kind, types.Array):
                value = context.make_array(kind)(context, builder, value).data
            else:
                value = context.cast(builder, value, kind, types.float64)
            passed.append(value)
        shape = ir.FunctionType(ir.DoubleType(), [value.type for value in passed])
        return builder.call(builder.inttoptr(values[0], shape.as_pointer()), passed)

    return types.float64(types.int64, types.StarArgTuple.from_types(arguments)), emit


@intrinsic
def reinterpret(typing: Any, value: Any) -> Any:
    """The bits of a float64 as a uint64, or the reverse."""
    other = types.uint64 if value == types.float64 else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(other))

    return other(value), emit


class _KernelCache(caching.NullCache):
    """Keeps kernels in hac's cache.

    Numba's own cache misses edits to a kernel called from another file, cannot tell closures apart,
    and fails on a read-only or damaged folder.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        # Read the sources now: by the first call they may have been edited, or upgraded, under this process.
        _digest(function.__code__.co_filename)
        _digest(__file__)

    def _name(self, signature: Any) -> str:
        ingredients = sorted(set(_ingredients(self._function, set())))
        layout = [_layout(kind) for kind in signature]
        return cache.key(self._function.__qualname__, ingredients, layout, numba.__version__, np.__version__)

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        stored = cache.read(self._name(signature))
        return stored and compiler.CompileResult._rebuild(context, *pickle.loads(stored))

    def save_overload(self, signature: Any, result: Any) -> None:
        if not result.library.has_dynamic_globals:
            cache.write(self._name(signature), serialize.dumps(result._reduce()))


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
    yield _digest(__file__)
    yield f"{function.__qualname__} {_digest(function.__code__.co_filename)}"
    names = set(_names(function.__code__))
    used = {name: function.__globals__[name] for name in names & function.__globals__.keys()}
    used |= inspect.getclosurevars(function).nonlocals
    for module in [value for value in used.values() if inspect.ismodule(value)]:
        if module.__name__.startswith("hac."):
            used |= {f"{module.__name__}.{name}": vars(module)[name] for name in names & vars(module).keys()}
    for name, value in used.items():
        inner = getattr(value, "py_func", None) or getattr(value, "_defn", None)
        if inner is not None:
            yield f"{function.__qualname__} calls {inner.__module__}.{inner.__qualname__} as {name}"
            yield from _ingredients(inner, seen)
        elif isinstance(value, int | float | tuple | np.generic | np.ndarray):
            yield f"{function.__qualname__} {name}={np.asarray(value).tolist()!r}"


def _names(code: pytypes.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, pytypes.CodeType):
            yield from _names(constant)


@functools.cache
def _digest(path: str) -> str:
    return hashlib.sha256(Path(path).read_bytes()).hexdigest()
