"""A law without its saturation, which hides its gains for as long as it lasts."""

import functools
from collections.abc import Iterable
from dataclasses import replace

import sympy
from sympy import Expr

from hac.controllers.base import Law, own, reading, state_names
from hac.model.equations import names_in
from hac.native.functions import Where


@functools.cache
def unlimited(law: Law) -> Law:
    """The law without the fixed limits on its commands and its states. Limits deeper inside it stay."""
    states, moving = set(state_names(law)), _moving(law)
    lifted: dict[Expr, Expr] = {}

    def lift(e: Expr) -> Expr:
        if arms := _limit(e, moving):
            lifted[e] = lift(arms[0])
        elif isinstance(e, sympy.tanh):
            lifted[e] = lift(e.args[0])
        elif e.is_Mul and len(parts := [x for x in e.args if names_in([x]) & moving]) == 1:
            return e if parts[0].is_Add else e.func(*(lift(x) if x in parts else x for x in e.args))
        elif e.is_Add:  # a term with no state may be a dead zone, as in e - clip(e)
            return e.func(*(lift(x) if names_in([x]) & states else x for x in e.args))
        return lifted.get(e, e)

    commands = {name: lift(e) for name, e in law.commands.items()}
    updates = {name: lift(e.xreplace(lifted)) for name, e in law.updates.items()}
    return replace(law, commands=commands, updates=updates)


def names_in_limits(law: Law, formulas: Iterable[Expr]) -> set[str]:
    """The names of which the fixed limits in these formulas of a law are made."""
    moving = _moving(law)
    return names_in(arms[1] for e in formulas for part in e.atoms(Where) if (arms := _limit(part, moving)))


def _moving(law: Law) -> set[str]:
    states = (own(name).name for name in law.updates if name not in law.estimates)
    return {*states, *(reading(name).name for name in law.sensors)}


def _limit(e: Expr, moving: set[str]) -> tuple[Expr, Expr] | None:
    """What is limited and its limit, if this is the larger or the smaller of the two."""
    if not isinstance(e, Where) or not hasattr(e.args[0], "lts") or set(e.args[0].args) != set(e.args[1:]):
        return None
    free, fixed = sympy.sift(e.args[1:], lambda arm: bool(names_in([arm]) & moving), binary=True)
    return (free[0], fixed[0]) if len(free) == 1 else None
