"""Dates as people, loggers and spreadsheets write them, and which of a date's numbers is which."""

import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta
from itertools import groupby, pairwise
from typing import NamedTuple

from hac.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")
SERIALS = (20_000, 80_000)
"""The days of Excel's count that are taken for dates: 1954 to 2119."""

HEADING = re.compile(
    r"(?!.*(to.?date|since))(.*[\W_])?(date|date.?time|time.?stamp|datum|fecha|дата|日期|日付|日時)([\W_].*)?",
    re.I,
)
"""A heading which says that its column holds dates."""

_END = r"(?!\d|\.(?!\d\d\.\d\d| |$))"  # a further dot may only start a time, as in 2004.02.01.10.32.39
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/._年] ?(\d\d?|[a-z]{{3,9}})[-/._月] ?(\d\d?){_END}[日.]?(.*)", re.I)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)([T_ -]\d\d:?\d\d.*)")
_NUMBERS = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}|\d\d){_END}(.*)")
_NAMED = re.compile(r"(?:(\d\d?)[-./ ]+([a-z]{3,9})|([a-z]{3,9})\.? (\d\d?))[-.,/ ]+(\d{4}|\d\d)\b(.*)", re.I)
_HOUR = re.compile(
    r"[-T,._ ]*(\d\d?)([-:._]?)(\d\d)(?:\2(\d\d)(?:[.,](\d+))?)? ?([ap]m)? ?(Z|UTC|[+-][\d:]+)?", re.I
)
_TIME_OF_DAY = re.compile(r" \d\d?:.*")
_DIGITS = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d{4}|\d{6})?(?:\.0)?")
_SERIAL = re.compile(r"\d{5}([.,]\d+)?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_ENOUGH = 2000  # dates from which to judge their order


class Written(NamedTuple):
    """A date's three parts as they stand, the orders that they could be in, and the time after them."""

    parts: tuple[str, str, str]
    orders: tuple[str, ...]
    rest: str

    def day(self, order: str) -> date:
        year, month, day = (self.parts[order.index(letter)] for letter in "ymd")
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000  # as POSIX has it
        number = int(month) if month.isdigit() else 1 + _MONTHS.index(month[:3].lower())
        return date(century + int(year), number, int(day))


def split(cell: str) -> Written | None:
    """The parts of a cell that starts as a date does."""
    if found := _YEAR_FIRST.match(cell) or _COMPACT.match(cell):
        return Written((found[1], found[2], found[3]), ("ymd",), found[4])
    if found := _NUMBERS.match(cell):
        parts, rest = (found[1], found[3], found[4]), found[5]
        orders: tuple[str, ...] = ("dmy",) if found[2] == "." else ("dmy", "mdy")
    elif found := _NAMED.match(cell):
        if found[3]:
            return Written((found[3], found[4], found[5]), ("mdy",), found[6])
        parts, orders, rest = (found[1], found[2], found[5]), ("dmy",), found[6]
    else:
        return None
    return Written(parts, (*orders, "ymd") if len(parts[0]) == len(parts[2]) == 2 else orders, rest)


def is_far_ahead(day: date) -> bool:
    """Whether a day is over a year away, and so an unlikely one for a reading."""
    return day > datetime.now(UTC).date() + timedelta(366)


@dataclass
class Calendar:
    """How one table writes its dates, as learnt so far."""

    given: str | None = None  # the user's word, which settles the matter
    epoch: datetime = datetime(1899, 12, 30)  # day 0 of Excel's count
    order: str | None = None
    seen: list[Written] = field(default_factory=list)  # while more than one order fits them

    def learn(self, cells: Iterable[str], place: str, cell: str) -> None:
        """Settle the order from a column's cells. In a stream, later ones may show that it was wrong."""
        if self._is_given(split(cell)) or (self.order and not 0 < len(self.seen) < _ENOUGH):
            return
        days = (day for day, _ in groupby(_TIME_OF_DAY.sub("", text) for text in cells))
        for written in filter(None, map(split, days)):
            if len(written.parts[0]) <= 2 and (not self.seen or written.parts != self.seen[-1].parts):
                self.seen.append(written)
        readings = _readings(self.seen)
        if self.order and self.order not in readings:
            return  # the date that does not fit is refused with its row
        order, sure = _likeliest(readings, named=not self.seen[0].parts[1].isdigit())
        if order is None or self.order not in (None, order):
            orders = list(readings) if "ymd" in readings else ["dmy", "mdy"]
            what = " or the ".join(_WORDS[other].split()[0] for other in orders)
            raise InputError(
                f"{place}: {cell!r} is ambiguous, and could have the {what} first. Write dates as 2024-01-31, "
                f"or give --date-order {' or '.join(orders)} (date_order in Python or a scenario)."
            )
        if len(readings) == 1:
            self.seen.clear()
        elif not self.order and not sure:
            other = next(other for other in readings if (other == "ymd") != (order == "ymd"))
            warnings.warn(
                f"{place}: {cell!r} was read {_WORDS[order]}, as {readings[order][0]}. If it is "
                f"{readings[other][0]}, write the years in full, or give --date-order {other}.",
                stacklevel=2,
            )
        self.order = order

    def _is_given(self, written: Written | None) -> bool:
        """Year first says nothing of 01/02/2024."""
        return bool(self.given and written and (self.given != "ymd" or "ymd" in written.orders))

    def moment(self, written: Written) -> datetime:
        """Raises a `ValueError` if there is no such day or time."""
        order, (first, month, _) = (
            (self.given if self._is_given(written) else self.order) or "",
            written.parts,
        )
        said = self.given == "mdy" and len(first) <= 2 and month.isdigit()  # even of a date with dots
        if order not in written.orders and not said:
            if "mdy" in written.orders and first.isdigit():
                raise ValueError(written)
            order = written.orders[0]
        text = written.day(order).isoformat()
        if written.rest:
            if not (time := _HOUR.fullmatch(written.rest)):
                raise ValueError(written)
            hour = int(time[1]) % 12 + 12 * (time[6].lower() == "pm") if time[6] else int(time[1])
            text += f"T{hour:02}:{time[3]}:{time[4] or '00'}.{time[5] or '0'}"
            text += (time[7] or "").upper().replace("UTC", "Z")
        return datetime.fromisoformat(text)

    def from_number(self, cell: str) -> datetime | None:
        """The date that a number stands for, if any: 20240131, or 45322 as Excel counts days."""
        if found := _DIGITS.fullmatch(cell):
            try:
                return self.moment(Written((found[1], found[2], found[3]), ("ymd",), found[4] or ""))
            except ValueError:
                return None
        if _SERIAL.fullmatch(cell) and SERIALS[0] <= (days := float(cell.replace(",", "."))) < SERIALS[1]:
            return self.epoch + timedelta(milliseconds=round(days * 86_400_000))
        return None


def _readings(seen: Sequence[Written]) -> dict[str, list[date]]:
    """The days under each order that fits them all, or else under the one that fits for longest."""
    readings: dict[str, list[date]] = {order: [] for order in seen[0].orders}
    for order, days in readings.items():
        try:
            for written in seen:
                if order not in written.orders and len(written.orders) > 1:
                    break
                days.append(written.day(order if order in written.orders else written.orders[0]))
        except ValueError:
            pass
    longest = max(map(len, readings.values()))
    best = {order: days for order, days in readings.items() if len(days) == longest}
    return best if longest == len(seen) else dict([next(iter(best.items()))])


def _likeliest(readings: dict[str, list[date]], *, named: bool) -> tuple[str | None, bool]:
    """The order that clearly makes the best series of the dates: one that turns back less, or is shorter.

    The flag says whether that is beyond doubt. 24/03/10, 24/03/11, 24/03/12 is three days or three years, and is
    left undecided. Its mirror image, 10/03/24, 11/03/24, 12/03/24, is how most of the world writes three days.
    30/06/19, 30/06/20 is two years, with a doubt, for as long as 2030 is far ahead.
    """
    if len(readings) == 1:
        return next(iter(readings)), True
    if "ymd" not in readings:
        return None, False
    turns = {order: _turns(days) for order, days in readings.items()}
    span = {order: (max(days) - min(days)).days for order, days in readings.items()}
    usual, *more = (order for order in readings if order != "ymd")
    unlikely = is_far_ahead(max(readings["ymd"])) and not is_far_ahead(max(readings[usual]))
    if all(2 * turns["ymd"] < turns[order] and span["ymd"] < span[order] for order in (usual, *more)):
        return "ymd", False
    shorter = span[usual] <= 1.02 * span["ymd"] + 1 and turns[usual] <= 2 * turns["ymd"]
    signs = named + shorter + (2 * turns[usual] < turns["ymd"])
    return usual if (signs or unlikely) and not more else None, signs > 1


def _turns(days: Sequence[date]) -> int:
    """How many steps go against the rest, whether the newest date comes first or last."""
    back = sum(later < earlier for earlier, later in pairwise(days))
    return min(back, len(days) - 1 - back)
