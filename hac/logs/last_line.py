"""A last line with no line end. An editor may have saved the log so, or a logger may still be writing it."""

import re
from collections.abc import Sequence
from itertools import takewhile

_BETWEEN = re.compile(r"[,;\t| ]")
_NUMBER = re.compile(r'"?[-+]?\d[-+\d.:/eETZ]*"?')


class LastLine:
    """Tells the reader of tables whether to read such a line, and remembers that it came."""

    def __init__(self) -> None:
        self.reached = self.left_out = False

    def __call__(self, line: str, before: Sequence[str]) -> bool:
        self.reached, self.left_out = True, _is_cut(line, before)
        return not self.left_out


def _is_cut(line: str, before: Sequence[str]) -> bool:
    """Whether a line stops earlier than any of the rows above it. One that lacks a single digit can pass."""
    above = (_BETWEEN.split(other.strip()) for other in reversed(before) if other.strip())
    rows = list(takewhile(lambda parts: any(map(_NUMBER.fullmatch, parts)), above))
    if not rows:
        return False
    parts, ends = _BETWEEN.split(line.strip()), [row[-1] for row in rows if _NUMBER.fullmatch(row[-1])]
    if len(parts) < min(map(len, rows)):
        return True
    if not parts[-1]:
        return all(row[-1] for row in rows)
    if not ends or not _NUMBER.fullmatch(parts[-1]):
        return False
    no_exponent = "e" not in parts[-1].lower() and all("e" in end.lower() for end in ends)
    return no_exponent or len(parts[-1].lstrip("+-")) < min(len(end.lstrip("+-")) for end in ends) - 1
