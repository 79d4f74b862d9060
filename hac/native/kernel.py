"""`@kernel`: Numba compilation for the algorithms, and `call` for the generated functions they use."""

import functools
from collections.abc import Callable, Mapping, Sequence
from types import CellType
from typing import Any

import numba
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from hac.aliases import Floats
from hac.native import kernel_cache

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
    return _Kernel(function, allocates, inline and not allocates)


class _Kernel:
    """A function that is compiled in one form for Python to call, and in another for kernels, each on demand.

    Numba would give every kernel an entry from Python, which unpacks each array of its records and then holds
    a second copy of all that is inlined. Most are never called from there.
    """

    def __init__(self, function: Callable[..., Any], allocates: bool, inline: bool) -> None:
        functools.update_wrapper(self, function)
        self.py_func = function
        # A closure over kernels is mostly their code. Numba pastes it into its caller, so as not to compile that twice.
        filled = (cell for cell in function.__closure__ or () if cell != CellType())
        if inline and any(isinstance(cell.cell_contents, _Kernel) for cell in filled):
            self.targetoptions = {"inline": "always"}
        self.from_python = _jit(function, _nrt=allocates)
        self.from_kernels = _jit(function, _nrt=allocates, forceinline=inline, no_cpython_wrapper=True)

    def __call__(self, *arguments: object, **named: object) -> Any:
        return self.from_python(*arguments, **named)


@extending.typeof_impl.register(_Kernel)
def _type_in_kernels(value: _Kernel, context: object) -> types.Type:
    return _Callee(value.from_kernels)


class _Callee(types.Dispatcher):
    """A kernel as others call it. Numba would compile it again for each number that is written in a call."""

    def get_call_type(
        self, context: Any, arguments: Sequence[types.Type], named: Mapping[str, types.Type]
    ) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, arguments)), named)


extending.register_model(_Callee)(extending.models.OpaqueModel)


def _jit(function: Callable[..., Any], **speed: bool) -> Any:
    speed["no_cfunc_wrapper"] = True
    options: dict[str, Any] = {name: value for name, value in speed.items() if _is_option(name)}
    compiled = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"}, **options)(function)
    kernel_cache.attach(compiled, function, __file__, options)
    return compiled


@functools.cache
def _is_option(name: str) -> bool:
    """Whether this Numba has an option that it does not promise to keep. Without it, kernels are only slower."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        known = False
    else:
        known = hasattr(CPUTargetOptions, name)
    if not known:
        kernel_cache.warn_of_numba("hac's loops run more slowly")
    return known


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


@intrinsic
def copy_bytes(typing: Any, target: Any, source: Any, count: Any) -> Any:
    """Copy memory from one address to another."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to, since = (builder.inttoptr(address, cgutils.voidptr_t) for address in values[:2])
        cgutils.raw_memcpy(builder, to, since, values[2], 1)
        return context.get_dummy_value()

    return types.void(types.int64, types.int64, types.int64), emit


@kernel
def call_on_blocks(address: int, blocks: Floats, *others: Floats | float) -> None:
    for b in range(len(blocks)):
        call(address, blocks[b], *others)
