"""Which files a user's code reads, so that what was made from them is not reused once they have changed.

Python announces each file that it opens, each SQLite database and each ctypes library. What a compiled
library opens by itself is not seen.
"""

import contextlib
import functools
import hashlib
import importlib.util
import os
import stat
import sys
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import FrameType

from hac.errors import is_library

ABSENT, UNSTEADY = "absent", "unsteady"
_EVENTS = frozenset({"open", "sqlite3.connect", "ctypes.dlopen"})
_BYSTANDERS = frozenset({"linecache", "importlib.metadata", "hac.native.cache", __name__})
"""Modules whose reading decides no result. The first fetches source lines for messages."""
_SYSTEM = ("/proc/", "/sys/", "/dev/", "/usr/share/zoneinfo/", "/etc/localtime")
_SETTLED = 3.0  # seconds after which a further edit is sure to change a file's time, on any file system


class Reads:
    """The digest of each file that was read, by the name under which it was opened."""

    def __init__(self) -> None:
        self.digests: dict[str, str] = {}
        self._own: set[str] = set()

    def note(self, name: str, flags: int) -> None:
        if flags & (os.O_TRUNC | os.O_EXCL):  # what is read back from it was made here
            self._own.add(name)
        elif not flags & os.O_WRONLY and name not in self._own and (found := digest(name)):
            self.digests[name] = found if self.digests.get(name, found) == found else UNSTEADY


_watchers: list[Reads] = []


@contextlib.contextmanager
def watching() -> Iterator[Reads]:
    """Note what any thread reads during the block, apart from the files of Python and its libraries."""
    _listen()
    _watchers.append(reads := Reads())
    try:
        yield reads
    finally:
        _watchers.remove(reads)


def changed(digests: Mapping[str, str]) -> list[str]:
    """The files that no longer hold what they held."""
    return [name for name, old in digests.items() if digest(name) != old]


def digest(name: str) -> str:
    """A digest of a file's content, `ABSENT` if it cannot be read, or "" for a folder, a pipe or a device."""
    try:
        status = Path(name).stat()
        if not stat.S_ISREG(status.st_mode):
            return ""
        times = (status.st_mtime_ns, status.st_ctime_ns)
        settled = time.time() - max(times) / 1e9 > _SETTLED
        return (_hashed if settled else _hashed.__wrapped__)(name, (status.st_ino, status.st_size, *times))
    except (OSError, ValueError):
        return ABSENT


@functools.lru_cache(4096)
def _hashed(name: str, version: tuple[int, ...]) -> str:
    with Path(name).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:24]


@functools.cache
def _listen() -> None:
    sys.addaudithook(_hear)


def _hear(event: str, arguments: tuple[object, ...]) -> None:
    if event not in _EVENTS or not _watchers or not isinstance(arguments[0], str | bytes | os.PathLike):
        return
    name, flags = os.fsdecode(arguments[0]), arguments[2] if event == "open" else 0
    if name.endswith(".pyc"):
        with contextlib.suppress(ValueError):
            name = importlib.util.source_from_cache(name)
    incidental = name.startswith(_SYSTEM) or "__pycache__" in name  # where Numba too keeps compiled code
    if not (incidental or _by_a_bystander(sys._getframe().f_back) or is_library(name)):  # noqa: SLF001
        for reads in list(_watchers):
            reads.note(name, flags if isinstance(flags, int) else 0)


def _by_a_bystander(frame: FrameType | None) -> bool:
    while frame and frame.f_globals.get("__name__") not in _BYSTANDERS:
        frame = frame.f_back
    return frame is not None
