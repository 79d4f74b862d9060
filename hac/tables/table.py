"""The one reader of users' tables: CSV, TSV, space-separated text, xlsx, gzip and DataFrames.

    table = read_table("wear.csv", ["unit", "hours", "depth"])
    table.labels("unit"), table.times("hours"), table.numbers("depth")

    for chunk in stream_table("-", ["time"], optional=["speed", "current"]):
        chunk.numbers("time")

Columns are found by name, whatever their case and spaces. Rows keep the order of the file. A row that is
left out is named in `notes`, which the caller must show, and what is ambiguous raises an `InputError` with
its row and column.
"""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from hac.errors import InputError, unknown
from hac.tables import cells, dates
from hac.tables.layout import Block, CleanCells, Wanted, split_text
from hac.tables.source import File, Source, capped, is_stream, name_of, open_bytes
from hac.tables.text import Unended, decode_lines
from hac.tables.workbook import split_workbook

if TYPE_CHECKING:
    import pandas as pd

MAX_BYTES = 200_000_000
MAX_CELLS = 10_000_000
_MAX_NOTES = 100_000
_FRAME_ROWS = 50_000
_READ = 1 << 18


@dataclass(frozen=True)
class Table:
    """Some rows of a table. `rows` numbers them as an editor or a spreadsheet does."""

    source: str
    rows: Sequence[int]
    notes: tuple[str, ...]
    _cells: Mapping[str, Sequence[str]] = field(repr=False)
    _habits: cells.Habits = field(repr=False)
    _headings: Mapping[str, Sequence[str]] = field(repr=False, default_factory=dict)  # of stacked cells

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that were found, spelt as they were asked for."""
        return tuple(self._cells)

    def where(self, index: int, column: str) -> str:
        """The place of a cell, to start a message with."""
        column = self._headings[column][index] if column in self._headings else column
        return f"{self.source}, row {self.rows[index]}, column {column!r}"

    def texts(self, column: str) -> Sequence[str]:
        """A column as it is written."""
        return self._cells[column]

    def only(self, chosen: Sequence[int]) -> "Table":
        """Some of the rows."""
        columns, moved = (
            {name: [values[i] for i in chosen] for name, values in part.items()}
            for part in (self._cells, self._headings)
        )
        return Table(self.source, [self.rows[i] for i in chosen], self.notes, columns, self._habits, moved)

    def stacked(
        self,
        places: Sequence[tuple[int, str]],
        kept: Sequence[str],
        heading: str,
        value: str,
        notes: list[str],
    ) -> "Table":
        """A row for each of some cells: the `kept` columns of its row, its `heading` and its `value`."""
        headings = [name for _, name in places]
        columns = {name: [self._cells[name][i] for i, _ in places] for name in kept}
        columns |= {heading: headings, value: [self._cells[name][i] for i, name in places]}
        rows = [self.rows[i] for i, _ in places]
        moved = dict.fromkeys((heading, value), headings)
        return Table(self.source, rows, (*self.notes, *notes), columns, self._habits, moved)

    def numbers(self, column: str) -> np.ndarray:
        """A column as floats: NaN where a cell is blank or says NA, and never infinite."""
        commas = "," in (self._habits.decimal, *self._habits.marks.values())
        if isinstance(self._cells, CleanCells) and not commas and self._cells.floats:
            return self._cells.floats[column].copy()
        self._habits.learn(column, self._cells[column])
        if column not in self._habits.marks:
            for other, values in self._cells.items():
                self._habits.learn(other, values)
        return cells.parse_numbers(column, self._cells[column], self._habits, lambda i: self.where(i, column))

    def is_dated(self, column: str) -> bool:
        """Whether a column holds dates or h:mm:ss times, which `times` gives in seconds."""
        known = self._habits.dated.get(column)
        return cells.is_dated(column, self._cells[column], self._habits) if known is None else known

    def take_as_dates(self, column: str, *, serials: bool) -> datetime | None:
        """Read numbers such as 20240131, or Excel's 45322, as dates if they are. See `cells.take_as_dates`."""
        return cells.take_as_dates(column, self._cells[column], self._habits, serials)

    def times(self, column: str) -> np.ndarray:
        """A column of times: numbers as they are, dates as seconds since 1970, h:mm:ss as seconds."""
        if not self.is_dated(column):
            return self.numbers(column)
        return cells.parse_times(self._cells[column], self._habits, lambda i: self.where(i, column))

    def labels(self, column: str) -> list[str]:
        """A column as names, with "" where a cell is blank."""
        return cells.parse_labels(self._cells[column])


def read_table(
    source: Source,
    columns: Iterable[str] = (),
    *,
    optional: Iterable[str] = (),
    others: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
) -> Table:
    """Read `columns`, and those of `optional` that exist, of a whole table. With neither, or `others`, read all.

    `decimal` is "." or ",", and is needed only where every number could be read both ways, as 1,234 can.
    `date_order` is "dmy", "mdy" or "ymd", for dates such as 01/02/03.
    A table of more than 200 MB, or 10 million wanted cells, is refused: `stream_table` limits only what is
    packed: workbooks and gzip.
    """
    rows: list[int] = []
    notes: list[str] = []
    parts: dict[str, list[Sequence[str]]] = {}
    wanted = Wanted(tuple(columns), tuple(optional), others)
    for chunk in _chunks(source, wanted, _habits(decimal, date_order), MAX_BYTES):
        rows += chunk.rows
        notes += chunk.notes[: _MAX_NOTES - len(notes)]
        for name, values in chunk._cells.items():  # noqa: SLF001
            parts.setdefault(name, []).append(values)
        if len(rows) * len(parts) > MAX_CELLS:
            raise InputError(
                f"{chunk.source} has more than {MAX_CELLS:,} cells to read. Thin it or split it."
            )
    gathered = {name: part[0] if len(part) == 1 else list(chain(*part)) for name, part in parts.items()}
    return replace(chunk, rows=rows, notes=tuple(notes), _cells=gathered)


def stream_table(
    source: Source,
    columns: Iterable[str] = (),
    *,
    optional: Iterable[str] = (),
    others: bool = False,
    decimal: str | None = None,
    date_order: str | None = None,
    unended: Unended | None = None,
) -> Iterator[Table]:
    """Read a table as `read_table` does, but in chunks and in constant memory.

    A chunk is whatever whole rows have arrived, so a live pipe is never waited on to fill one. A chunk
    with no rows comes only to carry notes. `unended` judges a last line that may be half written.
    """
    return _chunks(
        source, Wanted(tuple(columns), tuple(optional), others), _habits(decimal, date_order), None, unended
    )


def _habits(decimal: str | None, date_order: str | None) -> cells.Habits:
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    if date_order not in (None, *dates.ORDERS):
        raise unknown("order of dates", date_order, dates.ORDERS)
    return cells.Habits(decimal, calendar=dates.Calendar(date_order))


def _chunks(
    source: Source, wanted: Wanted, habits: cells.Habits, limit: int | None, unended: Unended | None = None
) -> Iterator[Table]:
    name, any_rows = name_of(source), False
    notes: list[str] = []
    if isinstance(source, str | os.PathLike) or is_stream(source):
        blocks = _file_blocks(source, name, wanted, habits, notes, limit, unended)
    else:
        blocks = _frame_blocks(source, name, wanted, MAX_CELLS if limit else _FRAME_ROWS)
    for rows, columns in blocks:
        if rows or notes:
            any_rows = any_rows or bool(rows)
            yield Table(name, rows, tuple(notes), columns, habits)
            notes.clear()
    if not any_rows:
        raise InputError(f"{name} has a header but no rows of data")


def _file_blocks(
    source: File,
    name: str,
    wanted: Wanted,
    habits: cells.Habits,
    notes: list[str],
    limit: int | None,
    unended: Unended | None,
) -> Iterator[Block]:
    with open_bytes(source, limit, _READ) as pieces:
        first = next(pieces, b"")
        if first.startswith(b"PK\x03\x04"):
            content = b"".join(capped(chain([first], pieces), name, MAX_BYTES))
            yield from split_workbook(content, name, wanted, habits, notes)
            return
        lines = decode_lines(chain([first], pieces), name, wanted.required + wanted.optional, notes, unended)
        layout, blocks = split_text(lines, name, wanted, notes)
        habits.semicolons = layout.separator == ";"
        yield from blocks


def _frame_blocks(source: Source, name: str, wanted: Wanted, size: int) -> Iterator[Block]:
    import pandas as pd

    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"the data must be a path, a DataFrame or a dict of columns: {error}") from None
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    header = [
        cells.as_text(label) if not isinstance(label, str) else label.strip() for label in frame.columns
    ]
    if frame.index.names == [None] and not isinstance(frame.index, pd.RangeIndex) and "" not in header:
        frame, header = frame.reset_index(names="", allow_duplicates=True), ["", *header]  # as in its CSV
    places = wanted.places(header, name)
    for start in range(0, len(frame), size):
        part = frame.iloc[start : start + size]
        columns = {column: _column(part.iloc[:, i]) for column, i in places.items()}
        yield range(start + 1, start + 1 + len(part)), columns


def _column(series: "pd.Series") -> Sequence[str]:
    if series.dtype.kind in "fiu":
        return cells.Numbers(series.to_numpy(float, na_value=np.nan), lambda: _texts(series))
    return _texts(series)


def _texts(series: "pd.Series") -> list[str]:
    """Going through text gives a DataFrame the checks of a file, and a float's repr loses nothing."""
    write = cells.Number if series.dtype.kind in "fiu" else cells.as_text
    return [
        "" if gap else write(value)
        for value, gap in zip(series.tolist(), series.isna().tolist(), strict=True)
    ]
