"""Dead times.

A delay NAME is a state, fed by a line of cells NAME_0, NAME_1, ... Each holds the signal's mean over a window
of a whole number of steps, and NAME_0 that of the window so far. When a window ends, all move one place on.
NAME is read between the two cells that are the dead time old, so with a window of one step it is exact.

Rates cannot say that. So in continuous time `Equations.dynamics` holds the same transport as a chain of lags
with second-order upwind differences, for those who linearise or take long steps, and `step` uses `transport`.
"""

import functools
import math
from typing import NamedTuple

import sympy

from hac.model.equations import Equations, names_in, symbol
from hac.model.interpolation import interp
from hac.native.functions import Floor, Where, less, maximum, minimum

Formulas = dict[str, sympy.Expr]


class Transport(NamedTuple):
    """What a step does to the delays' states. It uses `start.time` and the step's length `start.h`."""

    rates: Formulas
    """Their rates during the step."""
    updates: Formulas
    """Their values after it."""


def dead_time(name: str) -> str:
    """The name of the parameter that holds a delay's length."""
    return f"{name}_time"


def window(longest: float, dt: float, line: tuple[str, ...]) -> float:
    """The shortest window with which the line holds this much of the past."""
    return dt * max(math.ceil(longest / dt / (len(line) - 2) - 1e-9), 1)


def line_dynamics(name: str, line: tuple[str, ...], signal: sympy.Expr, discrete: bool) -> Formulas:
    """The rates or the next values of a delay and its cells."""
    chain, length = [signal, *map(symbol, line), symbol(name)], symbol(dead_time(name))
    if discrete:
        return {name: _read(length / symbol("dt"), chain[:-2]), **dict(zip(line, chain, strict=False))}
    pace = sympy.Mul(len(line) + 1, 1 / length)
    slopes = [(4 * b - a - 3 * c) / 2 for a, b, c in zip(chain, chain[1:], chain[2:], strict=False)]
    return {key: pace * slope for key, slope in zip((*line, name), (signal - chain[1], *slopes), strict=True)}


@functools.lru_cache(maxsize=64)
def transport(eq: Equations) -> Transport:
    found = Transport({}, {})
    for name, line in eq.delays.items():
        if not eq.discrete and all(key in eq.dynamics for key in (name, *line)):
            rates, updates = _transport(eq, name, line)
            found.rates.update(rates)
            found.updates.update(updates)
    return found


def integrated_rates(eq: Equations) -> tuple[sympy.Expr, ...]:
    """The rates that a method of integration has to be stable for: delays, flags and memory are only handed on."""
    moved = {*transport(eq).updates, *eq.memory, *eq.flags}
    return tuple(sympy.S.Zero if name in moved else rate for name, rate in eq.dynamics.items())


def _transport(eq: Equations, name: str, line: tuple[str, ...]) -> Transport:
    cells, length, width = list(map(symbol, line)), symbol(dead_time(name)), symbol(f"window.{name}")
    start, h, dt = symbol("start.time"), symbol("start.h"), symbol("dt")
    signal = eq.dynamics[line[0]].xreplace({cells[0]: 0}) * sympy.Mul(
        length, sympy.Rational(1, len(line) + 1)
    )
    (before, phase), (after, later) = _windows(start / width), _windows((start + h) / width)
    share = maximum(minimum(h / width, 1 - phase), sympy.Float(1e-300))
    mean = cells[0] * phase / (phase + share) + signal * share / (phase + share)
    shifted, kept = [signal, mean, *cells[1:-1]], [mean, *cells[1:]]
    moved = [Where(less(before, after), a, b) for a, b in zip(shifted, kept, strict=True)]
    following = Where(less(0, _windows((start + h) / dt)[1]), h, dt)  # the likely length of the next step
    place = (length - following / 2) / width + 0.5
    # An input or a noise holds over a step, and so does its echo. A signal of states alone moves on.
    holds = names_in([signal]) & {*eq.inputs, *eq.noises, *eq.delays}
    ahead, here = (_read(place - phase - lead, cells[1:]) for lead in (dt / width, 0))
    return Transport(
        dict.fromkeys(line, sympy.S.Zero) | {name: sympy.S.Zero if holds else (ahead - here) / dt},
        dict(zip(line, moved, strict=True)) | {name: _read(place - later, moved[1:])},
    )


def _windows(count: sympy.Expr) -> tuple[sympy.Expr, sympy.Expr]:
    """How many windows have ended, and the share of the next, allowing for the rounding of time."""
    whole = Floor(count + 1e-6)
    return whole, Where(less(count - whole, 1e-6), 0, count - whole)


def _read(place: sympy.Expr, cells: list[sympy.Expr]) -> sympy.Expr:
    """The line between two cells, of which the first is at 1."""
    return interp(place, tuple(map(sympy.Integer, range(1, len(cells) + 1))), tuple(cells))
