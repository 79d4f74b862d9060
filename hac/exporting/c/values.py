"""What a kernel's expressions stand for while it is translated."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from hac.exporting.c import text as c
from hac.exporting.c.text import Text


class Kind(IntEnum):
    """The types of numbers. Arithmetic on two of them gives the greater."""

    BOOL, INT, BITS, REAL = range(4)

    @property
    def spelt(self) -> str:
        return ("bool", "long", "uint64_t", "double")[self]

    @staticmethod
    def of(value: object) -> "Kind":
        return Kind("biuf".index(np.asarray(value).dtype.kind))


@dataclass(frozen=True)
class Scalar:
    code: Text
    kind: Kind = Kind.REAL
    known: float | None = None
    """Its value, if that is the same in every call."""
    owners: frozenset[Hashable] = frozenset()
    """For an entry of an array, those of its `View`."""

    @property
    def is_literal(self) -> bool:
        return self.known is not None and self.code == c.number(self.known)


def constant(value: float | np.generic) -> Scalar:
    kind, plain = Kind.of(value), np.asarray(value).item()
    return Scalar(Text(f"UINT64_C({plain:#x})") if kind == Kind.BITS else c.number(plain), kind, plain)


@dataclass(frozen=True)
class View:
    """A part of an array that lies in one piece, row by row."""

    base: Text
    length: Scalar
    rest: tuple[int, ...] = ()
    """The shape of one row."""
    kind: Kind = Kind.REAL
    owners: frozenset[Hashable] = frozenset()
    """The arrays or variables that a store through it would change."""
    offset: Scalar = constant(0)  # noqa: RUF009
    labels: Sequence[str] = ()
    narrow: str = ""
    """The type of its entries, if that is smaller than their kind's."""

    @property
    def pointer(self) -> Text:
        return self.base if self.offset.known == 0 else c.infix(self.base, "+", self.offset.code)

    def moved(self, rows: Scalar) -> "View":
        size = constant(int(np.prod(self.rest)))
        return replace(self, offset=arithmetic(self.offset, "+", arithmetic(rows, "*", size)), labels=())


@dataclass(frozen=True, eq=False)
class Record:
    """A named tuple. One that was made before the export is a `source`, and is never passed at run time."""

    fields: dict[str, "Value"]
    source: int | None = None


@dataclass(frozen=True)
class Generated:
    """The address of a generated function, and the field that held it."""

    address: int
    name: str


@dataclass(frozen=True)
class Opaque:
    """A kernel, a module or another object of Python's."""

    value: object


Value = Scalar | View | Record | Generated | Opaque | tuple["Value", ...]

_OPERATORS: dict[str, Callable[[float, float], float]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def narrow_type(array: np.ndarray) -> str:
    return f"{array.dtype.name}_t" if array.dtype.kind == "i" and array.itemsize < 8 else ""


def spelt(value: Scalar | View) -> Text:
    return value.code if isinstance(value, Scalar) else value.pointer


def converted(x: Scalar, kind: Kind) -> Scalar:
    if x.kind == kind:
        return x
    if kind == Kind.BOOL:
        return arithmetic(x, "!=", constant(0))
    known = None if x.known is None else (float if kind == Kind.REAL else int)(x.known)
    if known is not None and x.is_literal:
        return constant(np.uint64(known) if kind == Kind.BITS else known)
    return Scalar(c.prefix(f"({kind.spelt})", x.code), kind, known)


def arithmetic(a: Scalar, sign: str, b: Scalar) -> Scalar:
    """An operation that means the same in both languages."""
    compares, kind = sign in ("<", "<=", ">", ">=", "==", "!="), max(a.kind, b.kind)
    if kind == Kind.BOOL and sign in "&|":
        return Scalar(c.infix(a.code, sign, b.code), kind)
    if kind == Kind.INT and not compares:
        for one, other in ((a, b), (b, a)):
            if one.is_literal and (sign, one.known) in (("+", 0), ("*", 1)):
                return converted(other, kind)
            if one.is_literal and (sign, one.known) == ("*", 0) and not other.code.calls:
                return one
    known = None
    if a.known is not None and b.known is not None and sign in _OPERATORS and kind != Kind.BITS:
        known = _OPERATORS[sign](a.known, b.known)
        if a.is_literal and b.is_literal:
            return constant(known)
    return Scalar(c.infix(a.code, sign, b.code), Kind.BOOL if compares else max(kind, Kind.INT), known)
