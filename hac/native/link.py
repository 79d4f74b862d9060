"""From LLVM text to a function in this process."""

import ctypes
import functools
import threading
import zlib
from dataclasses import dataclass
from typing import Any

import llvmlite.binding as llvm
import numpy as np

from hac.native import cache, callbacks

_lock = threading.Lock()
_listings: dict[int, bytes] = {}


@dataclass(frozen=True)
class Native:
    """A generated function. Kernels `call` its address; Python can call the object itself."""

    address: int

    def __call__(self, *arguments: Any) -> float:
        arrays = tuple(isinstance(argument, np.ndarray) for argument in arguments)
        passed = [a.ctypes.data if array else float(a) for a, array in zip(arguments, arrays, strict=True)]
        answer = _prototype(arrays)(self.address)(*passed)
        callbacks.raise_pending()
        return float(answer)


@functools.cache
def _prototype(arrays: tuple[bool, ...]) -> Any:
    return ctypes.CFUNCTYPE(ctypes.c_double, *(ctypes.c_void_p if a else ctypes.c_double for a in arrays))


def link(text: str) -> Native:
    """Compile, or fetch from the cache, the module `text`, and give its function `@entry`."""
    name = "hac_" + cache.key(text)
    with _lock:
        machine, engine = _compiler()
        if not engine.get_function_address(name):
            binary = cache.read(name)
            if binary is None:
                module = llvm.parse_assembly(text.replace("@entry(", f"@{name}("))
                module.triple, module.data_layout = machine.triple, str(machine.target_data)
                module.verify()
                binary = machine.emit_object(module)
                cache.write(name, binary)
            engine.add_object_file(llvm.ObjectFileRef.from_data(binary))
            engine.finalize_object()
            _listings[engine.get_function_address(name)] = zlib.compress(text.encode(), 1)
        return Native(engine.get_function_address(name))


def is_linked(address: int) -> bool:
    return address in _listings


def listing(address: int) -> str:
    """The text that a function was compiled from."""
    return zlib.decompress(_listings[address]).decode()


@functools.cache
def _compiler() -> tuple[Any, Any]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    llvm.add_symbol("hac_callback", callbacks.ADDRESS)
    target = llvm.Target.from_triple(llvm.get_process_triple())
    cpu, features = cache.host()
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    machine = target.create_target_machine(cpu, features, 2, relocation, "jitdefault", jit=True)
    return machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
