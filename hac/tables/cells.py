"""What a column of text means: numbers, times or labels. Nothing ambiguous is guessed."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from hac.errors import InputError

Where = Callable[[int], str]
"""Names the place of a column's cell for a message, as "wear.csv, row 7, column 'depth'"."""

MISSING = frozenset({"", "na", "n/a", "nan", "nat", "null", "none", "#n/a", "<na>", "-", "--", "–", "—"})
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_SPACED = re.compile(r"[+-]?\d{1,3}([ '’]\d{3})+([.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_OTHER = {".": ",", ",": "."}
_CLOCK = re.compile(r"(\d{1,9}):([0-5]\d):([0-5]\d(?:[.,]\d+)?)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?![\d.])(.*)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?![\d.])(.*)")
_NAMED = re.compile(r"(?:(\d\d?)[-. ]+([a-z]{3,9})|([a-z]{3,9})\.? (\d\d?))[-., ]+(\d{4}|\d\d)\b(.*)", re.I)
_HOUR = re.compile(r"[T, ]+(\d\d?)((?::\d\d){1,2}(?:[.,]\d+)?) ?([ap]m)? ?(Z|UTC|[+-][\d:]+)?", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WHOLE = re.compile(r"-?\d{1,15}[.,]0+|-?\d\.\d+[eE]\+\d\d")


@dataclass
class Habits:
    """How one table writes its values, as learnt so far. The chunks of a stream share it."""

    decimal: str | None = None  # the user's word, which settles the matter
    semicolons: bool = False
    marks: dict[str, str] = field(default_factory=dict)  # each column's decimal mark, where it has shown it
    dated: dict[str, bool] = field(default_factory=dict)
    day_first: bool | None = None
    zoned: bool | None = None

    def learn(self, column: str, cells: Sequence[str]) -> None:
        """Note the column's decimal mark from the first cell that can be read in one way only."""
        if column in self.marks:
            return
        for cell in cells:
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if _number(_tidy(cell), mark) is not None]
                if len(marks) == 1:
                    self.marks[column] = marks[0]
                    return


def parse_numbers(column: str, cells: Sequence[str], habits: Habits, where: Where) -> np.ndarray:
    """A column as floats, with NaN for blank cells."""
    mark = habits.decimal or habits.marks.get(column) or _guess_mark(cells, habits, where)
    joined = "\0".join(cells)
    if _OTHER[mark] not in joined and "_" not in joined:  # float() would take 1_0 for 10
        plain = cells if mark == "." else joined.replace(",", ".").split("\0")
        try:
            values = np.fromiter(map(float, [cell or "nan" for cell in plain]), float, len(cells))
            if not np.isinf(values).any():
                return values
        except ValueError:
            pass
    values = np.full(len(cells), np.nan)
    for i, cell in enumerate(map(_tidy, cells)):
        if cell.casefold() in MISSING:
            continue
        value = _number(cell, mark)
        if value is None and _number(cell, _OTHER[mark]) is not None:
            raise InputError(
                f"{where(i)}: {cell!r} does not use {mark!r} as its decimal mark, as the rest do"
            )
        if value is None or not np.isfinite(value):
            raise InputError(
                f"{where(i)}: {cell[:40]!r} is not a finite number. Correct it or leave it blank."
            )
        values[i] = value
    return values


def _guess_mark(cells: Sequence[str], habits: Habits, where: Where) -> str:
    """The decimal mark of a column whose only marks, if any, are as in 1,234 or 1.234."""
    shown = set(habits.marks.values())
    commas = shown == {","} or (habits.semicolons and not shown)
    found = None
    for i, cell in enumerate(cells):
        if ("," in cell or "." in cell) and _EITHER.fullmatch(cell := _tidy(cell)):
            mark = cell[-4]
            if (not commas if mark == "," else shown == {","}) or found not in (None, mark):
                raise InputError(
                    f"{where(i)}: {cell!r} could be {cell.replace(',', '.')} or {cell.replace(mark, '')}. "
                    "Say which mark is the decimal one: --decimal ',' or --decimal '.'"
                )
            found = mark
    return found or "."


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")).strip()


def _number(cell: str, mark: str) -> float | None:
    if _GROUPED[mark].fullmatch(cell):
        cell = cell.replace(_OTHER[mark], "")
    elif _SPACED.fullmatch(cell):
        cell = re.sub("[ '’]", "", cell)
    if _OTHER[mark] in cell or len(cell) > 400:
        return None
    cell = cell.replace(",", ".")
    return float(cell) if _PLAIN.fullmatch(cell) else None


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a time, and so is no heading."""
    cell = _tidy(cell)
    return _is_time(cell) or any(_number(cell, mark) is not None for mark in ".,")


def is_dated(column: str, cells: Sequence[str], habits: Habits) -> bool:
    """Whether a column holds dates or h:mm:ss times, going by its first entry."""
    if column not in habits.dated:
        first = next((cell for cell in map(_tidy, cells) if cell.casefold() not in MISSING), None)
        if first is None:
            return False
        habits.dated[column] = _is_time(first)
    return habits.dated[column]


def _is_time(cell: str) -> bool:
    return bool(
        _CLOCK.fullmatch(cell) or _YEAR_FIRST.match(cell) or _YEAR_LAST.match(cell) or _NAMED.match(cell)
    )


def parse_times(cells: Sequence[str], habits: Habits, where: Where) -> np.ndarray:
    """Dates as seconds since 1970 (taken as UTC if they name no zone), and h:mm:ss as seconds."""
    cells = [_tidy(cell) for cell in cells]
    values = np.full(len(cells), np.nan)
    clocks = None
    for i, cell in enumerate(cells):
        if cell.casefold() in MISSING:
            continue
        clock = _CLOCK.fullmatch(cell)
        if clocks not in (None, bool(clock)):
            raise InputError(f"{where(i)}: {cell[:40]!r} is not written as the times above it are")
        clocks = bool(clock)
        if clock:
            values[i] = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
            continue
        if habits.day_first is None and (date := _YEAR_LAST.match(cell)):
            habits.day_first = date[2] == "." or _day_first(cells, where(i), cell)
        try:
            moment = _moment(cell, bool(habits.day_first))
        except ValueError:
            raise InputError(
                f"{where(i)}: {cell[:40]!r} is not a date like the others. Write it as 2024-01-31 14:30:00."
            ) from None
        zoned = moment.tzinfo is not None
        if habits.zoned not in (None, zoned):
            raise InputError(f"{where(i)}: some times name a time zone and some do not, as {cell!r} shows")
        habits.zoned = zoned
        values[i] = (moment if zoned else moment.replace(tzinfo=UTC)).timestamp()
    return values


def _day_first(cells: Sequence[str], place: str, cell: str) -> bool:
    for date in filter(None, map(_YEAR_LAST.match, cells)):
        if max(int(date[1]), int(date[3])) > 12:
            return int(date[1]) > 12
    raise InputError(f"{place}: {cell!r} could have the day or the month first. Write dates as 2024-01-31.")


def _moment(cell: str, day_first: bool) -> datetime:
    if cell[4:5] == "-":
        try:
            return datetime.fromisoformat(cell)
        except ValueError:
            pass
    if date := _YEAR_FIRST.match(cell):
        year, month, day, rest = date.groups()
    elif date := _YEAR_LAST.match(cell):
        day, month = (date[1], date[3]) if day_first else (date[3], date[1])
        year, rest = date[4], date[5]
    elif date := _NAMED.match(cell):
        day, month = date[1] or date[4], str(1 + _MONTHS.index((date[2] or date[3])[:3].lower()))
        year, rest = date[5], date[6]
    else:
        raise ValueError(cell)
    if len(year) == 2:
        year = ("19" if int(year) >= 69 else "20") + year  # as POSIX has it
    text = f"{year}-{int(month):02}-{int(day):02}"
    if rest:
        if not (time := _HOUR.fullmatch(rest)):
            raise ValueError(cell)
        hour = int(time[1]) % 12 + 12 * (time[3].lower() == "pm") if time[3] else int(time[1])
        text += f"T{hour:02}{time[2]}{(time[4] or '').upper().replace('UTC', 'Z')}"
    return datetime.fromisoformat(text)


def parse_labels(cells: Sequence[str]) -> list[str]:
    """Names with plain single spaces. A whole number is the same name however it is written: 7, 7.0."""
    names = {}
    for cell in set(cells):
        name = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())
        if _WHOLE.fullmatch(name) and (value := float(name.replace(",", "."))).is_integer():
            name = str(int(value))
        names[cell] = name
    return [names[cell] for cell in cells]
