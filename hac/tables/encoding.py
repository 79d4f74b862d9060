"""Which encoding a user's file is in."""

import codecs
import re
from collections.abc import Sequence

WESTERN = "cp1252"
UNDECODED = re.compile("[\udc80-\udcff]")
"""What decoding with "surrogateescape" makes of bytes that are not UTF-8."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_LATIN = (WESTERN, "cp1250", "cp1254", "cp1257")
_OTHERS = ("cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "cp950")
_WORD = re.compile(rb"[@-~\x80-\xff]+")  # the second byte of an East Asian character can be any from @ on
_NOT_LATIN = re.compile(rb"[\x80-\xff]{3}|(?<![A-Za-z])[\x80-\xff]{2}(?![A-Za-z])|[\x81\x83\x88\x90\x98]")
_ACCENTED = re.compile(rb"[a-z][\xdf-\xff][a-z]")
_DOUBT = 0.02  # differences in the detector's confidence below this are chance


def unicode_form(head: bytes) -> str:
    """UTF-16 or UTF-32 if the first four bytes show it, and otherwise UTF-8."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    zeros = [byte == 0 for byte in head[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else "utf-8"


def code_page(raw: bytes, expected: Sequence[str] = ()) -> str:
    """The likeliest Windows code page of text that is not UTF-8, among those that show most `expected` words.

    The detector is shown only the words that are not ASCII, each once: a table's digits would drown them.
    """
    import chardet

    found = dict.fromkeys(word for word in _WORD.findall(raw) if not word.isascii())
    # Words that are sound UTF-8 are of a file with a few stray bytes, and say nothing about those.
    strays = [word for word in found if UNDECODED.search(word.decode("utf-8", "surrogateescape"))]
    sample = b" ".join(strays[:2000])[:50_000] + b"\n"
    hits = {page: _hits(raw, page, expected) for page in (*_LATIN, *_OTHERS)}
    pages = [page for page in hits if hits[page] == max(hits.values())]
    latin = pages[0] in _LATIN and _seems_latin(strays[:2000])
    if latin and pages[0] == WESTERN and len(found) >= 2 * len(strays):
        return WESTERN
    pages = [page for page in pages if page in _LATIN or not latin]
    pages = [page for page in pages if "\ufffd" not in sample.decode(page, "replace")] or pages[:1]
    if len(pages) == 1:
        return pages[0]
    guesses = chardet.detect_all(
        sample, ignore_threshold=True, include_encodings=pages, no_match_encoding=pages[0], compat_names=False
    )
    trust = dict.fromkeys(pages, 0.0)
    for guess in guesses:
        name = codecs.lookup(guess["encoding"] or pages[0]).name
        if (page := "cp950" if name.startswith("big5") else name) in trust:
            trust[page] = guess["confidence"]
    return max(pages, key=lambda page: trust[page] + _DOUBT * (latin and page == WESTERN))


def decode_legacy(raw: bytes, page: str) -> str:
    """Western text is taken a byte at a time, so that a stray byte in a UTF-8 file spoils nothing around it."""
    if page != WESTERN:
        return raw.decode(page, "backslashreplace")
    return UNDECODED.sub(
        lambda stray: stray[0].encode("utf-8", "surrogateescape").decode(WESTERN, "backslashreplace"),
        raw.decode("utf-8", "surrogateescape"),
    )


def _seems_latin(words: Sequence[bytes]) -> bool:
    """Accents come alone or in pairs among plain letters, and outvote an odd word such as the first of «à côté»."""
    plain = [word for word in words if not _NOT_LATIN.search(word)]
    return len(words) - len(plain) <= sum(bool(_ACCENTED.search(word)) for word in plain)


def _hits(raw: bytes, page: str, words: Sequence[str]) -> int:
    words = [word.casefold() for word in words if not word.isascii()]
    text = decode_legacy(raw, page).casefold() if words else ""
    return sum(word in text for word in words)
