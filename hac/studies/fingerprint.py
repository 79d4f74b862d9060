"""A digest of settings and of the user's code in them, which is the same in every process.

Code counts by what it does: its instructions, constants and the globals that it names. So a new comment
or another folder leaves the digest as it was, and a class made in a notebook has one too.
"""

import hashlib
import re
import sys
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np

from hac.moved import MOVED
from hac.native.kernel_cache import names_used
from hac.studies.parcel import is_users

_BOOKKEEPING = re.compile(
    "_abc|model_config|__(pydantic|annotat|doc_|module_|firstlineno_|dict_|weakref_|signature_|slotnames_)"
)


def fingerprint(value: Any, located: bool = False) -> str:
    """The digest. If `located`, the folders of the user's code and of its paths count too."""
    digest = hashlib.sha256()
    seen: dict[int, tuple[int, Any]] = {}
    pending = [value]
    while pending:
        item = pending.pop()
        if item is None or isinstance(item, int | float | complex | str | np.generic):
            digest.update(ascii(item).encode())
        elif isinstance(item, bytes):
            digest.update(hashlib.sha256(item).digest())
        elif id(item) in seen and not isinstance(item, tuple | frozenset):
            digest.update(b"again %d" % seen[id(item)][0])
        else:
            if not isinstance(item, tuple | frozenset):
                seen[id(item)] = (len(seen), item)  # holding the item keeps its id from being reused
            parts = _parts(item) + (_location(item) if located else [])
            digest.update(f"{type(item).__name__} {len(parts)}".encode())
            pending.extend(parts)
        digest.update(b";")
    return digest.hexdigest()


def _parts(item: Any) -> list[Any]:
    if isinstance(item, Mapping):
        return sorted(item.items(), key=lambda pair: str(pair[0]))
    if isinstance(item, list | tuple):
        return list(item)
    if isinstance(item, set | frozenset):
        return sorted(item, key=repr)
    if isinstance(item, np.ndarray):
        return [item.shape, item.tolist() if item.dtype.hasobject else item.tobytes()]
    if isinstance(item, PurePath):
        return [item.name]
    if isinstance(item, types.CodeType):
        return [item.co_code, item.co_consts, item.co_names]
    if isinstance(item, types.ModuleType):
        if not is_users(item):
            return [item.__name__]
        return [pair for pair in vars(item).items() if not pair[0].startswith("__")]
    if isinstance(item, type | types.FunctionType):
        home = next((old for old, new in MOVED.items() if new == item.__module__), item.__module__)
        return [home, item.__qualname__] if _installed(item) else _definition(item)
    if type(item).__module__ == "ctypes":  # its state is addresses, which differ from process to process
        return [vars(item).get("_name"), vars(item).get("__name__")] if hasattr(item, "__dict__") else []
    if isinstance(item, property):
        return [item.fget]
    if hasattr(item, "__wrapped__"):
        return [item.__wrapped__]
    try:
        state = item.__reduce_ex__(4)
    except Exception:  # a handle to something outside Python
        return [type(item)]
    return [state] if isinstance(state, str) else [list(x) if isinstance(x, Iterator) else x for x in state]


def _location(item: object) -> list[str | None]:
    if isinstance(item, PurePath):
        return [str(item)]
    if isinstance(item, types.FunctionType) and not _installed(item):
        return [item.__globals__.get("__file__")]
    return [vars(item).get("__file__")] if isinstance(item, types.ModuleType) and is_users(item) else []


def _installed(item: Any) -> bool:
    """Whether its name says all about a class or function: a library has it, and did not make it to order."""
    found = sys.modules.get(item.__module__)
    for name in item.__qualname__.split("."):
        found = getattr(found, name, None)
    return item.__module__ == "builtins" or (found is item and not is_users(item.__module__))


def _definition(item: Any) -> list[Any]:
    if isinstance(item, type):
        members = [p for p in vars(item).items() if not _BOOKKEEPING.match(p[0])]
        defaults = {name: field.default for name, field in getattr(item, "model_fields", {}).items()}
        return [item.__name__, item.__bases__, members, defaults]
    scope = item.__globals__ if is_users(item.__module__) or item.__module__ not in sys.modules else {}
    named = {name: scope[name] for name in names_used(item.__code__) if name in scope}
    named.pop("__file__", None)
    closure = [cell.cell_contents for cell in item.__closure__ or () if cell != types.CellType()]
    return [item.__code__, item.__defaults__, item.__kwdefaults__, closure, named]
