"""Files: read as users save them, and written whole or not at all, never over a stranger's."""

import codecs
import contextlib
import csv
import hashlib
import io
import json
import math
import os
import re
import tomllib
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from hac.errors import InputError

MANIFEST = ".hac-files.json"
LARGEST_TOML = 5_000_000


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a scratch path that takes the place of `path` only if the block ends well."""
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomic(path: Path, content: str | bytes) -> None:
    """Replace a file in one step, so that a crash or a full disk leaves the old one whole."""
    with replacing(path) as scratch:
        _write(scratch, content)


def check_folder(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder in which one of `names` is a file that hac did not write, or one edited since."""
    blocker = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not blocker.is_dir():
        raise InputError(f"cannot write results to {folder}: {blocker} is a file, not a folder")
    known = _manifest(folder)
    for name in names:
        path = folder / name
        if path.exists() and (not path.is_file() or _digest(path) not in known.get(name, [])):
            raise InputError(
                f"{path} was not written by hac, or was edited since, so it is left alone. "
                "Move it, or choose another output folder."
            )


def write_folder(folder: Path, files: Mapping[str, str | bytes | Path]) -> None:
    """Write a set of result files. A `Path` names a finished file in `folder` to move into place.

    All are written in full before any replaces an earlier one. A manifest of digests records which
    files are hac's own.
    """
    check_folder(folder, files)
    folder.mkdir(parents=True, exist_ok=True)
    known = _manifest(folder)
    with contextlib.ExitStack() as stack:
        for name, content in files.items():
            scratch = stack.enter_context(replacing(folder / name))
            if isinstance(content, Path):
                content.replace(scratch)
            else:
                _write(scratch, content)
            # The old digest stays listed, since a crash may come between the manifest and the file.
            old = [_digest(folder / name)] if (folder / name).exists() else []
            known[name] = [_digest(scratch), *old]
        write_atomic(folder / MANIFEST, json.dumps({"format": 1, "files": known}))


def read_toml(path: Path, what: str, newest: int) -> dict[str, Any]:
    """The tables of a TOML file as any editor saves it, less its `format`, which may be at most `newest`."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(LARGEST_TOML + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the {what} {path}: {getattr(error, 'strerror', error)}") from None
    if len(raw) > LARGEST_TOML:
        raise InputError(f"{path} is too large for a {what}: the limit is {LARGEST_TOML // 10**6} MB")
    try:
        tables = tomllib.loads(_decode(raw).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_toml_hint(raw)}") from None
    version = tables.pop("format", 1)
    if type(version) is not int or not 1 <= version <= newest:
        raise InputError(
            f"{path} has format = {version!r}, but this version of hac reads a whole number up to {newest}"
        )
    return tables


def _decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8").lstrip("\ufeff")
    except UnicodeDecodeError:
        # Keys and numbers are ASCII, so the wrong code page can only garble a comment, a title or a path.
        return raw.decode("cp1252", "replace")


def _toml_hint(raw: bytes) -> str:
    text = raw.decode("utf-8", "replace")
    if "\u00a0" in text:
        return " It has no-break spaces, as in text copied from a web page: retype them."
    if re.search("[“”‘’]", text):
        return " Use straight quotes."
    if re.search(r'"[^"\n]*\\[^"\n]*"', text):
        return " Write paths with forward slashes, or in single quotes."
    return " Write decimals with a point." if re.search(r"= *\d+,\d", text) else ""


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
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
    return plain(value)


def _write(path: Path, content: str | bytes) -> None:
    with path.open("wb") as stream:
        stream.write(content.encode() if isinstance(content, str) else content)
        stream.flush()
        os.fsync(stream.fileno())


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _manifest(folder: Path) -> dict[str, list[str]]:
    try:
        return dict(json.loads((folder / MANIFEST).read_bytes())["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}
