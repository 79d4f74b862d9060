"""Finding a class by name: a built-in one, or a user's, written `file.py:Name`."""

from __future__ import annotations

import contextlib
import hashlib
import importlib
import inspect
import sys
import threading
import types
import weakref
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from hac import reads
from hac.errors import InputError, from_users_code, is_library, unknown

running: list[Path] = []
"""The users' files that are being loaded."""
_turn = threading.RLock()
_families: weakref.WeakKeyDictionary[threading.Thread, list[threading.RLock]] = weakref.WeakKeyDictionary()
"""The locks of threads that are loading a file or were started by one. The last that is in use counts."""
_in_use: set[threading.RLock] = set()
_helpers: set[str] = set()
"""The modules that users' files have imported from beside them."""
_sources: dict[str, dict[str, str]] = {}
"""For each user's file, the digests of the modules and the data that it read as it ran."""


def loading() -> threading.RLock:
    """The lock to hold while a user's file runs, which changes `sys.path` and `sys.modules` for every thread."""
    locks = _families.get(threading.current_thread(), [])
    return next((lock for lock in reversed(locks) if lock in _in_use), _turn)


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
    with loading():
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
        with from_users_code(f"while loading {path.name}"), reads.watching() as read, _running(path):
            text = source.decode("utf-16") if source[:2] in (b"\xff\xfe", b"\xfe\xff") else source
            exec(compile(text, path, "exec"), vars(module))
    except BaseException:
        del sys.modules[name]
        raise
    finally:
        sys.path.remove(str(path.parent))
        sys.dont_write_bytecode = caching
        _helpers.update(key for key in sys.modules.keys() - before if _is_beside(key, path))
    _sources[name] = read.digests
    return module


def _is_beside(name: str, path: Path) -> bool:
    """Whether this module, or its package, lies beside the user's file."""
    members = getattr(sys.modules[name], "__dict__", {})
    place = members.get("__file__") or next(iter(members.get("__path__", ())), "")
    package = path.parent / name.partition(".")[0]
    return Path(place).parent == path.parent or (
        Path(place).is_relative_to(package) and not is_library(place)
    )


@contextlib.contextmanager
def _running(path: Path) -> Iterator[None]:
    """A file may wait for threads that it starts. So they take turns with it by a new lock, which is free."""
    thread, lock, start = threading.current_thread(), threading.RLock(), threading.Thread.start

    def adopt(child: threading.Thread) -> None:  # Python does not record which thread started another
        _families[child] = _families.get(threading.current_thread(), [])
        start(child)

    outer = _families.get(thread, [])
    _families[thread] = [*outer, lock]
    _in_use.add(lock)
    running.append(path)
    threading.Thread.start = adopt  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        with lock:
            if threading.Thread.start is adopt:  # unless the file has put its own there
                threading.Thread.start = start  # type: ignore[method-assign]
            running.remove(path)
            _in_use.remove(lock)
            _families[thread] = outer
