"""What a column of text means: numbers, times or labels. Nothing ambiguous is guessed."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from decimal import Decimal
from fractions import Fraction
from numbers import Real

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.tables import dates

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
_TOTAL = (
    r"(grand |sub[- ]?)?totals?|sum|summe|gesamt(summe|ergebnis)?|totaal|totale|total général|suma|somme|итого|всего"
    r"|合计|合計|总计|総計|小计|小計|합계"
)
_TOTALS = re.compile(rf"({_TOTAL}) ?:?", re.I)
_SUMMARIES = re.compile(rf"({_TOTAL}|mean|average|avg|mittelwert|moyenne|promedio|среднее|平均) ?:?", re.I)
_SPREADS = re.compile(r"(min|max)(imum)?|median|count|std?\.? ?(dev)?|sd", re.I)
_STRAY = 10 * 365 * 86_400  # how far from a column's written dates a number may be, and still be a date
_WHOLE = re.compile(r"-?\d{1,15}[.,]0+|-?\d\.\d+[eE]\+\d\d")


class Number(str):
    """A value that a workbook or a DataFrame holds as a number. No habit of writing applies to it."""

    __slots__ = ()


class Numbers(Sequence[str]):
    """A DataFrame's column of numbers. Text is made of it only if it is read as names."""

    def __init__(self, floats: Floats, exact: Callable[[], list[str]]) -> None:
        self.floats, self._exact = floats, functools.cache(exact)

    def __len__(self) -> int:
        return len(self.floats)

    def __iter__(self) -> Iterator[str]:
        return iter(self._exact())

    def __getitem__(self, index: int) -> str:  # type: ignore[override]
        return self._exact()[index]


def as_text(value: object) -> str:
    """A value as a text table would hold it, with no loss."""
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    if isinstance(value, Real | Decimal) and not isinstance(value, bool):
        return Number(float(value) if isinstance(value, Fraction) else value)
    return "" if value is None else str(value)


@dataclass
class Habits:
    """How one table writes its values, as learnt so far. The chunks of a stream share it."""

    decimal: str | None = None  # the user's word, which settles the matter
    semicolons: bool = False
    marks: dict[str, str] = field(default_factory=dict)  # each column's decimal mark, where it has shown it
    dated: dict[str, bool] = field(default_factory=dict)
    calendar: dates.Calendar = field(default_factory=dates.Calendar)
    zoned: bool | None = None

    def learn(self, column: str, cells: Sequence[str]) -> None:
        """Note the column's decimal mark from the first cell that can be read in one way only."""
        if column in self.marks or isinstance(cells, Numbers):
            return
        for cell in cells:
            if ("," in cell or "." in cell) and not isinstance(cell, Number):
                marks = [mark for mark in ".," if _number(_tidy(cell), mark) is not None]
                if len(marks) == 1:
                    self.marks[column] = marks[0]
                    return


def parse_numbers(column: str, cells: Sequence[str], habits: Habits, where: Where) -> np.ndarray:
    """A column as floats, with NaN for blank cells."""
    if isinstance(cells, Numbers) and not np.isinf(cells.floats).any():
        return cells.floats.copy()
    if Number in set(map(type, cells)):
        stored = np.array([float(cell) if isinstance(cell, Number) else np.nan for cell in cells])
        if np.isinf(stored).any():
            i = int(np.isinf(stored).argmax())
            raise InputError(
                f"{where(i)}: {cells[i]!r} is not a finite number. Correct it or leave it blank."
            )
        typed = parse_numbers(column, ["" if isinstance(c, Number) else c for c in cells], habits, where)
        return np.where(np.isnan(stored), typed, stored)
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
    # No format that pads 1.500 with zeros would leave 500 without them.
    found, hundreds = None, "." not in shown and any(len(cell) == 3 and cell.isdigit() for cell in cells)
    for i, cell in enumerate(cells):
        if ("," in cell or "." in cell) and _EITHER.fullmatch(cell := _tidy(cell)):
            mark = cell[-4]
            doubt = not commas if mark == "," else shown == {","}
            if doubt or found not in (None, mark) or (hundreds and mark == "." and cell.endswith("0")):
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


def is_blank(cell: str) -> bool:
    """Whether a cell is empty, or says that its value is missing."""
    return _tidy(cell).casefold() in MISSING


def is_total(cell: str) -> bool:
    """Whether a cell is a word for a sum."""
    return bool(_TOTALS.fullmatch(cell.strip()))


def is_summary(cell: str) -> bool:
    """Whether a cell is a word for a sum or a mean."""
    return bool(_SUMMARIES.fullmatch(cell.strip()))


def is_statistic(cell: str) -> bool:
    """Whether a cell is a word for a sum, a mean, or another figure that is worked out from readings."""
    return is_summary(cell) or bool(_SPREADS.fullmatch(cell.strip()))


def is_dated(column: str, cells: Sequence[str], habits: Habits) -> bool:
    """Whether a column holds dates or h:mm:ss times, going by its first entry that is not a serial date."""
    if isinstance(cells, Numbers):
        return habits.dated.get(column, False)
    if column not in habits.dated:
        filled = (cell for cell in map(_tidy, cells) if cell.casefold() not in MISSING)
        if (first := next(filled, None)) is None:
            return False
        if habits.calendar.from_number(first):
            habits.dated[column] = bool(dates.split(next((c for c in filled if not _is_number(c)), "")))
        else:
            habits.dated[column] = _is_time(first)
    return habits.dated[column]


def take_as_dates(column: str, cells: Sequence[str], habits: Habits, serials: bool) -> datetime | None:
    """If a column's numbers all stand for dates, have them read as such, and give the first.

    Excel's 45322 could be any count, so it is a date only with `serials` or under a heading such as "date",
    where a day that is far ahead gives a count away. Three numbers such as 20240131 show it by themselves.
    """
    if not habits.calendar.from_number(_tidy(next((c for c in cells if not is_blank(c)), ""))):
        return None
    filled = list(dict.fromkeys(cell for cell in map(_tidy, cells) if cell.casefold() not in MISSING))
    moments = list(filter(None, map(habits.calendar.from_number, filled)))
    if len(moments) < len(filled):
        return None
    if dates.HEADING.fullmatch(column):
        serials = serials or not dates.is_far_ahead(max(moments).date())
    if not serials and (len(filled) < 3 or not all(cell[:8].isdigit() and len(cell) > 7 for cell in filled)):
        return None
    habits.dated[column] = True
    return moments[0]


def _is_number(cell: str) -> bool:
    return cell.replace(".", "", 1).replace(",", "", 1).isdigit()


def _is_time(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(cell) or dates.split(cell))


def parse_times(cells: Sequence[str], habits: Habits, where: Where) -> np.ndarray:
    """Dates as seconds since 1970 (taken as UTC if they name no zone), and h:mm:ss as seconds."""
    cells = [_tidy(cell) for cell in cells]
    values, counted = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    clocks, learnt, calendar = None, False, habits.calendar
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
        moment = _iso(cell)
        if moment is None and (written := dates.split(cell)):
            if not learnt and len(written.parts[0]) <= 2:
                calendar.learn(cells, where(i), cell)
                learnt = True
            with contextlib.suppress(ValueError):
                moment = calendar.moment(written)
        elif moment is None:
            moment, counted[i] = calendar.from_number(cell), True
        if moment is None:
            raise _no_date(where(i), cell)
        zoned = moment.tzinfo is not None
        if habits.zoned not in (None, zoned):
            raise InputError(f"{where(i)}: some times name a time zone and some do not, as {cell!r} shows")
        habits.zoned = zoned
        values[i] = (moment if zoned else moment.replace(tzinfo=UTC)).timestamp()
    if counted.any() and len(sure := values[~counted & ~np.isnan(values)]):
        for i in np.flatnonzero((values < sure.min() - _STRAY) | (values > sure.max() + _STRAY)).tolist():
            raise _no_date(where(i), cells[i])
    return values


def _iso(cell: str) -> datetime | None:
    """The quick way, for the commonest form. Python would read 10-32 and 10.32 as other times than these."""
    if cell[4:5] != "-" or cell[13:14] in ("-", ".", "_"):
        return None
    try:
        return datetime.fromisoformat(cell)
    except ValueError:
        return None


def _no_date(place: str, cell: str) -> InputError:
    return InputError(
        f"{place}: {cell[:40]!r} is not a date like the others. Write it as 2024-01-31 14:30:00."
    )


def parse_labels(cells: Sequence[str]) -> list[str]:
    """Names with plain single spaces. A whole number is the same name however it is written: 7, 7.0."""
    names = {}
    for cell in set(cells):
        name = " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())
        if _WHOLE.fullmatch(name) and (value := float(name.replace(",", "."))).is_integer():
            name = str(int(value))
        names[cell] = name
    return [names[cell] for cell in cells]
