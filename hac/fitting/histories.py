"""The readings of several units, checked and put in order."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from hac.errors import InputError
from hac.fitting.reading import Columns, listed, read_readings, read_times, totals, warn
from hac.tables.table import Source, Table

_LARGEST = 1e100  # squares of readings must stay finite


@dataclass(frozen=True, eq=False)
class History:
    """One unit's rows in order of time. The signal is NaN on rows that only give a load."""

    name: str
    time: np.ndarray
    signal: np.ndarray
    load: np.ndarray
    rows: np.ndarray

    @property
    def read(self) -> np.ndarray:
        """The indices of the rows that have a reading."""
        return np.flatnonzero(~np.isnan(self.signal))

    def select(self, which: slice | np.ndarray) -> "History":
        """Some of the rows."""
        return History(self.name, self.time[which], self.signal[which], self.load[which], self.rows[which])

    def end_of_life(self, threshold: float, sign: int) -> float | None:
        """When the line through the readings first meets the threshold, if it does after the first."""
        time, beyond = self.time[self.read], sign * (self.signal[self.read] - threshold)
        k = int(np.argmax(beyond >= 0))
        return float(np.interp(0, beyond[k - 1 : k + 1], time[k - 1 : k + 1])) if k else None

    def until_failed(self, threshold: float, sign: int) -> "History":
        """The rows up to the second reading in a row past the threshold, but at least five readings.

        What a unit does after failing says little of how it gets there. A rule that looks only at past
        readings does not bias the likelihood.
        """
        read = self.read
        past = sign * (self.signal[read] - threshold) >= 0
        stops = read[4:][(past[1:] & past[:-1])[3:]]
        return self.select(slice(stops[0] + 1)) if len(stops) else self

    def thinned(self, most: int) -> "History":
        """At most so many readings, evenly picked. Every change of load is kept."""
        read = self.read
        if len(read) <= most:
            return self
        kept = np.zeros(len(self.time), bool)
        kept[read[np.linspace(0, len(read) - 1, most).round().astype(int)]] = True
        changes = np.diff(self.load) != 0
        needed = kept | np.append(changes, False) | np.append(False, changes)
        return replace(self, signal=np.where(kept, self.signal, np.nan)).select(needed)


def read_histories(
    data: Source, columns: Columns, decimal: str | None = None, origin: float | str | None = None
) -> tuple[list[History], Columns]:
    """Each unit's history, in order of name, and the columns with what the table showed of its times."""
    table = read_readings(data, columns, decimal)
    for note in table.notes[:20]:
        warn(note)
    if len(table.notes) > 20:
        warn(f"{table.source}: {len(table.notes) - 20} more rows were left out in the same ways")
    time, columns = read_times(table, columns, numeric_origin=origin not in (None, "first"))
    names, signal = table.labels(columns.unit), table.numbers(columns.signal)
    if (summing := totals(names, time, signal)).any():
        warn(f"{table.source}: left out as totals of other rows: {_rows(np.array(table.rows)[summing])}")
        table, time, signal = table.only(np.flatnonzero(~summing).tolist()), time[~summing], signal[~summing]
    time, signal = _numbers(table, columns.time, time), _numbers(table, columns.signal, signal)
    load = _numbers(table, columns.load, table.numbers(columns.load)) if columns.load else np.ones(len(table))
    labels, rows = np.array(names, object)[~summing], np.array(table.rows)

    blank = np.isnan(signal)
    if blank.all():
        raise InputError(f"{table.source}: column {columns.signal!r} has no readings")
    if blank.any():
        warn(f"{table.source}: no reading of {columns.signal!r} in {_rows(rows[blank])}")
    gaps = {columns.unit: labels == "", columns.time: np.isnan(time)}
    gaps |= {columns.load: np.isnan(load)} if columns.load else {}
    for column, gap in gaps.items():
        if (gap & ~blank).any():
            place = table.where(int(np.argmax(gap & ~blank)), column)
            raise InputError(f"{place} is blank, but the row has a reading. Fill it in, or remove the row.")
    usable = ~np.any(list(gaps.values()), axis=0) if columns.load else ~blank

    groups: dict[str, list[int]] = {}
    for index in np.lexsort((signal, time)):
        if usable[index]:
            groups.setdefault(labels[index], []).append(index)
    everything = History("", time, signal, load, rows)
    units = [
        replace(everything.select(np.array(groups[name])), name=name) for name in sorted(groups, key=_natural)
    ]
    units = [unit.select(slice(unit.read[-1] + 1)) for unit in units if len(unit.read)]
    if lost := set(labels) - {unit.name for unit in units} - {""}:
        warn(f"{table.source}: units with no readings are left out: {listed(sorted(lost))}")
    if len({unit.name.casefold() for unit in units}) < len(units):
        warn(f"{table.source}: some units' names differ only in case, and count as different units")
    return _without_repeats(units, table.source), columns


def _numbers(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """Round to a billionth of the range, so that the digits a spreadsheet drops cannot change a fit."""
    if (wild := np.abs(values) > _LARGEST).any():
        raise InputError(f"{table.where(int(np.argmax(wild)), column)}: {values[wild][0]:g} is too large")
    known = values[~np.isnan(values)]
    span = np.subtract(*np.percentile(known, [90, 10])) if len(known) else 0.0
    return values.round(10 - int(np.ceil(np.log10(span)))) if span > 1 / _LARGEST else values


def _without_repeats(units: list[History], source: str) -> list[History]:
    kept, copies, ties = [], [], []
    for unit in units:
        tie = np.append(False, np.diff(unit.time) == 0)
        copy = tie & np.append(False, np.diff(unit.signal) == 0)
        copies += unit.rows[copy].tolist()
        ties += unit.rows[tie & ~copy].tolist()
        kept.append(unit.select(~copy))
    if copies:
        warn(f"{source}: left out as copies of other rows: {_rows(copies)}")
    if ties:
        warn(f"{source}: a unit is read again at the same time in {_rows(ties)}; both readings are used")
    return kept


def _natural(name: str) -> list[tuple[int, str]]:
    """A key that puts "pump 2" before "pump 10"."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part) * (i % 2), part) for i, part in enumerate(parts)]


def _rows(rows: Iterable[int]) -> str:
    numbers = [str(row) for row in sorted(rows)]
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"
