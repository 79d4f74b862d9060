"""A user's log or sample as rows for the `Intake`: which column is which signal, and what the times mean."""

import math
import numbers
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.errors import InputError, about, unknown
from hac.fitting.fitted import FittedLaw
from hac.logs.intake import Intake
from hac.logs.last_line import LastLine
from hac.logs.writer import BEFORE, MEASURED
from hac.model.units import to_time
from hac.scenarios.setup import Setup
from hac.tables import cells, dates
from hac.tables.source import is_within
from hac.tables.table import Source, Table, stream_table

SORTED_BYTES = 20_000_000
"""A file up to this size is read whole, so that its rows may come in any order."""
_LEFT_OUT = (
    "It has no line end, so it was left out as half written. If it is whole, end it with a line break."
)


@dataclass(frozen=True)
class Rows:
    """Some rows of a log, with their numbers in the file."""

    values: Any
    numbers: Any
    source: str
    unended: bool = False
    """Whether this is a last line with no line end, which may yet grow."""

    def where(self, position: int | np.integer) -> str:
        return f"{self.source}, row {self.numbers[position]}"

    def only(self, chosen: Bools | Ints | slice) -> "Rows":
        return replace(self, values=self.values[chosen], numbers=self.numbers[chosen])


class Clock:
    """Turns a log's times into the plant's: in its unit, and counted from its initial state."""

    def __init__(
        self, plant_unit: str, origin: Any = None, unit: str | None = None, date_order: str | None = None
    ) -> None:
        if date_order not in (None, *dates.ORDERS):
            raise unknown("order of dates", date_order, dates.ORDERS)
        self.date_order = date_order
        self._plant_unit, self._first = plant_unit, isinstance(origin, str) and origin == "first"
        self._unit_given = unit is not None
        with about("the unit of the log's times"):
            self.scale = 1.0 if unit is None else to_time(f"1 {unit}", plant_unit)
        self.origin: float | None = None
        self.dated: bool | None = None
        if origin is not None and not self._first:
            with about("origin"):
                self.origin, self.dated = moment(origin, date_order)

    def resume(
        self, origin: float | None, dated: bool | None, scale: float, date_order: str | None = None
    ) -> None:
        """Go on with the clock of a saved state."""
        if date_order and self.date_order not in (None, date_order):
            raise InputError(f"it was made with dates in the order {date_order}")
        self.date_order = self.date_order or date_order
        if origin is None:
            return
        if self.origin not in (None, origin) or (self._unit_given and self.scale != scale):
            raise InputError("it was made with another origin or unit of time")
        self.origin, self.dated, self.scale = origin, dated, scale

    def prefer(self, origin: float | str) -> None:
        """Take this origin, unless there is one already."""
        if self.origin is None and not self._first:
            self._first = origin == "first"
            self.origin = None if self._first or not origin else float(origin)

    def convert(self, times: Floats, dated: bool) -> Floats:
        if self.dated not in (None, dated):
            kinds = ("numbers", "dates")
            raise InputError(
                f"these times are {kinds[dated]}, but earlier ones or the origin were {kinds[not dated]}"
            )
        if self.origin is None:
            self.origin = float(times[0]) if dated or self._first else 0.0
        self.dated = dated
        if self.origin:
            # A difference of large times carries their rounding, which would look like uneven sampling.
            times = np.round(times - self.origin, math.floor(-math.log10(4 * math.ulp(self.origin))))
        if dated and self._plant_unit != "s":
            with about("dates as times"):
                return times / (1 / to_time("1 s", self._plant_unit))
        return times if dated else times * self.scale


def moment(value: Any, date_order: str | None) -> tuple[float, bool]:
    """A number, or a date in seconds, and whether it was a date."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number, dated = float(value), False
    else:
        text, habits = [str(value)], cells.Habits(".", calendar=dates.Calendar(date_order))
        dated = cells.is_dated("", text, habits)
        parse = cells.parse_times if dated else lambda *given: cells.parse_numbers("", *given)
        number = float(parse(text, habits, lambda _: "the time")[0])
    if not math.isfinite(number):
        raise InputError(f"{value!r} is not a time")
    return number, dated


def places(intake: Intake) -> dict[str, int]:
    """Where in a row the value under each name goes. Of two names for one place, the later wins."""
    found = {}
    for i in np.argsort(~intake.wiring.sensor, kind="stable").tolist():
        name = intake.names[i]
        found[name] = 1 + i
        found |= (
            {name + MEASURED: 1 + i} if intake.wiring.sensor[i] else {name + BEFORE: 1 + intake.width + i}
        )
    return found | {name: 1 + 2 * intake.width + i for i, name in enumerate(intake.work)}


def sample_row(intake: Intake, known: Mapping[str, int], values: Mapping[str, Any]) -> Any:
    """One row, still without its time."""
    row = np.full((1, intake.columns), np.nan)
    for name, value in values.items():
        if name not in known:
            raise unknown("sensor or input", name, [*dict.fromkeys(intake.names), *intake.work])
        if not isinstance(value, numbers.Real | np.bool_ | None) or (value is not None and math.isinf(value)):
            raise InputError(f"{name} = {value!r} is not a finite number. Leave it out, or give None.")
        row[0, known[name]] = math.nan if value is None else value
    return row


def read_log(
    log: Source,
    setup: Setup,
    intake: Intake,
    clock: Clock,
    columns: Mapping[str, str] | None,
    decimal: str | None,
) -> Iterator[Rows]:
    """The rows of a log as they arrive. `columns` gives the log's own headings, by the scenario's names."""
    given, law = dict(columns or {}), setup.scenario.estimator.model or setup.scenario.plant.model
    headings = _headings(intake, given)
    required = [*given.values(), *([] if "time" in given else ["time"])]
    optional = [heading for heading, _ in headings]
    remembered = _remembered(law, given) if isinstance(law, FittedLaw) else {}
    if remembered:
        required, optional = list(given.values()), [*optional, *remembered.values()]
    last, order = LastLine(), clock.date_order or (law.columns.date_order if remembered else None)
    tables = _with_rows(
        stream_table(log, required, optional=optional, decimal=decimal, date_order=order, unended=last)
    )
    first = next(tables)
    # A table of the kind that the law was fitted to is read as it was then. A run's log has a reference.
    if remembered and set(remembered.values()) <= set(first.columns) and "reference" not in first.columns:
        headings = _headings(intake, remembered | given)
        clock.prefer(law.form.origin)
    found = {i: heading for heading, i in headings if heading in first.columns}
    if 0 not in found:
        raise InputError(
            f"{first.source} needs the columns {', '.join(remembered.values())}, or a column 'time'"
        )
    if clock.dated and not first.is_dated(found[0]):
        first.take_as_dates(found[0], serials=True)
    _check_columns(first.source, [i for i in found if 0 < i <= 2 * intake.width], intake)
    chunks = _chunks(chain([first], tables), found, intake.columns, last)
    for rows, dated in _sorted(list(chunks)) if _is_small(log) else chunks:
        with about(rows.where(0)):
            rows.values[:, 0] = clock.convert(rows.values[:, 0], dated)
        yield rows


def _headings(intake: Intake, given: Mapping[str, str]) -> list[tuple[str, int]]:
    """Each heading to look for, with its place in a row."""
    known = {"time": 0} | places(intake)
    for name in given:
        if name not in known:
            raise unknown("sensor or input", name, ["time", *dict.fromkeys(intake.names), *intake.work])
    taken = {known[name] for name in given}
    usual = [(name, i) for name, i in known.items() if i not in taken and name not in given.values()]
    return usual + [(heading, known[name]) for name, heading in given.items()]


def _remembered(law: FittedLaw, given: Mapping[str, str]) -> dict[str, str]:
    """The headings of the table that a law was fitted to, where the user has given no others."""
    names = {"time": law.columns.time, "wear": law.columns.signal}
    name, column = (
        ("load", law.columns.load) if law.columns.load else ("temperature", law.columns.temperature)
    )
    if law.columns.load and law.columns.temperature:
        warnings.warn(
            f"{law.columns.temperature!r} is not read from the log. The law's temperature is a parameter of the "
            f"plant, which is {law.form.reference_temperature:g} unless the scenario sets it.",
            stacklevel=2,
        )
    if column and not given.keys() & {name, name + BEFORE}:
        names[name + BEFORE * (law.form.load_acts == "before")] = column
    return {name: given.get(name, heading) for name, heading in names.items()}


def _with_rows(tables: Iterator[Table]) -> Iterator[Table]:
    for table in tables:
        for note in table.notes:
            warnings.warn(note, stacklevel=2)
        if len(table):
            yield table


def _chunks(
    tables: Iterator[Table], found: Mapping[int, str], width: int, last: LastLine
) -> Iterator[tuple[Rows, bool]]:
    """The rows of each table, less a last line that is plainly still being written."""
    source = ""
    try:
        for table in tables:
            (rows, dated), source = _rows(table, found, width), table.source
            if last.reached:
                warnings.warn(f"{rows.where(0)} has no line end. It was taken to be whole.", stacklevel=2)
            yield replace(rows, unended=last.reached), dated
    except InputError as error:
        if not (last.reached and source):
            raise
        warnings.warn(f"{error}. {_LEFT_OUT}", stacklevel=2)
    if last.left_out:
        warnings.warn(f"{source}: the last line is shorter than those above. {_LEFT_OUT}", stacklevel=2)


def _rows(table: Table, found: Mapping[int, str], width: int) -> tuple[Rows, bool]:
    """A chunk's rows, and whether its times are dates."""
    values = np.full((len(table), width), np.nan)
    for i, heading in found.items():
        values[:, i] = table.numbers(heading) if i else table.times(heading)
    if np.isnan(values[:, 0]).any():
        raise InputError(
            f"{table.where(int(np.argmax(np.isnan(values[:, 0]))), found[0])}: the time is blank"
        )
    rows = table.rows
    in_file = np.arange(rows.start, rows.stop) if isinstance(rows, range) else np.array(rows)
    return Rows(values, in_file, table.source), table.is_dated(found[0])


def _check_columns(source: str, found: list[int], intake: Intake) -> None:
    offered = np.isin(np.arange(intake.width), (np.array(found, int) - 1) % intake.width)
    cure = "If the log calls it something else, say so: --column NAME=HEADING, or columns={NAME: HEADING}."
    if lacking := intake.lacking(offered):
        raise InputError(f"{source} has no column {lacking[0]!r}, an input that the estimator needs. {cure}")
    read = offered & intake.wiring.sensor & np.isin(intake.names, intake.sensors)
    if intake.sensors and not read.any():
        raise InputError(f"{source} has no column for any sensor: {', '.join(intake.sensors)}. {cure}")


def _is_small(log: Source) -> bool:
    if isinstance(log, str | os.PathLike):
        return str(log) != "-" and os.path.isfile(log) and is_within(log, SORTED_BYTES)  # noqa: PTH113
    return not hasattr(log, "read")


def _sorted(chunks: list[tuple[Rows, bool]]) -> Iterator[tuple[Rows, bool]]:
    last = chunks[-1][0]
    if last.unended and (
        len(chunks) == 1 or last.values[0, 0] >= max(c.values[:, 0].max() for c, _ in chunks[:-1])
    ):
        yield from _sorted(chunks[:-1]) if len(chunks) > 1 else ()
        yield chunks[-1]
        return
    rows = Rows(
        np.concatenate([chunk.values for chunk, _ in chunks]),
        np.concatenate([chunk.numbers for chunk, _ in chunks]),
        chunks[0][0].source,
    )
    back = np.flatnonzero(np.diff(rows.values[:, 0]) < 0) + 1
    if last.unended and len(back) == 1 and back[0] == len(rows.values) - 1 > 1:
        warnings.warn(f"{last.where(0)} is earlier than the row above it. {_LEFT_OUT}", stacklevel=2)
        rows = rows.only(slice(-1))
    elif len(back):
        place, order = rows.where(back[0]), np.argsort(rows.values[:, 0], kind="stable")
        rows = rows.only(order)
        earlier, later = rows.values[:-1], rows.values[1:]
        clash = (earlier[:, 0] == later[:, 0]) & (np.diff(order) > 1) & (abs(earlier - later) > 0).any(axis=1)
        if clash.any():
            raise InputError(
                f"{rows.where(np.argmax(clash) + 1)}: it has the time of row {rows.numbers[np.argmax(clash)]} "
                "but other values. Was the clock set back, or are there several units? Give one unit's rows in order."
            )
        warnings.warn(
            f"{place} is earlier than the row above it, so the rows were sorted by time", stacklevel=2
        )
    for start in range(0, len(rows.values), 16384):
        yield rows.only(slice(start, start + 16384)), chunks[0][1]
