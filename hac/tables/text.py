"""From the bytes of a file or a pipe to lines of text, whatever the encoding and the line ends."""

import codecs
import io
from collections.abc import Callable, Iterable, Iterator, Sequence

from hac.errors import InputError
from hac.tables.encoding import UNDECODED, code_page, decode_legacy, unicode_form

MAX_LINE = 1_000_000


Unended = Callable[[str, Sequence[str]], bool]
"""Given a last line that has no line end, and up to 50 lines above it, says whether to read it."""


def decode_lines(
    blocks: Iterable[bytes], name: str, words: Sequence[str], notes: list[str], unended: Unended | None = None
) -> Iterator[list[str]]:
    """Yield the complete lines of each block of bytes as soon as it arrives.

    A file does not say which Windows code page it is in, so `words`, which it should contain, help to tell.
    """
    rest, page = "", ""
    before: list[str] = []

    def readable(text: str) -> str:
        nonlocal page
        if text.isascii():
            return text
        if page or UNDECODED.search(text):
            raw = text.encode("utf-8", "surrogateescape")
            if not page:
                page = code_page(raw, words)
                notes.append(f"{name} is not UTF-8, and was read in the Windows code page {page}")
            text = decode_legacy(raw, page)
        return text.replace("\ufeff", "")

    for text in _decode(iter(blocks), name):
        if "\0" in text:
            raise InputError(
                f"{name} has zero bytes, so is not a text table or a workbook. Save it as CSV or xlsx."
            )
        text, newline, rest = (rest + text).rpartition("\n")
        if len(rest) > MAX_LINE:
            raise InputError(f"{name} has a line of more than {MAX_LINE:,} characters, so it is not a table")
        if newline:
            lines = readable(text).split("\n")
            before = (before + lines[-50:])[-50:]
            yield lines
    if (rest := readable(rest)).strip() and (unended is None or unended(rest, before)):
        yield [rest]


def _decode(blocks: Iterator[bytes], name: str) -> Iterator[str]:
    """The text with Unix line ends."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= 4:
            break
    encoding = unicode_form(head)
    inner = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "strict")
    decoder = io.IncrementalNewlineDecoder(inner, translate=True)
    try:
        yield decoder.decode(head)
        yield from map(decoder.decode, blocks)
        yield decoder.decode(b"", final=True)
    except UnicodeError:
        raise InputError(f"{name} starts as {encoding} text, but is damaged or is not text") from None
