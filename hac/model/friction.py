"""Dry friction that sticks, after Karnopp (1985).

A contact gives the force that would stop its slip within one step, if it can:

    slip' = a + b f        hold = -(a + slip / dt) / b
    f = hold if |hold| <= breakaway, else level sign(hold)

So a stuck contact obeys slip' = -slip / dt, which every method steps without chatter. a and b come from the
model's own equations. Contacts that move each other are solved together.
"""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import sympy

from hac.errors import InputError
from hac.model.composite import Quantity
from hac.model.equations import Equations, substitute, symbol
from hac.model.quantities import Traced, elementwise, is_traced, to_column
from hac.native.contacts import Hold
from hac.native.functions import Where, less, maximum

MOST_COUPLED = 4
_GIVE = 1e-9  # shares the load between contacts of which some would hold the rest still


class Friction(sympy.Function):
    """Friction(slip, level, breakaway): a contact's force, until the dynamics say what it must hold."""

    is_real = True


def friction(slip: Quantity, level: Quantity, breakaway: Quantity | None = None) -> Quantity:
    """The force of dry friction, to subtract in the rate of a speed, in place of `level * np.sign(slip)`.

    While the contact slides it is `level`, with the sign of the relative speed `slip`. At rest it balances
    the other forces until they pass `breakaway`, which by default is `level`.
    """
    return elementwise(_force, slip, level, level if breakaway is None else breakaway)


def _force(slip: Quantity, level: Quantity, breakaway: Quantity) -> Quantity:
    speed, sliding, resting = to_column([slip, level, breakaway])
    if any(x.is_Number and x < 0 for x in (sliding, resting - sliding)):
        raise InputError("friction needs a level of 0 or more, and a breakaway that is not below it")
    return Traced(Friction(speed, sliding, resting)) if is_traced(slip) else level * np.sign(slip)


@functools.lru_cache(maxsize=64)
def with_friction(eq: Equations, values: tuple[tuple[str, float], ...]) -> Equations:
    """The equations with each contact's force worked out. `values` are typical ones, to check its sign."""
    groups = (eq.dynamics, eq.sensors, eq.failures, eq.totals, eq.slow)
    contacts = {c for group in groups for e in group.values() for c in e.atoms(Friction)}
    if not contacts:
        return eq
    if any(part.has(Friction) for contact in contacts for part in contact.args):
        raise InputError("the slip and the level of hac.friction cannot depend on another hac.friction")
    forces = _forces(eq, sorted(contacts, key=sympy.default_sort_key), dict(values))
    dynamics, sensors, failures, totals, slow = (
        {name: e.xreplace(forces) for name, e in group.items()} for group in groups
    )
    return replace(eq, dynamics=dynamics, sensors=sensors, failures=failures, totals=totals, slow=slow)


def _forces(
    eq: Equations, contacts: list[Friction], values: Mapping[str, float]
) -> dict[Friction, sympy.Expr]:
    marks = {contact: sympy.Dummy(real=True) for contact in contacts}
    quiet = substitute(eq.dynamics, {name: symbol(f"mean.{name}") for name in eq.noises})
    dynamics = {symbol(name): e.xreplace(marks) for name, e in quiet.items()}
    idle = dict.fromkeys(marks.values(), sympy.S.Zero)
    forces, free, slopes = {}, {}, {}
    for contact, mark in marks.items():
        slip, level, _ = contact.args
        ahead = _ahead(slip, dynamics, eq.discrete)
        slopes[contact] = {other: -ahead.diff(marks[other]) for other in contacts}
        if any(b.has(*idle) for b in slopes[contact].values()):
            raise InputError(f"the rate of {slip} must be linear in the force of hac.friction")
        typical = substitute({"slope": slopes[contact][contact]}, values)["slope"]
        if typical.is_Number and typical.is_negative:
            raise InputError(f"hac.friction would speed {slip} up. It has the slip's sign, so subtract it.")
        if ahead.has(mark):
            free[contact] = ahead.xreplace(idle)
        else:  # the slip is imposed, so there is nothing to hold
            forces[contact] = level * Where(less(0, slip), 1, Where(less(slip, 0), -1, 0))
    imposed = dict(forces)
    for contact in free:
        free[contact] -= sum(slopes[contact][other] * force for other, force in imposed.items())
    for group in _coupled(list(free), slopes):
        forces |= _shared(group, free, slopes)
    return forces


def _ahead(slip: sympy.Expr, dynamics: Mapping[sympy.Symbol, sympy.Expr], discrete: bool) -> sympy.Expr:
    """What is 0 if the slip stops within a step."""
    time, dt = symbol("time"), symbol("dt")
    if discrete:
        return slip.xreplace({**dynamics, time: time + dt})
    moves = (slip.diff(x) * rate for x, rate in dynamics.items() if slip.has(x))
    return slip / dt + slip.diff(time) + sum(moves)


Slopes = Mapping[Friction, Mapping[Friction, sympy.Expr]]
"""By how much a unit of the second contact's force slows the first's slip."""


def _coupled(contacts: list[Friction], slopes: Slopes) -> list[list[Friction]]:
    groups: list[list[Friction]] = []
    for new in contacts:
        near = [g for g in groups if any(slopes[new][c] != 0 or slopes[c][new] != 0 for c in g)]
        groups = [*(g for g in groups if g not in near), [*(c for g in near for c in g), new]]
    return groups


def _shared(
    group: list[Friction], free: Mapping[Friction, sympy.Expr], slopes: Slopes
) -> dict[Friction, sympy.Expr]:
    """The forces of coupled contacts. Those on one slip act as one, each with its share of what they hold."""
    parallel: dict[Friction, list[Friction]] = {}
    for contact in group:
        first = next((c for c in parallel if c.args[0] == contact.args[0]), contact)
        parallel.setdefault(first, []).append(contact)
    if len(parallel) > MOST_COUPLED:
        raise InputError(f"at most {MOST_COUPLED} slips of hac.friction can act on each other")
    # The unknown of each slip is the load, in units of the force of its first contact.
    weights = {c: slopes[first][c] / slopes[first][first] for first in parallel for c in parallel[first]}
    limits = [
        (sum(weights[c] * c.args[1] for c in same), sum(weights[c] * c.args[2] for c in same))
        for same in parallel.values()
    ]
    rows = [
        entry
        for c, limit in zip(parallel, limits, strict=True)
        for entry in (*limit, free[c], *(slopes[c][d] * (1 + _GIVE * (c == d)) for d in parallel))
    ]
    holds = [Hold(k, len(parallel), *rows) for k in range(len(parallel))]
    if len(parallel) == 1:
        holds = [free[group[0]] / slopes[group[0]][group[0]]]
    forces = {}
    for same, hold, (_, most) in zip(parallel.values(), holds, limits, strict=True):
        for c in same:
            share = 1 if len(same) == 1 else c.args[2] / maximum(most, sympy.Float(1e-300))
            forces[c] = _limited(hold, c.args[1], most, share)
    return forces


def _limited(hold: sympy.Expr, level: sympy.Expr, most: sympy.Expr, share: sympy.Expr) -> sympy.Expr:
    most = maximum(most, level)
    return Where(less(most, hold), level, Where(less(hold, -most), -level, share * hold))
