"""Where a table's header is, what separates its cells, and which rows hold data."""

import copy
import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, repeat
from typing import Any

import numpy as np

from hac.errors import InputError, unknown
from hac.tables.cells import MISSING, Number, is_summary, is_total, is_value

MAX_PREAMBLE = 200
_SEPARATORS = ("\t", ";", ",", "|", " ")
_END = "\0"  # no line can hold it, so it shows whether a quote is still open at the end of a block

Block = tuple[Sequence[int], Mapping[str, Sequence[str]]]
"""The numbers of some rows, and their cells by column."""


class MissingColumnError(InputError):
    """No header has all the columns that were asked for."""


def fold(name: str) -> str:
    """A column's name without its case, spaces, underscores and guards against being a formula."""
    return re.sub(r"[\s_]+|'(?=[=+\-@])", "", unicodedata.normalize("NFKC", name).casefold())


@dataclass(frozen=True)
class Wanted:
    """The columns asked for. With none required or optional, all are."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    others: bool = False  # every other named column too

    def score(self, cells: Sequence[str]) -> int:
        """How many of the names a row holds."""
        return self._count((*self.required, *self.optional), cells)

    @staticmethod
    def _count(names: Sequence[str], cells: Sequence[str]) -> int:
        present = set(map(fold, set(cells)))
        return sum(fold(name) in present or _unnamed(name, cells) is not None for name in names)

    def heads(self, cells: Sequence[str]) -> bool:
        """Whether a row can be the header."""
        if not self.required and not self.optional:
            return sum(map(bool, map(str.strip, cells))) > 1 and not any(map(is_value, cells))
        if self.others and len(set(map(str.strip, cells)) - {""}) < 2:
            return False
        return self._count(self.required, cells) == len(self.required) and self.score(cells) > 0

    def places(self, header: Sequence[str], source: str) -> dict[str, int]:
        """The position of each column that is present. An exact name wins over a loose one."""
        places: dict[str, int] = {}
        exact: dict[str, list[int]] = {}
        for i, cell in enumerate(header):
            exact.setdefault(cell, []).append(i)
        asked = (*self.required, *self.optional)
        for name in (*asked, *(filter(None, exact) if self.others or not asked else ())):
            found = exact.get(name, []) if (blank := _unnamed(name, header)) is None else [blank]
            if name not in asked and found[0] in map(places.get, asked) and len(found) == 1:
                continue
            found = found or [i for i, cell in enumerate(header) if fold(cell) == fold(name)]
            # Beside an exact `V`, a loose `v` is another quantity, not the same column again.
            found = [i for i in found if header[i] in (name, "") or header[i] not in asked]
            if len(found) > 1:
                raise InputError(
                    f"{source}: columns {found[0] + 1} and {found[1] + 1} are both called {name!r}"
                )
            if found:
                places[name] = found[0]
            elif name in self.required:
                last = max((i for i, cell in enumerate(header[:60]) if cell), default=-1)
                known = [cell[:40] or f"Unnamed: {i}" for i, cell in enumerate(header[: last + 1])]
                raise MissingColumnError(f"{source}: {unknown('column', name, known)}")
        return places


def _unnamed(name: str, header: Sequence[str]) -> int | None:
    """The column with a blank heading that is meant by "Unnamed: 0", as pandas calls it, or by no name."""
    if not name:
        return next((i for i, cell in enumerate(header) if not cell.strip()), None)
    found = re.fullmatch(r"unnamed:?([0-9]{1,5})", fold(name)) if name[0] in "Uu" else None
    return (
        int(found[1]) if found and int(found[1]) < len(header) and not header[int(found[1])].strip() else None
    )


class Layout:
    """The header of one table, and the rules for the rows under it."""

    def __init__(self, source: str, header: Sequence[str], wanted: Wanted, notes: list[str]) -> None:
        self.source, self.notes = source, notes
        self.header = [cell if isinstance(cell, Number) else cell.strip() for cell in header]
        self.places = wanted.places(self.header, source)
        self.separator = ""
        self.started = False
        self._warned_short = False
        self._opening: Sequence[str] = ()

    def narrowed(self, columns: Sequence[int], notes: list[str]) -> "Layout":
        """The layout of some of the columns, among which are all the wanted ones."""
        narrow, position = copy.copy(self), {column: i for i, column in enumerate(columns)}
        narrow.header, narrow.notes = [self.header[i] for i in columns], notes
        narrow.places = {name: position[i] for name, i in self.places.items()}
        return narrow

    def gather(self, rows: Iterable[tuple[int, Sequence[str]]]) -> Block:
        """The wanted cells of the rows that hold data."""
        kept = [(number, cells) for number, cells in rows if self._holds_data(number, cells)]
        columns = {name: [cells[i] for _, cells in kept] for name, i in self.places.items()}
        return [number for number, _ in kept], columns

    def _holds_data(self, number: int, cells: Sequence[str]) -> bool:
        if not "".join(cells).strip():
            return False
        first, width = cells[0].strip(), len(self.header)
        if first.startswith(("# ", "```")) or (first[:1] == "#" and (len(cells) != width or first == "#")):
            return self._skip(number, "is a comment")
        if first == self.header[0] and [cell.strip() for cell in cells] == self.header:
            return self._skip(number, "repeats the header")
        if not self.started and not any(map(is_value, cells)):
            words = [cells[i].strip().casefold() for i in self.places.values() if i < len(cells)]
            if not MISSING.issuperset(words) or (width > 1 and set(map(str.strip, cells)) == {"-"}):
                return self._skip(number, "has no numbers, as a row of units has none")
        if self._sums_up(cells):
            return self._skip(number, "sums up other rows")
        self.started, self._opening = True, self._opening or cells
        if len(cells) > width and "".join(cells[width:]).strip():
            cure = " Decimal commas need quotes, or semicolons between cells." * (self.separator == ",")
            raise InputError(f"{self._count(number, cells)}.{cure}")
        if len(cells) < width and any(self.header[len(cells) :]):
            if self.separator == " " or len(cells) <= max(self.places.values(), default=0):
                raise InputError(f"{self._count(number, cells)}, so {self.header[len(cells)]!r} has none")
            if not self._warned_short:
                self.notes.append(f"{self._count(number, cells)}; short rows are taken to lack the last ones")
            self._warned_short = True
        return True

    def _sums_up(self, cells: Sequence[str]) -> bool:
        """Whether a row starts with a word such as Total, where that cannot be the name of a unit."""
        i = 0 if cells[0].strip() else next(i for i, cell in enumerate(cells) if cell.strip())
        if i >= len(self._opening) or not is_summary(cells[i]) or is_summary(self._opening[i]):
            return False
        return is_value(self._opening[i]) or (is_total(cells[i]) and i not in self.places.values())

    def _count(self, number: int, cells: Sequence[str]) -> str:
        return f"{self.source}, row {number}: {len(cells)} cells under {len(self.header)} headings"

    def _skip(self, number: int, reason: str) -> bool:
        self.notes.append(f"{self.source}, row {number} {reason}: left out")
        return False


def find_header(
    rows: Iterable[dict[str, list[str]]], source: str, wanted: Wanted, notes: list[str]
) -> tuple[Layout, int]:
    """The layout, and how many rows come before the data. Each row is offered split in every way.

    A table that starts with numbers has no header, and its columns are called V1, V2 and so on.
    """
    best: tuple[tuple[int, int], list[str]] = ((-1, 0), [])
    above = 0
    for index, splits in enumerate(rows):
        widest = max(splits, key=lambda separator: len(splits[separator]) > 1)
        filled = [cell for cell in splits[widest] if cell.strip()]
        if not filled:
            continue
        matches = [separator for separator, cells in splits.items() if wanted.heads(cells)]
        separator = max(matches, key=lambda separator: len(splits[separator]) > 1, default=widest)
        header, skip = splits[separator], index + 1
        if not matches and not above and len(filled) > 1 and all(map(is_value, filled)):
            header, skip = [f"V{i + 1}" for i in range(len(header))], index
            if not wanted.heads(header):
                best = ((0, len(header) + 1), header)
                source += " has no header, so its columns are numbered"
        if wanted.heads(header):
            if above:
                notes.append(f"{source}: the header is row {index + 1}, and what is above it was left out")
            layout = Layout(source, header, wanted, notes)
            layout.separator = separator
            return layout, skip
        above += 1
        rank = (wanted.score(header), sum(not is_value(cell) for cell in filled))
        best = max(best, (rank, header), key=lambda entry: entry[0])
        # Rows of values under a row that named some columns: a live stream should not wait for more.
        if index >= MAX_PREAMBLE or (best[0][0] > 1 and len(filled) > 1 and all(map(is_value, filled))):
            break
    if not above:
        raise InputError(f"{source} is empty")
    wanted.places([cell.strip() for cell in best[1]], source)
    raise MissingColumnError(
        f"{source} has no header row with any of: {', '.join(wanted.optional) or 'two names'}"
    )


def split_text(
    blocks: Iterator[list[str]], source: str, wanted: Wanted, notes: list[str]
) -> tuple[Layout, Iterator[Block]]:
    """The layout of a text table, and its data block by block."""
    head: list[str] = []

    def offered() -> Iterator[dict[str, list[str]]]:
        for lines in blocks:
            head.extend(lines)
            for line in lines:
                line = line.removeprefix("# ")  # as NumPy writes a header
                yield {mark: next(_records([line[:100_000]], mark), []) for mark in _SEPARATORS}

    layout, skip = find_header(offered(), source, wanted, notes)
    return layout, _blocks(chain([head[skip:]], blocks), layout, skip + 1)


def _records(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _blocks(blocks: Iterable[list[str]], layout: Layout, number: int) -> Iterator[Block]:
    unfinished: list[str] = []
    for lines in blocks:
        lines = unfinished + lines
        block, unfinished = _split_clean(lines, layout, number), []
        if block is None:
            rows, used = _split_carefully(lines, layout, number)
            block, unfinished = layout.gather(rows), lines[used:]
        number += len(lines) - len(unfinished)
        yield block
    if unfinished:
        raise InputError(f"{layout.source}, row {number}: a quote is opened and never closed")


class CleanCells(Mapping[str, Sequence[str]]):
    """The cells of lines that are all plain data. Text is made only of the columns read as text."""

    def __init__(self, lines: list[str], layout: Layout) -> None:
        self._lines, self._layout = lines, layout

    def __iter__(self) -> Iterator[str]:
        return iter(self._layout.places)

    def __len__(self) -> int:
        return len(self._layout.places)

    def __getitem__(self, name: str) -> Sequence[str]:
        return self._flat[self._layout.places[name] :: len(self._layout.header)]

    @cached_property
    def _flat(self) -> list[str]:
        return self._layout.separator.join(self._lines).split(self._layout.separator)

    @cached_property
    def floats(self) -> dict[str, np.ndarray]:
        """Every column, if all are numbers with decimal points, which NumPy reads twice as fast."""
        places = self._layout.places
        try:
            values = np.loadtxt(
                self._lines, delimiter=self._layout.separator, usecols=[*places.values()], ndmin=2
            )
        except ValueError:
            return {}
        return {} if np.isinf(values).any() else dict(zip(places, values.T, strict=True))


def _split_clean(lines: list[str], layout: Layout, number: int) -> Block | None:
    """A block that needs no work row by row, if every row is plain data of the right width."""
    separator, width = layout.separator, len(layout.header)
    if not layout.started or separator == " " or set(map(str.count, lines, repeat(separator))) != {width - 1}:
        return None
    text = "".join(lines)
    if any(mark in text for mark in '"#`'):
        return None
    first = {line.partition(separator)[0].strip() for line in lines}
    if "" in first or layout.header[0] in first or any(is_summary(cell) for cell in first if cell > "9~"):
        return None
    return range(number, number + len(lines)), CleanCells(lines, layout)


def _split_carefully(
    lines: list[str], layout: Layout, number: int
) -> tuple[list[tuple[int, list[str]]], int]:
    """The numbered rows of a block, and how many of its lines they take up."""
    reader = _records([*lines, _END], layout.separator)
    rows, used = [], 0
    try:
        for cells in reader:
            if reader.line_num > len(lines):
                break
            if reader.line_num > used + 1:
                layout.notes.append(
                    f"{layout.source}, row {number + used}: a quote spans {reader.line_num - used} lines"
                )
            rows.append((number + used, cells))
            used = reader.line_num
    except csv.Error:
        raise InputError(
            f"{layout.source}, row {number + used}: a cell is too long, or a quote is never closed"
        ) from None
    return rows, used
