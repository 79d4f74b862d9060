"""The bytes of a file or a pipe, piece by piece, unpacked if they are gzip."""

import contextlib
import gzip
import io
import os
import sys
import zlib
from collections.abc import Hashable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO, Protocol, TypeGuard

from hac.errors import InputError


class Tabular(Protocol):
    """A DataFrame, or a dict of columns."""

    def keys(self) -> Iterable[Hashable]: ...


File = str | os.PathLike[str] | BinaryIO
"""A path, "-" for standard input, or an open binary file."""
Source = File | Tabular

MAX_UNPACKED = 200_000_000
_GZIP = b"\x1f\x8b"
_PATHS = (str, os.PathLike)


class Held(io.BytesIO):
    """All that a pipe gave, so that it can be read again."""

    def __init__(self, source: File, limit: int) -> None:
        self.title = name_of(source)
        with open_bytes(source, limit) as pieces:
            super().__init__(b"".join(pieces))


def name_of(source: Source) -> str:
    """What to call a source in a message."""
    if isinstance(source, _PATHS):
        return "standard input" if str(source) == "-" else str(source)
    return source.title if isinstance(source, Held) else "the table"


def is_stream(source: Source) -> TypeGuard[File]:
    """Whether a source can be read only once."""
    if isinstance(source, _PATHS):
        return str(source) == "-" or not os.path.isfile(source)  # noqa: PTH113  # takes any text
    return hasattr(source, "read")


def is_within(path: str | os.PathLike[str], limit: int) -> bool:
    """Whether a file holds at most so many bytes, once unpacked."""
    try:
        with open_bytes(path, limit):
            return True
    except InputError:
        return False


@contextlib.contextmanager
def open_bytes(source: File, limit: int | None, size: int = 1 << 18) -> Iterator[Iterator[bytes]]:
    """Pieces of up to `size` bytes as they arrive. The first has four or more, which tell a file's kind."""
    name, is_file = name_of(source), not is_stream(source)
    try:
        if isinstance(source, _PATHS) and is_file and limit and Path(source).stat().st_size > limit:
            raise too_large(name, limit)
        with _open(source) as stream:
            pieces = capped(_pieces(stream, size), name, limit)
            head = b""
            while len(head) < 4 and (piece := next(pieces, b"")):
                head += piece
            pieces = chain([head], pieces)
            if head.startswith(_GZIP):
                limit, name = min(limit or MAX_UNPACKED, MAX_UNPACKED), f"{name}, once unpacked,"
                if is_file:  # unpacking is far quicker than parsing, so a refusal need not wait for that
                    with gzip.open(source) as trial:
                        sum(map(len, capped(iter(lambda: trial.read(size), b""), name, limit)))
                pieces = capped(_unpacked(pieces, size), name, limit)
            yield pieces
    except (zlib.error, gzip.BadGzipFile, EOFError):
        raise InputError(f"{name_of(source)} is a gzip file that is damaged or cut short") from None
    except OSError as error:
        raise InputError(f"cannot read {name_of(source)}: {error.strerror or error}") from None


def capped(pieces: Iterable[bytes], name: str, limit: int | None) -> Iterator[bytes]:
    total = 0
    for piece in pieces:
        total += len(piece)
        if limit and total > limit:
            raise too_large(name, limit)
        yield piece


def too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name} is larger than the limit of {limit / 1e6:g} MB. Thin it or split it.")


def _open(source: File) -> contextlib.AbstractContextManager[BinaryIO]:
    if isinstance(source, Held):
        source.seek(0)
    if not isinstance(source, _PATHS):
        return contextlib.nullcontext(source)
    return contextlib.nullcontext(sys.stdin.buffer) if str(source) == "-" else Path(source).open("rb")


def _pieces(stream: BinaryIO, size: int) -> Iterator[bytes]:
    read = getattr(stream, "read1", stream.read)  # read1 gives what a pipe holds without waiting
    while piece := read(size):
        yield piece.encode("utf-8", "replace") if isinstance(piece, str) else piece


def _unpacked(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Several gzip files may have been joined, as a logger that appends leaves them."""
    member = zlib.decompressobj(wbits=31)
    for piece in pieces:
        while piece := piece.lstrip(b"\0") if member.eof else piece:
            if member.eof:
                member = zlib.decompressobj(wbits=31)
            if data := member.decompress(piece, size):
                yield data
            piece = member.unused_data if member.eof else member.unconsumed_tail
    if not member.eof:
        raise EOFError
