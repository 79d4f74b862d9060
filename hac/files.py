"""Files written whole or not at all, and never over a stranger's."""

import codecs
import contextlib
import errno
import hashlib
import json
import math
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hac.errors import InputError

MANIFEST = ".hac-files.json"
_LOCK = ".hac-files.lock"
_LOCK_WAIT = 120.0
_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.6)  # long enough for a virus scanner or an indexer to let go of a file
# Where a spreadsheet separates cells by semicolons or tabs, a cell also starts after one, quoted or not.
_FORMULA = re.compile(r'^(?=[\t\r])|(?:^|(?<=[;\t\r\n]))(?=[ "]*[=+\-@])')
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path that takes the place of `path` only if the block ends well."""
    with _beside(path) as scratch:
        yield scratch
        _replace(scratch, path)


def write_atomic(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a crash or a full disk leaves the old one whole."""
    with replacing(path) as scratch:
        _write(scratch, content)


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which one of `names` is a file that hac did not write, or one edited since."""
    blocker = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not blocker.is_dir():
        raise InputError(f"cannot write results to {folder}: {blocker} is a file, not a folder")
    if present := [name for name in names if (folder / name).exists()]:
        with _locked(folder) if (folder / MANIFEST).exists() else contextlib.nullcontext():
            _own_digests(folder, present, _manifest(folder))


def write_folder(folder: Path, files: Mapping[str, str | bytes | Path]) -> None:
    """Write a set of result files. A `Path` names a finished file in `folder` to move into place.

    Either all take the place of the earlier ones or none does. A manifest of digests records which files
    are hac's own, and writers to one folder take turns.
    """
    check_folder(folder, files)
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        scratches, digests = {}, {}
        for name, content in files.items():
            scratch = scratches[folder / name] = stack.enter_context(_beside(folder / name))
            if isinstance(content, Path):
                _replace(content, scratch)
            else:
                _write(scratch, content)
            if name.lower().endswith(".csv"):
                _mark_as_utf8(scratch)
            digests[name] = [_digest(scratch)]
        with _locked(folder):
            known = _manifest(folder)
            # The old digest stays listed, since a crash may come between the manifest and the file.
            for name, old in _own_digests(folder, files, known).items():
                digests[name].append(old)
            write_atomic(folder / MANIFEST, json.dumps({"format": 1, "files": known | digests}))
            _replace_all(scratches)


@contextlib.contextmanager
def _beside(path: Path) -> Iterator[Path]:
    """A scratch path, which is removed afterwards. An error about it names `path`, which the user knows."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
    except OSError as error:
        if str(error.filename) != str(scratch):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while any program has either file open, which is often for a moment only."""
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    try:
        source.replace(target)
    except PermissionError:
        raise _in_use(target) from None


def _in_use(path: Path) -> PermissionError:
    reason = "the file is open in another program, or is protected. Close it and try again"
    return PermissionError(errno.EACCES, reason, str(path))


def _replace_all(scratches: Mapping[Path, Path]) -> None:
    """Move each scratch file to its path. If one cannot be moved, put the earlier files back."""
    existing = [path for path in scratches if path.exists()]
    for path in existing:
        _replace(path, path)  # changes nothing, but Windows refuses it if the file is open
    with contextlib.ExitStack() as cleanup, contextlib.ExitStack() as undo:
        spares = {path: cleanup.enter_context(_beside(path)) for path in existing if len(scratches) > 1}
        for path, spare in spares.items():
            try:
                spare.hardlink_to(path)
            except (OSError, NotImplementedError):  # as on a memory stick
                shutil.copy2(path, spare)
        for path, scratch in scratches.items():
            _replace(scratch, path)
            if path in spares:
                undo.callback(_replace, spares[path], path)
            elif path not in existing:
                undo.callback(path.unlink)
        undo.pop_all()


@contextlib.contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Keep other writers out of a folder. The system frees the lock of a process that dies."""
    import filelock

    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / _LOCK, timeout=_LOCK_WAIT))
        except filelock.Timeout:
            raise TimeoutError(errno.ETIMEDOUT, "another run is still writing here", str(folder)) from None
        except (OSError, NotImplementedError):
            pass  # some network drives have no locks, and results are better written than lost
        yield


def _own_digests(folder: Path, names: Iterable[str], known: Mapping[str, list[str]]) -> dict[str, str]:
    """The digests of those files that exist, which must all be in the manifest."""
    digests = {}
    for name in names:
        path = folder / name
        if path.exists():
            digests[name] = _digest(path) if path.is_file() else ""
            if digests[name] not in known.get(name, []):
                raise InputError(
                    f"{path} was not written by hac, or was edited since, so it is left alone. "
                    "Move it, or choose another output folder."
                )
    return digests


def to_json(value: Any) -> str:
    """Strict JSON: NumPy values become plain ones, and NaN and infinity become null."""
    return json.dumps(plain(value), indent=2, allow_nan=False) + "\n"


def plain(value: Any) -> Any:
    """`value` with NumPy values made plain, and None for NaN and infinity."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def to_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A CSV table in which missing values are empty and text cannot run as a spreadsheet formula."""
    return "".join((",".join(map(_cell, row)) or '""') + "\n" for part in ([header], rows) for row in part)


def _cell(value: object) -> str:
    if isinstance(value, str):
        text = _FORMULA.sub("'", value)
    else:
        text = "" if (value := plain(value)) is None else str(value)
        if isinstance(value, float):
            return text
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _mark_as_utf8(path: Path) -> None:
    """Excel takes a CSV file with no byte-order mark to be in the computer's code page. ASCII needs none."""
    with path.open("rb") as stream:
        if all(piece.isascii() for piece in iter(lambda: stream.read(1 << 20), b"")):
            return
    with replacing(path) as scratch, path.open("rb") as stream, scratch.open("wb") as marked:
        marked.write(codecs.BOM_UTF8 + stream.read(3).removeprefix(codecs.BOM_UTF8))
        shutil.copyfileobj(stream, marked)
        marked.flush()
        os.fsync(marked.fileno())


def _write(path: Path, content: str | bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content.encode(errors="backslashreplace") if isinstance(content, str) else content)
        stream.flush()
        os.fsync(stream.fileno())


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except PermissionError:
        raise _in_use(path) from None


def _manifest(folder: Path) -> dict[str, list[str]]:
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes())["files"])
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}
