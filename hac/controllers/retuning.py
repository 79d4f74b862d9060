"""A law whose parameters change while it runs, without a bump in its commands.

The law remembers the parameters p of its last sample. Before it acts, its integrating states x move by the least δ for
which the commands g, before any saturation, are what the former parameters would have given:

    g(x + δ, p) = g(x, p_former).

For a PI controller, δ = (kp_former - kp) e (Åström and Hägglund 2006, section 13.5). All this is part of the law,
so whatever runs the law agrees on it.
"""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import sympy
from sympy import Expr

from hac.controllers.base import Control, Integrator, Law, own, reading, reference, state_names
from hac.controllers.saturation import names_in_limits, unlimited
from hac.model.equations import names_in, substitute, unquantised
from hac.native.functions import Where, less

FORMER = "former."
"""The start of the names of the states that hold the former parameters."""
_RUNNING = FORMER + "sample"  # 0 until there has been a command to go on from
_MOST_SWITCHES = 4
_DEPENDENT = 1e-12  # the share of its squared length below which a row of slopes repeats the earlier ones

Mode = tuple[tuple[tuple[str, str], ...], ...]
"""An `Integrator` in a form that can be hashed."""


def bumpless_in(control: Control, changing: Sequence[str]) -> Control:
    """The control in which these parameters may change. It is the same one if no state can make up for them."""
    law = _bumpless(control.law, tuple(changing), tuple(_frozen(mode) for mode in control.integrators))
    first = {FORMER + name: control.values[name] for name in changing} | {_RUNNING: 0.0}
    return replace(control, law=law, values=control.values | first)


def _frozen(mode: Integrator) -> Mode:
    return tuple(tuple(part.items()) for part in mode)


@functools.lru_cache(maxsize=64)
def _bumpless(law: Law, changing: tuple[str, ...], modes: tuple[Mode, ...]) -> Law:
    free = unlimited(law)
    wanted, updates = unquantised(free.commands), unquantised(free.updates)
    gains = names_in(wanted.values()) - names_in_limits(law, wanted.values())
    former = {own(name): own(FORMER + name) for name in changing if own(name).name in gains}
    if not former:
        return law
    gaps = {name: own(_RUNNING) * (e.xreplace(former) - e) for name, e in wanted.items()}
    signals = [*map(reading, law.sensors), *map(reference, range(len(law.follows)))]

    shifts: dict[str, Expr] = dict.fromkeys(law.updates, sympy.S.Zero)
    for direction, gauge, shares in modes:
        amount = sympy.Add(*(own(weight) * gaps[name] for name, weight in shares))
        mode = sympy.Add(*(own(weight) * updates[x] for x, weight in gauge))
        amount *= _responds(mode, signals)
        shifts |= {x: shifts[x] + own(weight) * amount for x, weight in direction}
    if able := dict(_integrating(free, list(wanted.values()), updates, signals)):
        slopes = [[e.diff(own(x)) * able[x] for x in able] for e in wanted.values()]
        shifts |= zip(able, _least_solution(slopes, list(gaps.values())), strict=True)
    shifted = {own(x).name: own(x) + shift for x, shift in shifts.items() if shift != 0}
    if not shifted:
        return law
    changing = tuple(name for name in changing if own(name) in former)
    memory = {FORMER + name: own(name) for name in changing} | {_RUNNING: sympy.S.One}
    return replace(
        law, commands=substitute(law.commands, shifted), updates=substitute(law.updates, shifted) | memory
    )


@functools.cache
def steady(law: Law) -> Law:
    """The law as it is while its parameters stay as they are. The estimates that it reads count among them."""
    if _RUNNING not in law.updates and not law.estimates:
        return law
    kept = {x: e for x, e in law.updates.items() if not x.startswith(FORMER) and x not in law.estimates}
    commands, updates = (substitute(part, {own(_RUNNING).name: 0}) for part in (law.commands, kept))
    return replace(law, commands=commands, updates=updates, parameters=(*law.parameters, *law.estimates))


def _integrating(
    law: Law, wanted: list[Expr], updates: dict[str, Expr], signals: list[Expr]
) -> Iterator[tuple[str, Expr]]:
    """Each state that integrates, with a formula that is 0 while it could not work off a shift, and else 1."""
    for x, update in updates.items():
        others = [*signals, *(own(name) for name in updates if name != x)]
        for branch in _branches(update):
            able = _responds(branch, others) if sympy.expand(branch.diff(own(x))) == 1 else 0
            if able != 0 and _adds(law, x, branch, wanted, others):
                yield x, able
                break


def _responds(e: Expr, signals: Sequence[Expr]) -> Expr:
    """1 if a formula has a slope in any of the signals, and else 0. That of a flag or a timer has none."""
    size = sympy.Add(*(e.diff(signal) ** 2 for signal in signals))
    return sympy.S.Zero if size == 0 else Where(less(0, size), 1, 0)


def _adds(law: Law, x: str, update: Expr, wanted: list[Expr], others: Sequence[Expr]) -> bool:
    """Whether a state acts on the commands as an integral does, and not as a count by which gains are scheduled."""
    slopes = names_in(branch for e in wanted for branch in _branches(e.diff(own(x))))
    of_error = update.has(*map(reference, range(len(law.follows))))
    return own(x).name not in slopes and (of_error or not slopes & {*names_in(others), *state_names(law)})


def _branches(e: Expr) -> Iterator[Expr]:
    """The formula for each way in which its switches can stand."""
    switches = sorted({part.args[0] for part in e.atoms(Where)}, key=sympy.default_sort_key)[:_MOST_SWITCHES]
    for truths in itertools.product((sympy.false, sympy.true), repeat=len(switches)):
        yield e.xreplace(dict(zip(switches, truths, strict=True)))


def _least_solution(rows: list[list[Expr]], gaps: list[Expr]) -> list[Expr]:
    """The shortest δ with rows δ = gaps, by Gram and Schmidt. A row that repeats earlier ones is left out."""
    delta, basis = sympy.zeros(len(rows[0]), 1), list[tuple[sympy.Matrix, Expr]]()
    for row, gap in zip(map(sympy.Matrix, rows), gaps, strict=True):
        rest = row
        for other, weight in basis:
            rest = rest - other * (rest.dot(other) * weight)
        if (size := rest.dot(rest)) != 0:
            weight = Where(less(_DEPENDENT * row.dot(row) if rest != row else 0, size), 1 / size, 0)
            delta = delta + rest * ((gap - row.dot(delta)) * weight)
            basis.append((rest, weight))
    return list(delta)
