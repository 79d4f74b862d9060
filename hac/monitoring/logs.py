"""A user's log or sample as rows for the `Intake`: which column is which signal, and what the times mean."""

import math
import numbers
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hac.data import cells
from hac.data.table import Source, Table, stream_table
from hac.errors import InputError, about, unknown
from hac.model.units import to_time
from hac.monitoring.intake import Intake
from hac.simulation.sensor_log import BEFORE, MEASURED

SORTED_BYTES = 20_000_000
"""A file up to this size is read whole, so that its rows may come in any order."""


@dataclass(frozen=True)
class Rows:
    """Some rows of a log, with their numbers in the file."""

    values: Any
    numbers: Any
    source: str

    def where(self, position: Any) -> str:
        return f"{self.source}, row {self.numbers[position]}"

    def only(self, chosen: Any) -> "Rows":
        return Rows(self.values[chosen], self.numbers[chosen], self.source)


class Clock:
    """Turns a log's times into the plant's: in its unit, and counted from its initial state."""

    def __init__(self, plant_unit: str, origin: Any = None, unit: str | None = None) -> None:
        self._plant_unit, self._first = plant_unit, isinstance(origin, str) and origin == "first"
        self._unit_given = unit is not None
        with about("the unit of the log's times"):
            self.scale = 1.0 if unit is None else to_time(f"1 {unit}", plant_unit)
        self.origin: float | None = None
        self.dated: bool | None = None
        if origin is not None and not self._first:
            with about("origin"):
                self.origin, self.dated = moment(origin)

    def resume(self, origin: float | None, dated: bool | None, scale: float) -> None:
        """Go on with the clock of a saved state."""
        if origin is None:
            return
        if self.origin not in (None, origin) or (self._unit_given and self.scale != scale):
            raise InputError("it was made with another origin or unit of time")
        self.origin, self.dated, self.scale = origin, dated, scale

    def convert(self, times: Any, dated: bool) -> Any:
        if self.dated not in (None, dated):
            kinds = ("numbers", "dates")
            raise InputError(
                f"these times are {kinds[dated]}, but earlier ones or the origin were {kinds[not dated]}"
            )
        if self.origin is None:
            self.origin, self.dated = float(times[0]) if dated or self._first else 0.0, dated
        if self.origin:
            # A difference of large times carries their rounding, which would look like uneven sampling.
            times = np.round(times - self.origin, math.floor(-math.log10(4 * math.ulp(self.origin))))
        if dated and self._plant_unit != "s":
            with about("dates as times"):
                return times / (1 / to_time("1 s", self._plant_unit))
        return times if dated else times * self.scale


def moment(value: Any) -> tuple[float, bool]:
    """A number, or a date in seconds, and whether it was a date."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number, dated = float(value), False
    else:
        text, habits = [str(value)], cells.Habits(".")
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
    return found


def sample_row(intake: Intake, known: Mapping[str, int], values: Mapping[str, Any]) -> Any:
    """One row, still without its time."""
    row = np.full((1, 1 + 2 * intake.width), np.nan)
    for name, value in values.items():
        if name not in known:
            raise unknown("sensor or input", name, dict.fromkeys(intake.names))
        if not isinstance(value, numbers.Real | np.bool_ | None) or (value is not None and math.isinf(value)):
            raise InputError(f"{name} = {value!r} is not a finite number. Leave it out, or give None.")
        row[0, known[name]] = math.nan if value is None else value
    return row


def read_log(
    log: Source, intake: Intake, clock: Clock, columns: Mapping[str, str] | None, decimal: str | None
) -> Iterator[Rows]:
    """The rows of a log as they arrive. `columns` gives the log's own headings, by the scenario's names."""
    known, renamed = places(intake), dict(columns or {})
    time = renamed.pop("time", "time")
    for name in renamed:
        if name not in known:
            raise unknown("sensor or input", name, ["time", *dict.fromkeys(intake.names)])
    taken = {known[name] for name in renamed}
    headings = [
        *((name, i) for name, i in known.items() if i not in taken and name not in (time, *renamed.values())),
        *((heading, known[name]) for name, heading in renamed.items()),
    ]
    tables = stream_table(log, [time, *renamed.values()], optional=dict(headings), decimal=decimal)
    chunks = _rows(tables, time, headings, intake)
    for rows, dated in _sorted(list(chunks)) if _is_small(log) else chunks:
        with about(rows.where(0)):
            rows.values[:, 0] = clock.convert(rows.values[:, 0], dated)
        yield rows


def _rows(
    tables: Iterator[Table], time: str, headings: Sequence[tuple[str, int]], intake: Intake
) -> Iterator[tuple[Rows, bool]]:
    found: dict[int, str] = {}
    for table in tables:
        for note in table.notes:
            warnings.warn(note, stacklevel=2)
        if not len(table):
            continue
        if not found:
            found = {i: heading for heading, i in headings if heading in table.columns}
            _check_columns(table.source, list(found), intake)
        values = np.full((len(table), 1 + 2 * intake.width), np.nan)
        values[:, 0] = table.times(time)
        if np.isnan(values[:, 0]).any():
            raise InputError(
                f"{table.where(int(np.argmax(np.isnan(values[:, 0]))), time)}: the time is blank"
            )
        for i, heading in found.items():
            values[:, i] = table.numbers(heading)
        rows = table.rows
        in_file = np.arange(rows.start, rows.stop) if isinstance(rows, range) else np.array(rows)
        yield Rows(values, in_file, table.source), table.is_dated(time)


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
        return str(log) != "-" and os.path.isfile(log) and Path(log).stat().st_size <= SORTED_BYTES  # noqa: PTH113
    return not hasattr(log, "read")


def _sorted(chunks: list[tuple[Rows, bool]]) -> Iterator[tuple[Rows, bool]]:
    rows = Rows(
        np.concatenate([chunk.values for chunk, _ in chunks]),
        np.concatenate([chunk.numbers for chunk, _ in chunks]),
        chunks[0][0].source,
    )
    back = np.flatnonzero(np.diff(rows.values[:, 0]) < 0) + 1
    if len(back):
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
