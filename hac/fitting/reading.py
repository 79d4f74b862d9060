"""Finding the readings of several units in a table: long or wide, dated or not, less its totals."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.fitting.marks import ALL
from hac.model.units import to_time
from hac.tables import dates, wide
from hac.tables.cells import is_statistic, is_total
from hac.tables.layout import MissingColumnError
from hac.tables.source import Held, Source, is_stream
from hac.tables.table import MAX_BYTES, Table, read_table, stream_table

UNIT, SIGNAL = "unit", "reading"
"""What a wide table's units and readings are called, where the user has not named them."""


@dataclass(frozen=True)
class Columns:
    """Which column holds what. `time_unit` is that of the times, or the one in which dates are counted."""

    unit: str
    time: str
    signal: str
    load: str | None = None
    time_unit: str | None = None
    dated: bool | None = None  # None until a table has been seen
    date_order: str | None = None
    temperature: str | None = None
    temperature_unit: str | None = None
    failed: str | None = None  # or "all"
    other_signals: tuple[str, ...] = ()
    conditions: tuple[str, ...] = ()

    @property
    def signals(self) -> tuple[str, ...]:
        return self.signal, *self.other_signals

    @property
    def shared(self) -> list[str]:
        """The columns that say how a unit was used, and that hold for a whole row of a wide table."""
        return [name for name in (self.load, self.temperature, *self.conditions) if name is not None]

    @property
    def unit_of_time(self) -> str:
        """The name of the time column stands in where no unit was given."""
        return self.time_unit or self.time or "time"


def named(
    unit: str | None,
    time: str,
    signal: str | Sequence[str] | None,
    condition: str | Sequence[str] | None = None,
    **others: Any,
) -> Columns:
    """The columns as a user gives them, who need not name the unit and the signal of a wide table."""
    first, *rest = _names(signal) or (SIGNAL,)
    unit = UNIT if unit is None else unit
    return Columns(unit, time, first, other_signals=tuple(rest), conditions=_names(condition), **others)


def _names(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return () if given is None else (given,) if isinstance(given, str | int) else tuple(given)


def read_readings(data: Source, columns: Columns, decimal: str | None) -> Table:
    """A table with a row for each reading. One that lacks the columns for that is tried as a wide one."""
    shared = columns.shared + ([columns.failed] if columns.failed and columns.failed != ALL else [])
    names = [columns.unit, columns.time, *columns.signals, *shared]
    # What speeds up the wear may also shift the signals.
    if len(set(names)) < len(names) - len({columns.load, columns.temperature} & set(columns.conditions)):
        raise InputError(
            f"the unit, time, signal, load and so on must be different columns, not {', '.join(map(str, names))}"
        )
    names, shared = list(dict.fromkeys(names)), list(dict.fromkeys(shared))
    data = Held(data, MAX_BYTES) if is_stream(data) else data
    try:
        return read_table(data, names, decimal=decimal, date_order=columns.date_order)
    except MissingColumnError as error:
        if columns.other_signals:
            raise
        missing = error
    least, reason = 1 if columns.signal == SIGNAL and columns.dated is not None else 2, ""
    roles = (columns.unit, columns.time, columns.signal, shared)
    for key, across in ((columns.time, columns.unit), (columns.unit, columns.time)):
        try:
            wide.check(next(stream_table(data, [key, *shared], others=True)), *roles)
            table = read_table(
                data, [key, *shared], others=True, decimal=decimal, date_order=columns.date_order
            )
            table = wide.stack(table, *roles, least)
        except MissingColumnError:
            continue
        except InputError as error:
            reason = f" As a wide table, {str(error).removesuffix('.')}."
            break
        *taken, last = dict.fromkeys(table.texts(across))
        found = f"{listed(taken)}, {'the last being ' * (len(taken) > 8)}{last}" if taken else last
        each = "unit" if key == columns.time else "time"
        warn(f"{table.source} was read as a wide table, with a column for each {each}: {found}")
        return table
    unnamed = columns.signal == SIGNAL and columns.dated is None
    raise InputError(f"{missing}{' Name the columns with --unit and --signal.' * unnamed}{reason}")


def read_times(table: Table, columns: Columns, numeric_origin: bool) -> tuple[Floats, Columns]:
    """The times, with dates counted in the unit of time, and the columns with what they showed."""
    unit = "h"
    may_be_dates = columns.dated is not False and not numeric_origin and not table.is_dated(columns.time)
    if may_be_dates and (first := table.take_as_dates(columns.time, serials=bool(columns.dated))):
        unit = "d"  # which such numbers count
        warn(
            f"{table.source}: the numbers in column {columns.time!r} were read as dates, from {first}, "
            f"and times are in {columns.time_unit or unit}"
        )
    time, dated = table.times(columns.time), table.is_dated(columns.time)
    if not dated and may_be_dates and dates.HEADING.fullmatch(columns.time) and _are_short_dates(time):
        warn(
            f"{table.source}: column {columns.time!r} was read as plain numbers. If they are dates, "
            "such as 240131 or 202401, the steps between them are wrong: write them as 2024-01-31."
        )
    if columns.dated not in (None, dated):
        found, fitted = ("dates", "numbers") if dated else ("numbers", "dates")
        raise InputError(
            f"{table.source}: column {columns.time!r} holds {found}, but the fit was to {fitted}"
        )
    if dated:
        columns = replace(columns, time_unit=columns.time_unit or unit)
        try:
            time = time * to_time("1 s", columns.unit_of_time)
        except InputError:
            raise InputError(
                f"dates can be counted in s, min, h, d, week or year, not {columns.time_unit!r}"
            ) from None
    return time, replace(columns, dated=dated)


def _are_short_dates(time: Floats) -> bool:
    """Whether all are whole numbers of five or six digits, with a month in the middle or at the end."""
    known = time[~np.isnan(time)]
    months = (np.isin(part % 100, range(1, 13)).all() for part in (known, known // 100))
    return bool(len(known) and ((known >= 1e4) & (known < 1e6) & (known % 1 == 0)).all() and any(months))


def totals(labels: Sequence[str], time: Floats, signal: Floats) -> Bools:
    """The rows that sum up others. A unit that is only called "Total" or "Max" has a history of its own."""
    names, found = np.array(labels, object), np.zeros(len(labels), bool)
    known = set(labels)
    suspects = {
        name
        for name in known
        if is_statistic(name)
        or any(is_total(a) and b in known for a, b in (name.rpartition(" ")[::-2], name.partition(" ")[::2]))
    }
    if not suspects or suspects >= known - {""}:
        return found
    plain = np.array([name not in suspects for name in labels]) & ~np.isnan(signal)
    for name in suspects:
        rows = np.flatnonzero(names == name)
        tried = rows[:: 1 + len(rows) // 20]
        found[rows] = len(rows) == 1 or np.mean([_sums_up(i, plain, time, signal) for i in tried]) > 0.8
    return found


def _sums_up(row: int, plain: Bools, time: Floats, signal: Floats) -> bool:
    """Whether a row has no time, or is a statistic of the rows at its time or of those just above it."""
    if np.isnan(time[row]) or np.isnan(signal[row]):
        return True
    end = row
    while end and not plain[end - 1]:
        end -= 1
    start = np.flatnonzero(~plain[:end]).max(initial=-1) + 1
    groups = (signal[plain & (time == time[row])], signal[start:end], signal[plain])
    return any(
        np.isclose(
            signal[row], [group.sum(), group.mean(), group.min(), group.max()], rtol=0.01, atol=0
        ).any()
        for group in groups
        if len(group) > 1
    )


def listed(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def warn(message: str) -> None:
    """Tell the user something about their data."""
    warnings.warn(message, stacklevel=3)
