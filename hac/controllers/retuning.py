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

Direction = dict[str, Expr]


def bumpless_in(control: Control, changing: Sequence[str]) -> Control:
    """The control in which these parameters may change. It is the same one if no state can make up for them."""
    law, free = control.law, unlimited(control.law)
    wanted = list(unquantised(free.commands).values())
    gains = names_in(wanted) - names_in_limits(law, wanted)
    changing = [name for name in changing if own(name).name in gains]
    directions = list(_directions(free, wanted, control.integrators)) if changing else []
    if not directions:
        return control
    former = {own(name): own(FORMER + name) for name in changing}
    gaps = [own(_RUNNING) * (e.xreplace(former) - e) for e in wanted]
    slopes = [
        [sympy.Add(*(e.diff(own(x)) * k for x, k in way.items())) for way in directions] for e in wanted
    ]
    amounts = _least_solution(slopes, gaps)
    if not any(amount != 0 for amount in amounts):
        return control
    shifted = {
        own(x).name: own(x) + sum(a * way.get(x, 0) for a, way in zip(amounts, directions, strict=True))
        for x in law.updates
    }
    memory = {FORMER + name: own(name) for name in changing} | {_RUNNING: sympy.S.One}
    law = replace(
        law, commands=substitute(law.commands, shifted), updates=substitute(law.updates, shifted) | memory
    )
    first = {FORMER + name: control.values[name] for name in changing} | {_RUNNING: 0.0}
    return replace(control, law=law, values=control.values | first)


@functools.cache
def steady(law: Law) -> Law:
    """The law as it is while its parameters stay as they are. The estimates that it reads count among them."""
    if _RUNNING not in law.updates and not law.estimates:
        return law
    kept = {x: e for x, e in law.updates.items() if not x.startswith(FORMER) and x not in law.estimates}
    commands, updates = (substitute(part, {own(_RUNNING).name: 0}) for part in (law.commands, kept))
    return replace(law, commands=commands, updates=updates, parameters=(*law.parameters, *law.estimates))


def _directions(law: Law, wanted: list[Expr], declared: Sequence[Integrator]) -> Iterator[Direction]:
    """How each integrator moves the states. It is 0 while the integrator could not work off a shift."""
    updates = unquantised(law.updates)
    signals = [*map(reading, law.sensors), *map(reference, range(len(law.follows)))]
    signals += map(own, law.updates)
    for way, gauge in declared:
        total = sympy.Add(*(own(weight) * updates[x] for x, weight in gauge.items()))
        able = _responds(total, signals[: -len(law.updates)])
        yield {x: own(weight) * able for x, weight in way.items()}
    for x, update in updates.items():
        others = [signal for signal in signals if signal != own(x)]
        for branch in _branches(update):
            able = _responds(branch, others)
            if able != 0 and sympy.expand(branch.diff(own(x))) == 1 and _adds(law, x, branch, wanted, others):
                yield {x: able}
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
