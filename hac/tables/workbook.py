"""The table in an xlsx workbook: which sheet holds it, and what its cells mean."""

import contextlib
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import IO, Literal, NamedTuple

from hac.errors import InputError
from hac.tables.cells import Habits, Number, as_text
from hac.tables.layout import MAX_PREAMBLE, Block, Layout, Wanted, find_header
from hac.tables.sheet import Cell, read_rows

MAX_UNPACKED = 500_000_000
MAX_SEARCHED = 5_000_000  # cells, blank ones too, in the rows that are tried as a header


class _Limit(NamedTuple):
    elements: int
    size: int


_LIMITS = {
    "sheets": _Limit(30_000_000, MAX_UNPACKED),
    "texts": _Limit(2_500_000, 100_000_000),
    "styles and names": _Limit(500_000, 50_000_000),
}
_BLOCK = 200_000  # cells
_BESIDE = 30  # columns that are read though not wanted, since they help to tell what a row is
_ASIAN_DATES = frozenset((*range(27, 37), *range(50, 59)))  # built-in formats that openpyxl does not list
_UNCOMPUTED = "=..."


def split_workbook(
    content: bytes, source: str, wanted: Wanted, habits: Habits, notes: list[str]
) -> Iterator[Block]:
    """The data of the first sheet that has the wanted columns, block by block. Hidden sheets come last."""
    book = _Book(content, source)
    habits.calendar.epoch = book.epoch
    found: list[tuple[_Sheet, Layout, int]] = []
    errors = []
    for sheet in sorted(book.sheets, key=lambda sheet: sheet.hidden):
        if (found and sheet.hidden) or book.searched > MAX_SEARCHED:
            break
        its_notes: list[str] = []
        try:
            place = f"{source}, sheet {sheet.title!r}"
            found.append((sheet, *find_header(book.head(sheet), place, wanted, its_notes)))
        except _UnreadableError:
            if not found:
                raise
        except InputError as error:
            errors.append(error)
        notes += its_notes if len(found) == 1 else []
    if not found:
        raise errors[0] if errors else InputError(f"{source} has no sheets")
    sheet, whole, skip = found[0]
    if sheet.hidden:
        notes.append(f"{source}: the hidden sheet {sheet.title!r} was read, as no other has the columns")
    if len(found) > 1:
        others = ", ".join(repr(other.title) for other, _, _ in found[1:])
        notes.append(f"{source}: only sheet {sheet.title!r} was read, though {others} has the columns too")
    # In a grid no cell can slip into another's column, so remarks beside the table do no harm.
    named = (i for i, heading in enumerate(whole.header) if heading)
    used = sorted({0, *islice(named, _BESIDE), *whole.places.values()})
    layout = whole.narrowed(used, notes)
    rows = (
        (number, [book.text(cells[i], sheet) if i in cells else "" for i in used])
        for number, cells in book.rows(sheet)
        if number > skip
    )
    while batch := list(islice(rows, 1 + _BLOCK // len(used))):
        numbers, columns = layout.gather(batch)
        for name, values in columns.items():
            if _UNCOMPUTED in values:
                raise InputError(
                    f"{layout.source}, row {numbers[values.index(_UNCOMPUTED)]}, column {name!r} is a formula "
                    "with no stored value. Open the workbook in a spreadsheet program, and save it again."
                )
        yield numbers, columns


class _Sheet(NamedTuple):
    title: str
    part: str
    hidden: bool


class _UnreadableError(InputError):
    """The workbook is damaged or too large, whichever columns are wanted."""


class _Archive(zipfile.ZipFile):
    """Measures each part before it is parsed, since a few kilobytes can unpack to millions of elements."""

    def __init__(self, content: bytes, source: str) -> None:
        super().__init__(io.BytesIO(content))
        self.source, self.kind = source, "styles and names"
        self._measured: set[str] = set()
        self._left = dict(_LIMITS)
        if sum(entry.file_size for entry in self.infolist()) > MAX_UNPACKED:
            raise _too_large(source, f"unpacks to more than {MAX_UNPACKED // 10**6} MB")

    def open(  # type: ignore[override]
        self, name: str, mode: Literal["r", "w"] = "r", pwd: bytes | None = None
    ) -> IO[bytes]:
        if name not in self._measured:
            (elements, size), limit = self._left[self.kind], _LIMITS[self.kind]
            with super().open(name) as stream:
                while piece := stream.read(1 << 20):
                    tags = piece.count(b"<")
                    elements, size = elements - tags + piece.count(b"</"), size - len(piece)
                    if elements < 0 or size < 0:
                        most = f"{limit.elements:,} XML elements and {limit.size // 10**6} MB"
                        raise _too_large(self.source, f"has {self.kind} beyond the limit of {most}")
                    if not tags and len(piece) == 1 << 20:
                        raise ValueError("a cell is longer than a spreadsheet allows")
            self._left[self.kind] = _Limit(elements, size)
            self._measured.add(name)
        return super().open(name)


class _Book:
    """A workbook's sheets, shared texts and date formats."""

    def __init__(self, content: bytes, source: str) -> None:
        from openpyxl.reader.excel import ExcelReader
        from openpyxl.styles.stylesheet import Stylesheet
        from openpyxl.utils import datetime as excel_dates
        from openpyxl.xml.constants import ARC_STYLE
        from openpyxl.xml.functions import fromstring

        self.source, self.searched, self._excel_dates = source, 0, excel_dates
        with self._reading(), warnings.catch_warnings(action="ignore"):  # of extensions, which are not read
            reader = ExcelReader(io.BytesIO(content), read_only=True, keep_links=False)
            reader.archive = self._archive = archive = _Archive(content, source)
            reader.read_manifest()
            reader.read_workbook()
            parts, self.epoch = set(archive.namelist()), reader.wb.epoch
            styles = Stylesheet.from_tree(fromstring(archive.read(ARC_STYLE))) if ARC_STYLE in parts else None
            self.sheets = [
                _Sheet(sheet.name, link.target, sheet.state not in (None, "visible"))
                for sheet, link in reader.parser.find_sheets()
                if link.target in parts and "chartsheet" not in link.Type
            ]
            settings = archive.read(reader.parser.workbook_part_name)
            archive.kind = "texts"
            reader.read_strings()
            archive.kind = "sheets"
        self._texts: list[str] = reader.shared_strings
        formats = [style.numFmtId for style in styles.cell_styles] if styles else []
        self._dates = {i for i, code in enumerate(formats) if code in _ASIAN_DATES}
        self._dates |= styles.date_formats if styles else set()
        self._durations = styles.timedelta_formats if styles else set()
        self._awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings))
        self._only_zeros: dict[_Sheet, bool] = {}

    def rows(self, sheet: _Sheet) -> Iterator[tuple[int, dict[int, Cell]]]:
        with self._reading(), self._archive.open(sheet.part) as stream:
            yield from read_rows(stream)

    def head(self, sheet: _Sheet) -> Iterator[dict[str, list[str]]]:
        """The rows that could be a header, blank ones too, as `find_header` takes them."""
        last = 0
        for number, cells in self.rows(sheet):
            if number > MAX_PREAMBLE:
                return
            for _ in range(last + 1, number):
                yield {"": []}
            row, last = [""] * (max(cells) + 1), number
            self.searched += len(row)
            if self.searched > MAX_SEARCHED:
                raise _too_large(self.source, f"has no header within the limit of {MAX_SEARCHED:,} cells")
            for i, cell in cells.items():
                row[i] = self.text(cell, sheet)
            yield {"": row}

    def text(self, cell: Cell, sheet: _Sheet) -> str:
        """A cell as a text table would hold it."""
        kind, style, value, formula = cell
        if not value:
            return "" if kind == "str" and value is not None else _UNCOMPUTED
        if formula and value == "0" and self._has_placeholders(sheet):
            return _UNCOMPUTED
        try:
            if kind == "n" and style not in self._dates:
                return Number(value.strip() if value.strip("-").isdigit() else repr(float(value)))
            if kind == "n":
                return self._date(float(value), style)
            if kind == "d":
                return as_text(self._excel_dates.from_ISO8601(value))
            return self._texts[int(value)] if kind == "s" else str(value == "1") if kind == "b" else value
        except (ValueError, IndexError) as error:
            raise _damaged(self.source) from error

    def _date(self, days: float, style: int) -> str:
        try:
            return as_text(self._excel_dates.from_excel(days, self.epoch, timedelta=style in self._durations))
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _has_placeholders(self, sheet: _Sheet) -> bool:
        """Some programs store 0 for every formula, and ask the spreadsheet to work them out on opening."""
        if self._awaits_calculation and sheet not in self._only_zeros:
            values = (cell.value for _, cells in self.rows(sheet) for cell in cells.values() if cell.formula)
            self._only_zeros[sheet] = all(value in ("0", "", None) for value in values)
        return self._only_zeros.get(sheet, False)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # a damaged workbook raises nearly anything
            raise _damaged(self.source) from error


def _too_large(source: str, what: str) -> InputError:
    return _UnreadableError(f"{source} {what}. Save the table as CSV.")


def _damaged(source: str) -> InputError:
    return _UnreadableError(
        f"{source} is a damaged workbook, or an archive of another kind. Save it as xlsx or CSV."
    )
