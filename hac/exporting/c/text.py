"""Spelling things in C. Whatever a user has named passes through here, and comes out as harmless text."""

import math
import re
import textwrap
import unicodedata
from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

WIDTH = 110
_RESERVED = """
auto break case char const continue default do double else enum extern float for goto if inline int long register
restrict return short signed sizeof static struct switch typedef union unsigned void volatile while asm typeof
bool true false self lane errno linux unix stdin stdout stderr isnan isinf isfinite fabs labs floor ceil sqrt exp log
tanh copysign pow fma fmod larger smaller square modulo multiply scatter bits_of from_bits
NAN INFINITY NULL EOF HUGE DOMAIN SING OVERFLOW UNDERFLOW
"""
_SPELT = {
    "μ": "u",
    "Ω": "ohm",
    "°": "deg",
    "‰": "permille",
    "±": "+-",
    "√": "sqrt",
    "′": "'",
    "’": "'",
    "⁄": "/",
}
_SPELT |= dict.fromkeys("·⋅∙×", "*") | dict.fromkeys("−‐–—", "-") | {"\\": " "}


class Rank(IntEnum):
    """How tightly an expression binds."""

    CHOICE, LOGIC, BITS, COMPARISON, SUM, PRODUCT, UNARY, ATOM = range(8)


class Text(NamedTuple):
    """A C expression."""

    text: str
    rank: Rank = Rank.ATOM

    @property
    def calls(self) -> bool:
        """Whether it calls a function of the program's own, which may store something."""
        return bool(re.search(r"_\w+\(", self.text))

    def within(self, rank: int) -> str:
        return self.text if self.rank >= rank else f"({self.text})"


_RANKS = {
    "+": Rank.SUM,
    "-": Rank.SUM,
    "*": Rank.PRODUCT,
    "/": Rank.PRODUCT,
    "&&": Rank.LOGIC,
    "||": Rank.LOGIC,
}
_RANKS |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!="), Rank.COMPARISON)


def infix(a: Text, operator: str, b: Text) -> Text:
    """Brackets keep the order of roundings, and stand wherever a compiler would suggest them."""
    rank = _RANKS.get(operator, Rank.BITS)
    left = {Rank.SUM: rank, Rank.PRODUCT: rank, Rank.BITS: Rank.UNARY}.get(rank, rank + 1)
    before = f"({a.text})" if rank == Rank.COMPARISON and a.text.startswith("!") else a.within(left)
    return Text(f"{before} {operator} {b.within(max(left, rank + 1))}", rank)


def prefix(operator: str, a: Text) -> Text:
    return Text(operator + a.within(Rank.ATOM), Rank.UNARY)


def choice(condition: Text, a: Text, b: Text) -> Text:
    parts = condition.within(Rank.COMPARISON), a.within(Rank.LOGIC), b.within(Rank.LOGIC)
    return Text("{} ? {} : {}".format(*parts), Rank.CHOICE)


def applied(function: str, *arguments: Text) -> Text:
    return Text(f"{function}({', '.join(argument.text for argument in arguments)})")


def number(value: float) -> Text:
    """A constant that reads back exactly. A whole number stays one."""
    if isinstance(value, bool):
        return Text(str(value).lower())
    text = "NAN" if math.isnan(value) else repr(value).replace("inf", "INFINITY")
    return Text(text, Rank.UNARY if text.startswith("-") else Rank.ATOM)


def word(name: str) -> str:
    """The ASCII letters, digits and underscores for a name, with Greek letters spelt out."""
    return re.sub(r"[^A-Za-z0-9]+", "_", "".join(map(_greek, _bare(name)))).strip("_")[:40] or "unnamed"


def _bare(text: str) -> str:
    """Without accents, and with one form of each character."""
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def _greek(c: str) -> str:
    return unicodedata.name(c).split()[-1].lower() if unicodedata.name(c, "").startswith("GREEK") else c


class Names:
    """Hands out identifiers that differ from each other and from the words of C."""

    def __init__(self) -> None:
        self._taken = set(_RESERVED.split())

    def __call__(self, wanted: str) -> str:
        name, count = wanted, 1
        while name in self._taken:
            count += 1
            name = f"{wanted}_{count}"
        self._taken.add(name)
        return name


def words(names: Iterable[str]) -> list[str]:
    """A distinct word for each name, to go after a prefix."""
    unique = Names()
    return [unique("_" + word(name))[1:] for name in names]


def remark(text: str) -> str:
    """ASCII that cannot end a comment, start one, or join the next line to it.

    Other characters are spelt out, since a unit that loses one is another unit: µm is not m.
    """
    raised = re.sub("[⁺⁻⁰¹²³⁴-⁹]+", r"^\g<0>", re.sub(r"\b[\u00c5\u212b]\b", "angstrom", text))
    spelt = "".join(_SPELT.get(c, _greek(c)) if c.isprintable() else " " for c in _bare(raised))
    plain = re.sub("[^ -~]", lambda found: f" U+{ord(found[0]):04X} ", spelt)
    return " ".join(re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", plain).split())


def comment(text: str) -> str:
    return textwrap.fill(remark(text), WIDTH - 3, initial_indent="/* ", subsequent_indent="   ") + " */"


def string(text: str) -> str:
    """A string literal of UTF-8, in which all but plain characters are escaped."""
    safe = re.compile(r"[\w .,:;()\[\]<>=+'-]", re.ASCII)
    return (
        '"'
        + "".join(c if safe.match(c := chr(b)) else f"\\{b:03o}" for b in text.encode(errors="replace"))
        + '"'
    )


def table(kind: str, name: str, values: Iterable[float]) -> str:
    """A constant array. C has no empty one."""
    entries = [number(value).text + "u" * (kind == "uint64_t") for value in values] or ["0"]
    listed = textwrap.fill(
        ", ".join(entries), WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    head = f"static const {kind} {name}[{len(entries)}] = {{"
    return f"{head}{listed.strip()}}};" if len(head + listed) < WIDTH else f"{head}\n{listed}\n}};"


def identifiers(code: str) -> set[str]:
    """The names that code uses, but for members and what stands in comments."""
    return set(re.findall(r"(?<!->)\b[A-Za-z_]\w*", re.sub(r"/\*.*?\*/", "", code, flags=re.DOTALL)))


def function(about: str, head: str, variables: Iterable[str], body: list[str]) -> str:
    """A definition. It tells the compiler which of the `variables` are left unread on purpose."""
    read = identifiers(re.sub(r"\b\w+ [-+*/|&]?= ", " ", "\n".join(body)))
    unread = [f"(void){name};" for name in variables if name not in read]
    last = len(body) - (bool(body) and body[-1].startswith("return"))
    lines = ["    " + line for line in (*body[:last], *unread, *body[last:])]
    return "\n".join(
        [
            *([comment(about)] if about else []),
            *_folded(head),
            "{",
            *(part for line in lines for part in _folded(line)),
            "}",
        ]
    )


def _folded(line: str) -> list[str]:
    indent = " " * (len(line) - len(line.lstrip()) + 8)
    return textwrap.wrap(
        line, WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )
