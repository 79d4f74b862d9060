"""Finding a class by name: a built-in one, or a user's, written `file.py:Name`."""

import hashlib
import importlib
import inspect
import sys
import threading
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hac import reads
from hac.errors import InputError, from_users_code, unknown

loading = threading.RLock()
"""Held while a user's file runs, which changes `sys.path` and `sys.modules` for every thread."""
_helpers: set[str] = set()
"""The modules that users' files have imported from beside them."""
_sources: dict[str, dict[str, str]] = {}
"""For each user's file, the digests of the modules and the data that it read as it ran."""


def split_source(name: str) -> tuple[str, str] | None:
    """The file and the member that `file.py:Name` names, or None for any other text."""
    file, _, member = name.rpartition(":")
    return (file, member) if file.endswith(".py") else None


def find(name: Any, built_in: Mapping[str, str], what: str) -> Any:
    """The object that `name` stands for. `built_in` maps names to `module:member`, imported on demand."""
    if isinstance(name, str) and name in built_in:
        module, member = built_in[name].split(":")
        return getattr(importlib.import_module(module), member)
    source = split_source(name) if isinstance(name, str) else None
    if source is None:
        raise unknown(what, name, [*built_in, "FILE.py:CLASS"])
    with loading:
        members = vars(_load(Path(source[0])))
    if source[1] not in members:
        raise unknown(
            f"name in {source[0]}:", source[1], [k for k, v in members.items() if inspect.isclass(v)]
        )
    return members[source[1]]


def name_of(item: Any, built_in: Mapping[str, str]) -> str:
    """The reverse of `find`, as far as it can be: a class made in a notebook has no file."""
    kind = item if inspect.isclass(item) or inspect.isfunction(item) else type(item)
    for name, place in built_in.items():
        if place == f"{kind.__module__}:{kind.__qualname__}":
            return name
    return place_of(kind)


def place_of(item: Any) -> str:
    """`file.py:NAME` for the variable that holds `item` in its module, with placeholders where there is none."""
    module = sys.modules.get(getattr(item, "__module__", ""))
    file = getattr(module, "__file__", None) or "YOUR_FILE.py"
    names = [name for name, value in getattr(module, "__dict__", {}).items() if value is item]
    own = getattr(item, "__name__", "YOUR_OBJECT")
    return f"{Path(file).absolute() if Path(file).exists() else file}:{own if own in names or not names else names[0]}"


def _load(path: Path) -> types.ModuleType:
    """Run a user's file, and again once it or a file that it read has changed. Python's import would not."""
    try:
        path = path.absolute()
        source = path.read_bytes()
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from None
    name = "hac_user_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name in sys.modules and not reads.changed(_sources.get(name, {})):
        return sys.modules[name]
    for helper in _helpers:
        sys.modules.pop(helper, None)  # another file's helper may have the same name
    module = sys.modules[name] = types.ModuleType(name)
    module.__file__ = str(path)
    before, caching = set(sys.modules), sys.dont_write_bytecode
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # cached bytecode misses an edit within the same second
    try:
        with from_users_code(f"while loading {path.name}"), reads.watching() as read:
            text = source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source
            exec(compile(text, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = caching
        files = {key: getattr(sys.modules[key], "__file__", None) for key in sys.modules.keys() - before}
        _helpers.update(key for key, file in files.items() if Path(file or "").parent == path.parent)
    _sources[name] = read.digests
    return module
