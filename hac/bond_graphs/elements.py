"""What a bond graph is made of, and the rules that a well-formed one obeys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from hac.errors import InputError, unknown
from hac.native.functions import Where, less, maximum

#: A bond runs from its tail to its head, the direction in which power counts as positive.
Bond = tuple[str, str]

#: The argument of every element's law.
X = sp.Dummy("x", real=True)

STORES = ("C", "I")
DETECTORS = ("De", "Df")
JUNCTIONS = ("0", "1")
TWO_PORTS = ("TF", "GY")

_WORDS = {
    "R": "resistor",
    "C": "capacitor",
    "I": "inertia",
    "TF": "transformer",
    "GY": "gyrator",
    "Se": "effort source",
    "Sf": "flow source",
    "De": "effort detector",
    "Df": "flow detector",
    "0": "0-junction",
    "1": "1-junction",
}


@dataclass(frozen=True)
class Constant:
    """A parameter, known to lie within value·(1 ± uncertainty)."""

    value: float
    uncertainty: float
    unit: str


@dataclass(frozen=True)
class Element:
    """A node of the graph.

    `law` is an expression in `X`: an R's effort from its flow, a C's effort from its displacement, an I's
    flow from its momentum. `inverse` is the same law the other way round. One of them may be missing.
    For a source `law` is its value, and for a TF or GY its modulus.
    """

    name: str
    kind: str
    law: sp.Expr | None = None
    inverse: sp.Expr | None = None

    def __str__(self) -> str:
        return f"{_WORDS[self.kind]} {self.name!r}"


@dataclass(frozen=True)
class Store:
    """The state of a C (its displacement) or of an I (its momentum)."""

    state: str
    initial: float


@dataclass(frozen=True)
class Sensor:
    """The instrument behind a detector. With `integrated`, it reads the integral, as an encoder does."""

    name: str
    integrated: bool
    noise: float
    resolution: float
    unit: str
    residual_unit: str


def differentiable(expression: sp.Expr) -> sp.Expr:
    """The expression with sign and abs as cases. SymPy cannot differentiate them if they hold a quotient."""
    expression = expression.replace(sp.sign, lambda x: Where(less(0, x), 1, Where(less(x, 0), -1, 0)))
    return expression.replace(sp.Abs, lambda x: maximum(x, -x))


def check(elements: Mapping[str, Element], bonds: Sequence[Bond]) -> None:
    """Refuse a graph whose wiring is wrong, whatever its causality."""
    if not bonds:
        raise InputError("the bond graph has no bonds: join its elements with bond()")
    for bond in bonds:
        for end, other in (bond, bond[::-1]):
            if end not in elements:
                place = elements.get(other, repr(other))
                raise InputError(f"in a bond of {place}: {unknown('element', end, elements)}")
        if bond[0] == bond[1]:
            raise InputError(f"{elements[bond[0]]} is bonded to itself")
        if bonds.count(bond) + bonds.count(bond[::-1]) > 1:
            raise InputError(f"{elements[bond[0]]} and {elements[bond[1]]} are bonded twice")
    # Junctions first: a missing bond leaves two elements short, and the junction says where.
    for element in sorted(elements.values(), key=lambda element: element.kind not in JUNCTIONS):
        before = [elements[tail] for tail, head in bonds if head == element.name]
        after = [elements[head] for tail, head in bonds if tail == element.name]
        _check_ports(element, before, after)


def _check_ports(element: Element, before: list[Element], after: list[Element]) -> None:
    neighbours = before + after
    found = f"is bonded to {', '.join(map(str, neighbours))}" if neighbours else "has no bond"
    if element.kind in JUNCTIONS:
        if sum(other.kind not in DETECTORS for other in neighbours) < 2:
            raise InputError(f"{element} {found}, but needs at least two bonds that carry power")
    elif element.kind in TWO_PORTS:
        if len(before) != 1 or len(after) != 1:
            raise InputError(f"{element} {found}, but needs one bond that points in and one that points out")
    elif len(neighbours) != 1:
        raise InputError(f"{element} {found}, but needs exactly one bond")
    elif element.kind in DETECTORS:
        wanted = "0" if element.kind == "De" else "1"
        if neighbours[0].kind != wanted:
            raise InputError(f"{element} {found}, but belongs on a {wanted}-junction")
    elif element.kind in ("R", *STORES) and after:
        raise InputError(f"the bond between {after[0]} and {element} must point into {element.name!r}")
