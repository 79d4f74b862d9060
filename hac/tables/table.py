"""The one reader of users' tables: CSV, TSV, space-separated text, xlsx and DataFrames.

    table = read_table("wear.csv", ["unit", "hours", "depth"])
    table.labels("unit"), table.times("hours"), table.numbers("depth")

    for chunk in stream_table("-", ["time"], optional=["speed", "current"]):
        chunk.numbers("time")

Columns are found by name, whatever their case and spaces. Rows keep the order of the file. A row that is
left out is named in `notes`, which the caller must show, and what is ambiguous raises an `InputError` with
its row and column.
"""

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from hac.errors import InputError
from hac.tables import cells
from hac.tables.layout import Block, CleanCells, Wanted, split_text
from hac.tables.text import decode_lines
from hac.tables.workbook import as_text, split_workbook

MAX_BYTES = 200_000_000
MAX_CELLS = 10_000_000
_READ = 1 << 18

Source = Any
"""A path, "-" for standard input, an open binary file, a DataFrame, or a dict of columns."""


@dataclass(frozen=True)
class Table:
    """Some rows of a table. `rows` numbers them as an editor or a spreadsheet does."""

    source: str
    rows: Sequence[int]
    notes: tuple[str, ...]
    _cells: Mapping[str, Sequence[str]] = field(repr=False)
    _habits: cells.Habits = field(repr=False)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that were found, spelt as they were asked for."""
        return tuple(self._cells)

    def where(self, index: int, column: str) -> str:
        """The place of a cell, to start a message with."""
        return f"{self.source}, row {self.rows[index]}, column {column!r}"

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

    def times(self, column: str) -> np.ndarray:
        """A column of times: numbers as they are, dates as seconds since 1970, h:mm:ss as seconds."""
        if not self.is_dated(column):
            return self.numbers(column)
        return cells.parse_times(self._cells[column], self._habits, lambda i: self.where(i, column))

    def labels(self, column: str) -> list[str]:
        """A column as names, with "" where a cell is blank."""
        return cells.parse_labels(self._cells[column])


def read_table(
    source: Source, columns: Iterable[str] = (), *, optional: Iterable[str] = (), decimal: str | None = None
) -> Table:
    """Read `columns`, and those of `optional` that exist, of a whole table. With neither, read them all.

    `decimal` is "." or ",", and is needed only where every number could be read both ways, as 1,234 can.
    A table of more than 200 MB, or 10 million wanted cells, is refused: `stream_table` has no limit.
    """
    rows: list[int] = []
    notes: list[str] = []
    gathered: dict[str, list[str]] = {}
    for chunk in _chunks(source, Wanted(tuple(columns), tuple(optional)), decimal, MAX_BYTES):
        rows += chunk.rows
        notes += chunk.notes
        for name, values in chunk._cells.items():
            gathered.setdefault(name, []).extend(values)
        if len(rows) * len(gathered) > MAX_CELLS:
            raise InputError(
                f"{chunk.source} has more than {MAX_CELLS:,} cells to read. Thin it or split it."
            )
    return replace(chunk, rows=rows, notes=tuple(notes), _cells=gathered)


def stream_table(
    source: Source, columns: Iterable[str] = (), *, optional: Iterable[str] = (), decimal: str | None = None
) -> Iterator[Table]:
    """Read a table as `read_table` does, but in chunks and in constant memory.

    A chunk is whatever whole rows have arrived, so a live pipe is never waited on to fill one. A chunk
    with no rows comes only to carry notes.
    """
    return _chunks(source, Wanted(tuple(columns), tuple(optional)), decimal, None)


def _chunks(source: Source, wanted: Wanted, decimal: str | None, limit: int | None) -> Iterator[Table]:
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark must be '.' or ',', not {decimal!r}")
    habits, name, any_rows = cells.Habits(decimal), _name(source), False
    notes: list[str] = []
    if isinstance(source, str | os.PathLike) or hasattr(source, "read"):
        blocks = _file_blocks(source, name, wanted, habits, notes, limit)
    else:
        blocks = _frame_blocks(source, name, wanted, habits)
    for rows, columns in blocks:
        if rows or notes:
            any_rows = any_rows or bool(rows)
            yield Table(name, rows, tuple(notes), columns, habits)
            notes.clear()
    if not any_rows:
        raise InputError(f"{name} has a header but no rows of data")


def _name(source: Source) -> str:
    if isinstance(source, str | os.PathLike):
        return "standard input" if str(source) == "-" else str(source)
    return "the table"


def _file_blocks(
    source: Source, name: str, wanted: Wanted, habits: cells.Habits, notes: list[str], limit: int | None
) -> Iterator[Block]:
    try:
        with _open(source, name, limit) as stream:
            pieces = _pieces(stream, name, limit)
            first = next(pieces, b"")
            if first.startswith(b"PK\x03\x04"):
                content = b"".join([first, *_pieces(stream, name, MAX_BYTES)])
                yield from split_workbook(content, name, wanted, notes)
                return
            lines = decode_lines(chain([first], pieces), name, wanted.required + wanted.optional, notes)
            layout, blocks = split_text(lines, name, wanted, notes)
            habits.semicolons = layout.separator == ";"
            yield from blocks
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror or error}") from None


def _open(source: Source, name: str, limit: int | None) -> contextlib.AbstractContextManager[BinaryIO]:
    if hasattr(source, "read"):
        return contextlib.nullcontext(source)
    if str(source) == "-":
        return contextlib.nullcontext(sys.stdin.buffer)
    if limit and Path(source).stat().st_size > limit:
        raise _too_large(name, limit)
    return Path(source).open("rb")


def _pieces(stream: BinaryIO, name: str, limit: int | None) -> Iterator[bytes]:
    read, total = getattr(stream, "read1", stream.read), 0  # read1 gives what a pipe holds without waiting
    while piece := read(_READ):
        total += len(piece)
        if limit and total > limit:
            raise _too_large(name, limit)
        yield piece.encode("utf-8", "replace") if isinstance(piece, str) else piece


def _too_large(name: str, limit: int) -> InputError:
    return InputError(f"{name} is larger than the limit of {limit / 1e6:g} MB. Thin it or split it.")


def _frame_blocks(source: Source, name: str, wanted: Wanted, habits: cells.Habits) -> Iterator[Block]:
    import pandas as pd

    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"the data must be a path, a DataFrame or a dict of columns: {error}") from None
    if levels := [level for level in frame.index.names if level is not None and level not in frame.columns]:
        frame = frame.reset_index(levels)
    places = wanted.places([str(label).strip() for label in frame.columns], name)
    habits.marks.update({column: "." for column, i in places.items() if frame.dtypes.iloc[i].kind == "f"})
    for start in range(0, len(frame), 50_000):
        part = frame.iloc[start : start + 50_000]
        columns = {column: _texts(part.iloc[:, i]) for column, i in places.items()}
        yield range(start + 1, start + 1 + len(part)), columns


def _texts(series: Any) -> Sequence[str]:
    """Going through text gives a DataFrame the checks of a file, and a float's repr loses nothing."""
    write = str if series.dtype.kind in "fiu" else as_text
    return [
        "" if gap else write(value)
        for value, gap in zip(series.tolist(), series.isna().tolist(), strict=True)
    ]
