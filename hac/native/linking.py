"""Calling a kernel that is compiled already from another one, which then does not hold a second copy of it."""

from collections.abc import Callable
from typing import Any

import numba
from numba import extending, types

intrinsic: Callable[[Any], Any] = extending.intrinsic


def address_of(kernel: Any, *arguments: object) -> int:
    """Where the kernel's code for arguments of these types is. It is the code that Python calls."""
    signature = tuple(map(numba.typeof, arguments))
    kernel.from_python.compile(signature)
    compiled = kernel.from_python.overloads[signature]
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


@intrinsic
def call_kernel(typing: Any, address: Any, like: Any, *arguments: Any) -> Any:
    """Call the kernel at `address`, which returns something `like` that. The types must be those of `address_of`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kinds, convention = tuple(signature.args[2]), context.call_conv
        shape = convention.get_function_type(signature.return_type, kinds)
        passed = [builder.extract_value(values[2], position) for position in range(len(kinds))]
        function = builder.inttoptr(values[0], shape.as_pointer())
        return convention.call_function(builder, function, signature.return_type, kinds, passed)[1]

    return like(types.int64, like, types.StarArgTuple.from_types(arguments)), emit
