"""The readings of several units, checked and put in order."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hac.aliases import Bools, Floats, Ints
from hac.errors import InputError
from hac.fitting.marks import ALL, read_marks
from hac.fitting.reading import Columns, listed, read_readings, read_times, totals, warn
from hac.tables.cells import is_blank, is_value
from hac.tables.table import Source, Table

_LARGEST = 1e100  # squares of readings must stay finite


@dataclass(frozen=True, eq=False)
class History:
    """One unit's rows in order of time. The signal is NaN on rows that only give a load."""

    name: str
    time: Floats
    signal: Floats
    load: Floats
    rows: Ints
    temperature: Floats | None = None
    others: Floats | None = None  # a column for each signal after the first
    conditions: NDArray[np.object_] | None = None  # a column each, of numbers or of names
    end: float | None = None  # when it failed, if it did
    broke: bool = False  # whether it was marked as failed, and had not crossed a threshold by then

    @property
    def read(self) -> Ints:
        """The indices of the rows that have a reading."""
        blank = np.isnan(self.signal)
        return np.flatnonzero(~(blank if self.others is None else blank & np.isnan(self.others).all(axis=1)))

    @property
    def signals(self) -> Floats:
        """A new array with a column for each signal."""
        return np.column_stack([self.signal, *([] if self.others is None else [self.others])])

    @property
    def temperatures(self) -> Floats:
        return np.zeros(len(self.time)) if self.temperature is None else self.temperature

    @property
    def first_level(self) -> float:
        return float(levels(self.time, self.signal)[1][0])

    @property
    def last_level(self) -> float:
        return float(levels(self.time, self.signal)[1][-1])

    @property
    def last_alive(self) -> float:
        return float(self.time[-1] if self.end is None else self.end)

    def select(self, which: slice | Ints | Bools) -> "History":
        """Some of the rows."""
        arrays: dict[str, Any] = {k: v[which] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)

    def with_signals(self, table: Floats, **changes: Any) -> "History":
        """With other values in place of `signals`."""
        others = None if self.others is None else table[:, 1:]
        return replace(self, signal=table[:, 0].copy(), others=others, **changes)

    def until(self, time: float) -> "History":
        """What was known of the unit at its last reading before a time, if there was one."""
        read = self.read[self.time[self.read] < time]
        return replace(self.select(slice(read[-1] + 1 if len(read) else 0)), end=None, broke=False)

    def ended(self, threshold: float | None, sign: int) -> "History":
        """With the end of its life: where the line through its readings first meets the threshold, or its mark."""
        crossing = None
        if threshold is not None:
            time, level = levels(self.time, self.signal)
            beyond = sign * (level - threshold)
            if len(up := np.flatnonzero((beyond[1:] >= 0) & (beyond[:-1] < 0))) and (beyond[:2] < 0).any():
                crossing = float(np.interp(0, beyond[up[0] : up[0] + 2], time[up[0] : up[0] + 2]))
        return replace(self, broke=self.end is not None) if crossing is None else replace(self, end=crossing)

    def until_failed(self, threshold: float, sign: int) -> "History":
        """The rows up to the second time in a row past the threshold, but at least five times.

        What a unit does after failing says little of how it gets there. A rule that looks only at past
        readings does not bias the likelihood.
        """
        time, level = levels(self.time, self.signal)
        past = sign * (level - threshold) >= 0
        stops = time[4:][(past[1:] & past[:-1])[3:]]
        return self.select(self.time <= stops[0]) if len(stops) else self

    def thinned(self, most: int) -> "History":
        """At most so many readings, evenly picked. Every change of load or temperature is kept."""
        read = self.read
        if len(read) <= most:
            return self
        kept = np.zeros(len(self.time), bool)
        kept[read[np.linspace(0, len(read) - 1, most).round().astype(int)]] = True
        changes = (np.diff(self.load) != 0) | (np.diff(self.temperatures) != 0)
        needed = kept | np.append(changes, False) | np.append(False, changes)
        return replace(self, signal=np.where(kept, self.signal, np.nan)).select(needed)


def levels(time: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Each time that has a reading, with the median of its replicates."""
    read = ~np.isnan(values)
    time, values = time[read], values[read]
    if (time[1:] > time[:-1]).all():
        return time, values
    values = values[np.lexsort((values, time))]
    times, first, counts = np.unique(time, return_index=True, return_counts=True)
    return times, (values[first + (counts - 1) // 2] + values[first + counts // 2]) / 2


def is_destructive(units: Sequence[History]) -> bool:
    """Whether nearly every unit was read at one time only, so that only the fleet as a whole has a path."""
    return sum(unit.time[-1] > unit.time[unit.read[0]] for unit in units) < max(2, len(units) / 5)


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
    labels, rows = np.array(names, object)[~summing], np.array(table.rows)
    time, signal = _numbers(table, columns.time, time), _numbers(table, columns.signal, signal)
    numeric = (columns.load, columns.temperature, *columns.other_signals)
    found = {name: _numbers(table, name, table.numbers(name)) for name in numeric if name is not None}
    conditions = {name: _condition(table, name) for name in columns.conditions}
    everything = History(
        "",
        time,
        signal,
        found[columns.load] if columns.load else np.ones(len(table)),
        rows,
        found[columns.temperature] if columns.temperature else None,
        np.column_stack([found[name] for name in columns.other_signals]) if columns.other_signals else None,
        np.column_stack(list(conditions.values())) if conditions else None,
    )

    missing = np.isnan(everything.signals)
    for name, gap in zip(columns.signals, missing.T, strict=True):
        if gap.all():
            raise InputError(f"{table.source}: column {name!r} has no readings")
        if gap.any():
            warn(f"{table.source}: no reading of {name!r} in {_rows(rows[gap])}")
    blank = np.asarray(missing.all(axis=1))
    stresses = {name: np.isnan(found[name]) for name in (columns.load, columns.temperature) if name}
    gaps = {columns.unit: labels == "", columns.time: np.isnan(time)} | stresses
    for column, gap in (gaps | {name: values == "" for name, values in conditions.items()}).items():
        if (gap & ~blank).any():
            place = table.where(int(np.argmax(gap & ~blank)), column)
            raise InputError(f"{place} is blank, but the row has a reading. Fill it in, or remove the row.")
    usable = ~np.any(list(gaps.values()), axis=0) if stresses else ~blank

    groups: dict[str, list[int]] = {}
    for index in np.lexsort((signal, time)):
        groups.setdefault(labels[index], []).append(index)
    marks = read_marks(table, columns.failed) if columns.failed and columns.failed != ALL else None
    units = []
    for name in sorted(groups, key=_natural):
        own = np.array(groups[name])
        if blank[own].all():
            continue
        last = float(time[own[~blank[own]][-1]])
        end = last if columns.failed == ALL else None
        if marks is not None and marks[own].any():
            end = last if marks[own].all() else _marked(table, str(columns.failed), own, time, marks)
        unit = replace(everything.select(own[usable[own]]), name=name)
        unit = replace(unit.until(np.inf if end is None else np.nextafter(end, np.inf)), end=end)
        if len(unit.time):
            units.append(unit)
    if not units:
        raise InputError(f"{table.source}: no unit was read before it failed")
    if lost := set(labels) - {unit.name for unit in units} - {""}:
        warn(f"{table.source}: units with no readings are left out: {listed(sorted(lost))}")
    if len({unit.name.casefold() for unit in units}) < len(units):
        warn(f"{table.source}: some units' names differ only in case, and count as different units")
    return _without_repeats(units, table.source), columns


def _marked(table: Table, column: str, own: Ints, time: Floats, marks: Bools) -> float:
    """The time of a unit's first marked row."""
    first = own[np.argmax(marks[own])]
    if np.isnan(time[first]):
        raise InputError(f"{table.where(first, column)} marks a failure, but the row has no time")
    if (~marks[own] & (time[own] > time[first])).any():
        raise InputError(
            f"{table.where(first, column)} marks a failure, but later rows of the unit do not. Mark its last "
            "row or all of its rows, and give a unit a new name after a repair."
        )
    return float(time[first])


def _condition(table: Table, column: str) -> NDArray[np.object_]:
    """A column of numbers, or one of names if most of its cells are not numbers. A blank is ""."""
    filled = [cell for cell in table.texts(column)[:: 1 + len(table) // 200] if not is_blank(cell)]
    if sum(map(is_value, filled)) < len(filled) / 2:
        return np.array(["" if is_blank(name) else name for name in table.labels(column)], object)
    values = _numbers(table, column, table.numbers(column))
    return np.where(np.isnan(values), "", values.astype(object))


def _numbers(table: Table, column: str, values: np.ndarray) -> np.ndarray:
    """Round to a billionth of the range, so that the digits a spreadsheet drops cannot change a fit."""
    if (wild := np.abs(values) > _LARGEST).any():
        raise InputError(f"{table.where(int(np.argmax(wild)), column)}: {values[wild][0]:g} is too large")
    known = values[~np.isnan(values)]
    span = np.subtract(*np.percentile(known, [90, 10])) if len(known) else 0.0
    return values.round(10 - int(np.ceil(np.log10(span)))) if span > 1 / _LARGEST else values


def _without_repeats(units: list[History], source: str) -> list[History]:
    """Leave out rows that were written twice. Where most times have replicates, two may be equal by chance."""
    ties = [np.append(False, np.diff(unit.time) == 0) for unit in units]
    copies = []
    for unit, tie in zip(units, ties, strict=True):
        values = unit.signals
        same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
        copies.append(tie & np.append(False, same.all(axis=1)))
    rows, tie, copy = (np.concatenate(parts) for parts in ([unit.rows for unit in units], ties, copies))
    if (tie & ~copy).sum() > (~tie).sum() / 2 and copy.sum() < tie.sum() / 2:
        return units
    if copy.any():
        warn(f"{source}: left out as copies of other rows: {_rows(rows[copy])}")
    if (tie & ~copy).any():
        warn(f"{source}: a unit is read again at the same time in {_rows(rows[tie & ~copy])}; all are used")
    return [unit.select(~copy) for unit, copy in zip(units, copies, strict=True)]


def _natural(name: str) -> list[tuple[int, str]]:
    """A key that puts "pump 2" before "pump 10"."""
    parts = re.split(r"([0-9]+)", name)
    return [(len(part) * (i % 2), part) for i, part in enumerate(parts)]


def _rows(rows: Iterable[int]) -> str:
    numbers = [str(row) for row in sorted(rows)]
    return f"row{'s' * (len(numbers) > 1)} {listed(numbers)}"
