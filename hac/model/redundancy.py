"""Assemblies that work while enough of their parts do.

Each such part has a flag, NAME_working, which falls from 1 to 0 after the first step at which one of the part's
failure modes holds. Its rate is -1 / dt until it is down, for those who take long steps, and `step` makes the fall
at once. The parts' modes give way to one mode of the assembly.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import sympy

from hac.errors import InputError, unknown
from hac.model.equations import Equations, Named, flag_of, hazard_states, margin, names_in, substitute, symbol
from hac.native.functions import Where, less, maximum


class Group(NamedTuple):
    """Parts of which so many are needed, and the failure mode of having fewer."""

    mode: str
    needed: int
    parts: tuple[str, ...]


def owner(name: str, parts: Iterable[str]) -> str | None:
    """The part that a quantity or a mode belongs to: the one with the longest name that it starts with."""
    return max((part for part in parts if name.startswith(f"{part}_")), key=len, default=None)


@functools.lru_cache(maxsize=64)
def with_couplings(eq: Equations, couplings: Named) -> Equations:
    """The equations with formulas in place of some inputs."""
    given = dict(couplings)
    for name in given:
        if name not in eq.inputs:
            raise unknown("input in couplings():", name, eq.inputs)
    limited = {name: eq.limited(name, e) for name, e in given.items()}
    for _ in given:
        if names_in(limited.values()) & given.keys():
            limited = substitute(limited, limited)
    if looped := names_in(limited.values()) & given.keys():
        raise InputError(f"in couplings(), {min(looped)!r} depends on itself. Put a State in between.")
    groups = {
        key: substitute(getattr(eq, key), limited) for key in ("dynamics", "sensors", "failures", "totals")
    }
    return replace(eq, **groups, inputs=tuple(name for name in eq.inputs if name not in given))  # type: ignore[arg-type]


@functools.lru_cache(maxsize=64)
def with_redundancy(eq: Equations, group: Group) -> Equations:
    """The equations in which the group's parts fail one by one."""
    dynamics, sensors, failures = dict(eq.dynamics), dict(eq.sensors), dict(eq.failures)
    lost = sympy.S.Zero
    for part in group.parts:
        flag = flag_of(part)
        ways = [failures.pop(mode) for mode in eq.failures if owner(mode, group.parts) == part]
        failed = sympy.Or(less(symbol(flag), 0.5), *ways)
        dynamics[flag] = eq.moving(flag, Where(failed & less(0, symbol(flag)), -1, 0) / symbol("dt"))
        sensors[flag] = symbol(flag)
        for met in (hazard_states(mode)[0] for mode in eq.hazards if owner(mode, group.parts) == part):
            dynamics[met] = eq.moving(met, eq.rate(met) * symbol(flag))
        # Less than a half in all, the second term never decides. It shows splitting who is near to failing.
        nearness = 1 / (1 + maximum(margin(sympy.Or(*ways)), 0))
        lost += Where(failed, 1, 0) + Where(less(symbol(flag), 0.5), 1, nearness) / (2 * len(group.parts))
    too_few = less(len(group.parts) - group.needed + 0.75, lost)
    failures[group.mode] = failures.get(group.mode, sympy.false) | too_few
    spared = (*eq.spared, *group.parts)
    return replace(eq, dynamics=dynamics, sensors=sensors, failures=failures, slow={}, spared=spared)
