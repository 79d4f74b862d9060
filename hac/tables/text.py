"""From the bytes of a file or a pipe to lines of text, whatever the encoding and the line ends."""

import codecs
import io
import re
from collections.abc import Iterable, Iterator, Sequence

from hac.errors import InputError

MAX_LINE = 1_000_000
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "cp932", "gbk", "cp949", "cp950")
_UNDECODED = re.compile("[\udc80-\udcff]")


def decode_lines(
    blocks: Iterable[bytes], name: str, words: Sequence[str], notes: list[str]
) -> Iterator[list[str]]:
    """Yield the complete lines of each block of bytes as soon as it arrives.

    A file does not say which Windows code page it is in, so `words`, which it should contain, decide.
    """
    rest, page = "", ""
    for text in _decode(iter(blocks), name):
        if "\0" in text:
            raise InputError(f"{name} is not a text table or an xlsx workbook. Save it as CSV or xlsx.")
        text, newline, rest = (rest + text).rpartition("\n")
        if len(rest) > MAX_LINE:
            raise InputError(f"{name} has a line of more than {MAX_LINE:,} characters, so it is not a table")
        if not newline:
            continue
        if not text.isascii():
            if _UNDECODED.search(text):
                raw = text.encode("utf-8", "surrogateescape")
                if not page:
                    page = max(_CODE_PAGES, key=lambda page: _hits(raw, page, words))
                    notes.append(f"{name} is not UTF-8, and was read in the Windows code page {page}")
                text = (
                    _UNDECODED.sub(_western, text)
                    if page == "cp1252"
                    else raw.decode(page, "backslashreplace")
                )
            text = text.replace("\ufeff", "")
        yield text.split("\n")


def _decode(blocks: Iterator[bytes], name: str) -> Iterator[str]:
    """The text with Unix line ends. The last piece ends the last line, if the file did not."""
    head = b""
    for block in blocks:
        head += block
        if len(head) >= 4:
            break
    encoding = _encoding(head)
    inner = codecs.getincrementaldecoder(encoding)("surrogateescape" if encoding == "utf-8" else "strict")
    decoder = io.IncrementalNewlineDecoder(inner, translate=True)
    try:
        yield decoder.decode(head)
        yield from map(decoder.decode, blocks)
        yield decoder.decode(b"", final=True) + "\n"
    except UnicodeError:
        raise InputError(f"{name} starts as {encoding} text, but is damaged or is not text") from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def _western(stray: re.Match[str]) -> str:
    """One byte at a time, so that a stray byte in a UTF-8 file spoils nothing around it."""
    return stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "backslashreplace")


def _hits(raw: bytes, page: str, words: Sequence[str]) -> int:
    text = raw.decode(page, "replace").casefold()
    return sum(word.casefold() in text for word in words if not word.isascii())
