"""One step of the plant taken in several parts, which shrink around whatever is timed to happen inside it.

A pulse can hide between any number of even parts. But what depends on time alone is known in advance, and so
is what depends on a clock: a state with a steady rate. Each such term gives *marks*, numbers that jump where
it switches, passes through zero or turns. A part is halved while a mark jumps within it, and the next ones
double again, so the parts close in on a pulse of any width.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy

from hac.aliases import Floats
from hac.controllers.base import Law
from hac.model.equations import Equations, names_in, symbol
from hac.model.integrate import within_limits
from hac.model.system import System
from hac.native.functions import Entry, External, Floor, Quantise, Quotient, Search
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.simulation.plant_code import Frame, advancing

PARTS = 5
"""The fewest parts of a step. An odd number is in step with few cycles."""
_CORNERS = 6
_NARROWEST = 1e-8  # of a step
_MOST_PARTS = 400  # that marks may add to one step


class ShortSteps(NamedTuple):
    advance: int
    parts: int
    mark: int
    marks: Floats
    """Two rows: the marks at the start and at the end of a part."""
    clocks: Floats
    """The plant's states, with the clocks moved on to where the marks were last taken."""
    allowance: Floats
    """The parts that may still be spent on marks, so that a term which turns all the time cannot stall a run."""


def short_steps(plant: System, law: Law, parts: int, allowance: float) -> ShortSteps:
    eq, count = plant.equations, len(marks(plant.equations))
    # Euler's method would take noise that is held over several parts in Stratonovich's sense, and not Itô's.
    method = "rk4" if plant.method == "euler" and (count or plant.noisy) else plant.method
    return ShortSteps(
        advancing(eq, law, method).address,
        parts,
        _marking(eq, law).address if count else 0,
        np.zeros((2, count)),
        np.zeros(len(eq.states)),
        np.array([allowance]),
    )


def calls_back(eq: Equations) -> bool:
    """Whether a step goes through Python, and so costs as much as a thousand compiled ones."""
    return any(e.has(External) for e in (*eq.dynamics.values(), *eq.sensors.values(), *eq.failures.values()))


@functools.cache
def marks(eq: Equations) -> tuple[sympy.Expr, ...]:
    clocks = _clocks(eq)
    known = _steady(eq) | {"time", *clocks}
    found: list[sympy.Expr] = []
    for formulas, timers in ((eq.dynamics, {"time", *clocks}), (eq.failures, {"time"})):
        for term in _terms(list(formulas.values())):
            names = {s.name for s in term.free_symbols}
            if names & timers and names <= known and not term.has(External):
                found += _marks_of(term, eq)
    return tuple(dict.fromkeys(found))


def _terms(waiting: list[sympy.Basic]) -> Iterator[sympy.Basic]:
    seen = set()
    while waiting:
        if (term := waiting.pop()) not in seen:
            seen.add(term)
            waiting += term.args
            yield term


def _marks_of(term: sympy.Basic, eq: Equations) -> list[sympy.Expr]:
    if isinstance(term, sympy.Rel):
        return [sympy.sign(term.lhs - term.rhs, evaluate=False)]
    if isinstance(term, sympy.Add):
        return [sympy.sign(term, evaluate=False)]
    if isinstance(term, sympy.sin | sympy.cos | sympy.tan):
        return [Floor(term.args[0] * (2 / math.pi))]
    if isinstance(term, Quantise):
        return [Floor(term.args[0] / term.args[1] + 0.5)]
    if isinstance(term, Entry):
        return [
            mark for search in term.args[0].atoms(Search) for mark in _corners(search, term.args[1].values)
        ]
    if term.is_Symbol and term.name in eq.wraps:
        low, period = eq.wraps[term.name]
        return [Quotient(symbol(f"unwrapped.{term.name}") - low, period)]
    return [term] if isinstance(term, Floor | sympy.floor) else []


def _corners(search: Search, column: tuple[float, ...]) -> list[sympy.Expr]:
    """A mark for each of a table's sharpest corners, which would be lost among all its other knots."""
    x, knots = search.args[0], search.args[1].values
    bends = np.abs(np.diff(column[: len(knots)], 2))
    return [
        sympy.sign(x - knots[k + 1], evaluate=False) for k in np.argsort(-bends, kind="stable")[:_CORNERS]
    ]


def _steady(eq: Equations) -> set[str]:
    """What stays the same throughout a step."""
    return {*eq.constants, *eq.inputs, *(name for name, rate in eq.dynamics.items() if rate == 0)}


def _clocks(eq: Equations) -> tuple[str, ...]:
    steady = _steady(eq)
    return tuple(name for name, rate in eq.dynamics.items() if rate != 0 and names_in([rate]) <= steady)


@functools.cache
def _marking(eq: Equations, law: Law) -> Native:
    """f(..., time, ahead, marks, clocks) stores the marks and the states as they will be `ahead` of now."""
    frame = Frame(eq, law)
    code, now, clocks = frame.code, frame.scope, _clocks(eq)
    ahead, out, moved = code.number(), code.array(), code.array()
    x = [now.values[name] + (ahead * now(eq.dynamics[name]) if name in clocks else 0.0) for name in eq.states]
    within = within_limits(code, eq, x)
    names = [*eq.states, *(f"unwrapped.{name}" for name in eq.states), "time"]
    out.store(now.bind(names, [*within, *x, frame.time + ahead]).all(marks(eq)))
    moved.store(within)
    return code.compile()


@kernel
def take_marks(
    short: ShortSteps, row: int, z: Floats, signals: Floats, constants: Floats, time: float, ahead: float
) -> None:
    call(short.mark, z, signals, constants, constants, time, ahead, short.marks[row], short.clocks)


@kernel
def jumps(short: ShortSteps, mark: int) -> float:
    """How often a mark jumps between its two rows, at the least."""
    change = abs(short.marks[1, mark] - short.marks[0, mark])
    return float(change if change < math.inf else 0.0)


@kernel(inline=False)
def short_step(
    short: ShortSteps,
    z: Floats,
    signals: Floats,
    constants: Floats,
    setpoint: Floats,
    time: float,
    h: float,
    noise: Floats,
    modes: Floats,
) -> int:
    """Take the whole step, and return the first status of `advancing` that is not 0."""
    status, parts, done, part = 0, 0, 0.0, h / short.parts
    narrowest = max(_NARROWEST * h, 1e-15 * time)
    short.allowance[0] += 2.0 * short.parts
    while done < h * (1 - 1e-12):
        part = min(part, h - done)
        if short.mark and parts < short.parts + _MOST_PARTS and short.allowance[0] > 0:
            take_marks(short, 0, z, signals, constants, time + done, 0.0)
            while part > narrowest and _marked(short, z, signals, constants, time + done, part):
                part /= 2
        outcome = int(call(short.advance, z, signals, constants, setpoint, time + done, part, noise, modes))
        status = status if status else outcome
        done, part, parts = done + part, min(2 * part, h / short.parts), parts + 1
        short.allowance[0] -= 1.0
    return status


@kernel
def _marked(short: ShortSteps, z: Floats, signals: Floats, constants: Floats, time: float, h: float) -> bool:
    take_marks(short, 1, z, signals, constants, time, h)
    count = 0.0
    for mark in range(short.marks.shape[1]):
        count += jumps(short, mark)
    return count > 0
