"""The filled cells of a worksheet's XML, row by row in constant memory.

openpyxl's own rows are padded out to their last cell, however far to the right that is, and cannot tell a
formula that was never worked out from a blank.
"""

from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.parsers import expat

MAX_COLUMNS, MAX_ROWS = 16_384, 1_048_576  # Excel's own limits
_MAX_TEXT = 100_000


class Cell(NamedTuple):
    kind: str
    """The file's code for it: "n" for a number, "s" for the index of a shared text, and so on."""
    style: int
    value: str | None
    formula: bool


def read_rows(stream: IO[bytes]) -> Iterator[tuple[int, dict[int, Cell]]]:
    """Each row that holds anything: its number, and its cells by their column counted from 0."""
    rows, parser = _Rows(), expat.ParserCreate()
    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler = rows.start, rows.end
    parser.CharacterDataHandler = rows.text
    while piece := stream.read(1 << 16):
        parser.Parse(piece)
        yield from rows.done
        rows.done.clear()
    parser.Parse(b"", True)
    yield from rows.done


class _Rows:
    def __init__(self) -> None:
        self.done: list[tuple[int, dict[int, Cell]]] = []
        self._cells: dict[int, Cell] = {}
        self._row, self._column = 0, -1
        self._attributes: dict[str, str] = {}
        self._value: str | None = None
        self._formula = self._reading = self._phonetic = False

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        if tag == "c":
            self._column = _column(attributes["r"]) if "r" in attributes else self._column + 1
            self._attributes, self._value, self._formula = attributes, None, False
        elif tag in ("v", "t"):
            self._value, self._reading = self._value or "", not self._phonetic
        elif tag == "row":
            self._row, self._column = int(float(attributes.get("r", self._row + 1))), -1
        elif tag == "f":
            self._formula = True
        elif tag == "rPh":
            self._phonetic = True

    def text(self, text: str) -> None:
        if self._reading:
            self._value = (self._value or "") + text
            if len(self._value) > _MAX_TEXT:
                raise ValueError("a cell is longer than a spreadsheet allows")

    def end(self, tag: str) -> None:
        tag, self._reading = tag.rpartition(":")[2], False
        if tag == "c" and (self._value or self._formula):
            if not 0 <= self._column < MAX_COLUMNS or self._row > MAX_ROWS:
                raise ValueError("a cell lies outside the sheet")
            kind, style = self._attributes.get("t", "n"), int(self._attributes.get("s") or 0)
            self._cells[self._column] = Cell(kind, style, self._value, self._formula)
        elif tag == "row" and self._cells:
            self.done.append((self._row, self._cells))
            self._cells = {}
        elif tag == "rPh":
            self._phonetic = False


def _column(reference: str) -> int:
    number = 0
    for letter in reference.rstrip("0123456789").upper()[:4]:
        number = 26 * number + ord(letter) - 64
    return number - 1
