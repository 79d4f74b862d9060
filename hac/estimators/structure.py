"""What a model's formulas show: what depends on what, and where they bend."""

import functools
import math
from collections.abc import Collection, Iterable, Iterator

import sympy

from hac.model.distributions import Normal
from hac.model.equations import Equations, names_in
from hac.model.system import System
from hac.native.functions import Where


def is_affine(formula: sympy.Basic, variables: Collection[str]) -> bool:
    """Whether a formula is a sum of the variables, with factors and an offset that are free of them.

    This reads the formula's structure. Derivatives would not do: those of a step or a floor are zero.
    """
    return next(bends(formula, variables), None) is None


def bends(formula: sympy.Basic, variables: Collection[str]) -> Iterator[sympy.Basic]:
    """The smallest parts that are not affine in the variables, and of which the formula is an affine mix."""
    varying = [part for part in formula.args if not _names(part).isdisjoint(variables)]
    if isinstance(formula, Where):
        linear = formula.args[0] not in varying
    else:
        linear = formula.is_Add or (formula.is_Mul and len(varying) == 1)
    if linear:
        for part in varying:
            yield from bends(part, variables)
    elif varying:
        yield formula


def degree(formula: sympy.Basic, name: str) -> float:
    """The degree of a formula in one variable, between its switches; infinite if it is no polynomial."""
    if name not in _names(formula):
        return 0
    if isinstance(formula, Where):
        return max(degree(branch, name) for branch in formula.args[1:])
    if formula.is_Add or formula.is_Mul:
        degrees = [degree(part, name) for part in formula.args]
        return max(degrees) if formula.is_Add else sum(degrees)
    if formula.is_Pow and formula.exp.is_Integer and formula.exp > 0:
        return int(formula.exp) * degree(formula.base, name)
    return 1 if formula.is_Symbol else math.inf


def downstream(eq: Equations, names: Iterable[str]) -> set[str]:
    """These quantities, and every state that they move, however indirectly."""
    reached = set(names)
    while more := {x for x, change in eq.dynamics.items() if reached & _names(change)} - reached:
        reached |= more
    return reached


def upstream(eq: Equations, names: Iterable[str]) -> set[str]:
    """These quantities, and all that moves them, however indirectly."""
    reached = set(names)
    while more := {name for x in reached & eq.dynamics.keys() for name in _names(eq.dynamics[x])} - reached:
        reached |= more
    return reached


def seen_states(eq: Equations) -> set[str]:
    """The states that have some way to a sensor."""
    return upstream(eq, names_in(eq.sensors.values())) & set(eq.states)


def failing_states(eq: Equations) -> set[str]:
    """The states that a failure condition reads."""
    return names_in(eq.failures.values()) & set(eq.states)


def active_noises(system: System) -> set[str]:
    """The noises that have any spread."""
    eq = system.equations
    return {
        name
        for name in (*eq.process_noises, *eq.sensor_noises)
        if system.noises[name].std * (1.0 if name in eq.sensor_noises else system.noise_scale)
    }


def hears_gaussian_noise(system: System, sensor: str) -> bool:
    """Whether every noise that reaches a sensor is normal or a rounding, and enters linearly."""
    eq = system.equations
    read = [eq.sensors[sensor]] if sensor in eq.sensors else []
    causes = upstream(eq, names_in(read))
    noises = {name for name in causes & active_noises(system) if not name.startswith("rounding.")}
    formulas = [*read, *(change for name, change in eq.dynamics.items() if name in causes)]
    normal = all(isinstance(system.noises[name], Normal) for name in noises)
    return normal and all(is_affine(formula, noises) for formula in formulas)


@functools.lru_cache(maxsize=4096)
def _names(formula: sympy.Basic) -> frozenset[str]:
    return frozenset(names_in([formula]))
