"""What the formulas of a closed loop say: what acts on what, where it switches, and what a step costs."""

import functools
import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import replace

import sympy
from sympy import Expr

from hac.controllers.base import Law, own, reading
from hac.model.equations import Equations, margin, names_in, symbol
from hac.native.functions import External, Floor, Quantise, Quotient, Where, Wrap
from hac.prognosis.method import LAG

_STAGES = {"euler": 1, "rk4": 4, "implicit": 6}
_OPERATIONS, _LIBRARY_CALL, _CALLBACK = 80, 3.0, 400.0  # per plain step, and plain steps each
_OPERATOR = 0.25  # plain steps for one play operator of a fatigue


@functools.cache
def formulas(model: Equations, law: Law) -> dict[str, Expr]:
    """For each state, driven input and reading of the loop, the formula that gives or changes it."""
    readings = {reading(name).name: model.sensors[name] for name in law.sensors}
    return model.dynamics | {own(name).name: e for name, e in law.updates.items()} | law.commands | readings


def sources(model: Equations, law: Law, roots: Iterable[Expr], fixed: Collection[str] = ()) -> set[str]:
    """All that the expressions depend on through the loop. What acts on the `fixed` states is left out."""
    given, found, fresh = formulas(model, law), set(), names_in(roots)
    while fresh:
        found |= fresh
        fresh = names_in(given[name] for name in fresh if name in given and name not in fixed) - found
    return found


@functools.cache
def fed_back(model: Equations, law: Law) -> set[str]:
    """The names on which some change in the loop depends. A state that only adds up is not among them."""
    given = formulas(model, law)
    kept = {name for name in given if model.discrete or name not in model.dynamics}
    return names_in(e - symbol(name) if name in kept else e for name, e in given.items())


def rewritten(model: Equations, law: Law, change: Callable[[Expr], Expr]) -> tuple[Equations, Law]:
    """The loop with a change made to each of its formulas."""

    def each(table: Mapping[str, Expr]) -> dict[str, Expr]:
        return {name: change(e) for name, e in table.items()}

    parts = {key: each(getattr(model, key)) for key in ("dynamics", "sensors", "failures", "slow")}
    return replace(model, **parts), replace(law, commands=each(law.commands), updates=each(law.updates))  # type: ignore[arg-type]


def with_constant_states(model: Equations, names: Iterable[str]) -> Equations:
    """The model with these states, old or new, held still."""
    still = {name: symbol(name) if model.discrete else sympy.S.Zero for name in names}
    return replace(model, dynamics=model.dynamics | still)


@functools.cache
def lagged(model: Equations, law: Law, watched: tuple[Expr, ...]) -> tuple[Equations, Law, tuple[Expr, ...]]:
    """The loop, and some expressions in it, for samples whose clocks differ by the state `LAG`."""
    if "time" not in names_in([*formulas(model, law).values(), *model.failures.values(), *watched]):
        return model, law, watched
    later = {symbol("time"): symbol("time") + symbol(LAG)}
    model, law = rewritten(model, law, lambda e: e.xreplace(later))
    return with_constant_states(model, [LAG]), law, tuple(e.xreplace(later) for e in watched)


@functools.cache
def margins(model: Equations) -> list[tuple[int, Expr]]:
    """The distance to each way of failing, after the position of its mode. An "or" is several ways."""
    return [
        (mode, margin(way))
        for mode, condition in enumerate(model.failures.values())
        for way in sympy.Or.make_args(sympy.to_nnf(condition, simplify=False))
    ]


def switches(expressions: Iterable[Expr]) -> list[Expr]:
    """For each inequality in the expressions, a quantity that changes its sign there."""
    found = {r.lhs - r.rhs for e in expressions for r in e.atoms(sympy.Rel) if hasattr(r, "lts")}
    return sorted(found, key=sympy.default_sort_key)


def phases(model: Equations, roots: Iterable[Expr]) -> list[Expr]:
    """The angles, in radians, of all that goes round as the states move and acts on the `roots`.

    A step that takes one of them round would see the same place twice, and take it that nothing happens between.
    """
    roots = list(roots)
    bearing = sources(model, Law({}), roots)
    found = {
        symbol(name) * (math.tau / period) for name, (_, period) in model.wraps.items() if name in bearing
    }
    for e in (*roots, *(e for name, e in model.dynamics.items() if name in bearing)):
        found |= {f.args[0] for f in e.atoms(sympy.sin, sympy.cos, sympy.tan)}
        found |= {f.args[0] / f.args[1] * math.tau for f in e.atoms(Quotient)}
    moving = {name for name in model.states if not model.is_constant(name)}
    return sorted((e for e in found if names_in([e]) & moving), key=sympy.default_sort_key)


def formula_cost(expressions: Iterable[Expr], stages: int = 1, moving: Collection[str] = ()) -> float:
    """Roughly what it takes to evaluate expressions for one sample, in steps of a plain plant.

    The parts that hold any of the `moving` names are evaluated once for each of the `stages`.
    """
    costs = {}
    for part in {part for e in expressions for part in sympy.preorder_traversal(e) if part.args}:
        key, cost = part, (len(part.args) - 1) / _OPERATIONS
        if isinstance(part, External):
            key, cost = (part.args[0], *part.args[3:]), _CALLBACK
        elif (part.is_Function and not isinstance(part, Where | Floor | Quantise | Wrap)) or (
            part.is_Pow and not (part.exp.is_Number and float(2 * part.exp).is_integer())
        ):
            cost = _LIBRARY_CALL
        costs[key] = cost * (1 if names_in([part]).isdisjoint(moving) else stages)
    return math.fsum(costs.values())


@functools.cache
def step_cost(model: Equations, law: Law, method: str) -> float:
    """The same for one step of the loop. It is a count and not a time, so that a seed repeats."""
    given = formulas(model, law)
    staged = {name: e for name, e in model.dynamics.items() if name not in {*model.memory, *model.flags}}
    rest = [
        *(e for name, e in given.items() if name not in {*staged, *model.memory}),
        *model.failures.values(),
    ]
    rest += map(model.stress, model.fatigues)
    stages, noises = 1 if model.discrete else _STAGES[method], names_in(given.values()) & set(model.noises)
    moving = {"time", *(name for name in model.states if not model.is_constant(name))}
    plain = 0.5 + 0.3 * len(noises) + formula_cost(staged.values(), stages, moving) + formula_cost(rest)
    return plain + _OPERATOR * len(model.memory)
