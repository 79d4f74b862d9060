"""The compile cache on disk.

An entry is named by a hash of all that went into it, so it cannot go stale. It is written in one step
and carries a checksum, so a race or a damaged file costs a recompilation and nothing more.
"""

import contextlib
import functools
import hashlib
import os
import sys
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import numba
import platformdirs

from hac.files import replacing


@functools.cache
def host() -> tuple[str, str]:
    """The processor to compile for, in LLVM's terms: this one, or NUMBA_CPU_NAME with NUMBA_CPU_FEATURES."""
    name, features = (getattr(numba.config, setting, None) for setting in ("CPU_NAME", "CPU_FEATURES"))
    if features is None:
        with contextlib.suppress(RuntimeError):
            features = llvm.get_host_cpu_features().flatten()
    return name or llvm.get_host_cpu_name(), features or ""


def key(*parts: object) -> str:
    """The name of the entry made from `parts` by this compiler on this processor."""
    text = repr((parts, host(), llvm.get_process_triple(), llvmlite.__version__, sys.version))
    return hashlib.sha256(text.encode()).hexdigest()[:40]


def read(name: str) -> bytes | None:
    """The entry, or None if it is absent or damaged."""
    try:
        stored = (_folder() / name).read_bytes()
    except OSError:
        return None
    return stored[32:] if stored[:32] == _checksum(name, stored[32:]) else None


def write(name: str, content: bytes) -> None:
    """Store an entry where the folder allows it."""
    with contextlib.suppress(OSError):
        _folder().mkdir(parents=True, exist_ok=True, mode=0o700)
        with replacing(_folder() / name) as scratch:
            scratch.write_bytes(_checksum(name, content) + content)


def _checksum(name: str, content: bytes) -> bytes:
    return hashlib.sha256(name.encode() + content).digest()


def _folder() -> Path:
    return Path(os.environ.get("HAC_CACHE") or platformdirs.user_cache_dir("hac", appauthor=False))
