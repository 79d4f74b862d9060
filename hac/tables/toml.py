"""TOML files as any editor saves them, within limits that keep the parser's time and memory small."""

import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from hac.errors import InputError
from hac.tables.encoding import WESTERN, code_page, decode_legacy, unicode_form

MAX_BYTES = 5_000_000
MAX_DEPTH = 32
MAX_KEYS = 250_000  # each part of a dotted key counts, and costs the parser about 1 kB

_TEXT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"(?:\.[\w \t-]++){{{MAX_DEPTH}}}")
_KEY = re.compile(r"(?:^|[{,])([\w. \t-]++)=|^[ \t]*+\[\[?([\w. \t-]++)\]\]?[ \t_]*+$", re.MULTILINE)
_TOO_DEEP = f"nests keys, tables or arrays too deeply: the limit is {MAX_DEPTH} levels"


def read_toml(path: Path, what: str, newest: int) -> dict[str, Any]:
    """The tables of a TOML file, less its `format`, which may be at most `newest`."""
    try:
        with path.open("rb") as stream:
            raw = stream.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read the {what} {path}: {getattr(error, 'strerror', error)}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path} is too large for a {what}: the limit is {MAX_BYTES // 10**6} MB")
    try:
        text = _decode(raw, path).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
        tables = parse_toml(text, str(path))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_hint(raw)}") from None
    version = tables.pop("format", 1)
    if type(version) is not int or not 1 <= version <= newest:
        raise InputError(
            f"{path} has format = {version!r}, but this version of hac reads a whole number up to {newest}"
        )
    return tables


def parse_toml(text: str, source: str) -> dict[str, Any]:
    """Raises an `InputError` beyond a limit, and a plain `ValueError` for text that is not TOML."""
    # The parser's memory grows as the square of a key's length, so keys are measured first.
    bare = _TEXT.sub("_", text)
    if _LONG_KEY.search(bare):
        raise InputError(f"{source} {_TOO_DEEP}")
    if bare.count("{") + sum(key[0].count(".") + 1 for key in _KEY.finditer(bare)) > MAX_KEYS:
        raise InputError(f"{source} has too many keys and tables: the limit is {MAX_KEYS:,}")
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source} {_TOO_DEEP}") from None
    level: list[dict[str, object] | list[object]] = [tables]
    for _ in range(MAX_DEPTH):
        inside = (item for outer in level for item in (outer.values() if isinstance(outer, dict) else outer))
        level = [item for item in inside if isinstance(item, dict | list)]
    if level:
        raise InputError(f"{source} {_TOO_DEEP}")
    return tables


def _decode(raw: bytes, path: Path) -> str:
    form = unicode_form(raw)
    try:
        return raw.decode(form).lstrip("\ufeff")
    except UnicodeDecodeError:
        if form != "utf-8":
            raise
    if (page := code_page(raw)) != WESTERN:
        warnings.warn(f"{path} is not UTF-8, and was read in the Windows code page {page}", stacklevel=2)
    return decode_legacy(raw, page).lstrip("\ufeff")


def _hint(raw: bytes) -> str:
    text = raw.decode("utf-8", "replace")
    if "\u00a0" in text:
        return " It has no-break spaces, as in text copied from a web page: retype them."
    if re.search("[“”‘’]", text):
        return " Use straight quotes."
    if re.search(r'"[^"\n]*\\[^"\n]*"', text):
        return " Write paths with forward slashes, or in single quotes."
    return " Write decimals with a point." if re.search(r"= *\d+,\d", text) else ""
