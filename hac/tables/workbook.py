"""The cells of an xlsx workbook, as text."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from hac.errors import InputError
from hac.tables.layout import MAX_PREAMBLE, Block, Layout, Wanted, find_header

MAX_UNPACKED = 500_000_000
_MAX_SHEET_ROWS = 1_048_576  # Excel's own limit
_BLOCK = 20_000


def split_workbook(content: bytes, source: str, wanted: Wanted, notes: list[str]) -> Iterator[Block]:
    """The data of the first sheet that has the wanted columns, block by block."""
    found: list[tuple[Any, Layout, int]] = []
    errors = []
    for sheet in _sheets(content, source):
        head = ({"": cells} for cells in islice(_rows(sheet, source), MAX_PREAMBLE))
        try:
            place = f"{source}, sheet {sheet.title!r}"
            found.append((sheet, *find_header(head, place, wanted, [] if found else notes)))
        except InputError as error:
            errors.append(error)
    if not found:
        raise errors[0] if errors else InputError(f"{source} has no sheets")
    sheet, layout, skip = found[0]
    if len(found) > 1:
        others = ", ".join(repr(other.title) for other, _, _ in found[1:])
        notes.append(f"{source}: only sheet {sheet.title!r} was read, though {others} has the columns too")
    width = len(layout.header)
    # In a grid no cell can slip into another's column, so remarks beside the table do no harm.
    rows = enumerate(((cells + [""] * width)[:width] for cells in _rows(sheet, source)), start=1)
    data = islice(rows, skip, None)
    while batch := list(islice(data, _BLOCK)):
        yield layout.gather(batch)


def _sheets(content: bytes, source: str) -> list[Any]:
    import openpyxl

    try:
        size = sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist())
        if size <= MAX_UNPACKED:
            with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which are not read
                return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True).worksheets
    except Exception as error:  # a damaged workbook raises nearly anything
        raise _damaged(source) from error
    raise InputError(f"{source} unpacks to more than {MAX_UNPACKED // 10**6} MB. Save the table as CSV.")


def _rows(sheet: Any, source: str) -> Iterator[list[str]]:
    try:
        sheet.reset_dimensions()  # some programs record too small a size, which would hide rows
        for row in islice(sheet.iter_rows(values_only=True), _MAX_SHEET_ROWS):
            yield [as_text(value) for value in row]
    except Exception as error:
        raise _damaged(source) from error


def as_text(value: Any) -> str:
    """A cell's value as a text table would hold it, with no loss."""
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:012.9f}"
    return "" if value is None else str(value)


def _damaged(source: str) -> InputError:
    return InputError(
        f"{source} is a damaged workbook, or an archive of another kind. Save it as xlsx or CSV."
    )
