"""Which parts of a model no slope can follow, and over which variables to integrate them.

A part is rough if a noise enters it nonlinearly, or if it turns a state that noise shakes into wear
nonlinearly. Variables that meet in a rough part form a group, and each group is integrated on its own.
"""

import contextlib
import functools
import math
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import sympy

from hac.errors import InputError
from hac.estimators.structure import (
    active_noises,
    bends,
    degree,
    downstream,
    failing_states,
    is_affine,
    upstream,
)
from hac.model.distributions import as_law
from hac.model.equations import Equations, names_in
from hac.model.system import System
from hac.native.functions import External, Floor, Quantise
from hac.native.lower import evaluator

DENSE = 128
"""Nodes for a formula whose jumps cannot be listed, such as a floor."""

_SMOOTH, _MILD = 16, 5  # nodes for a curve over what is random, and over what is only uncertain
_MOST_NODES, _MOST_CALLBACKS = 1200, 64
_STILL = 1e-3  # noise that moves a state by less than this share of its value meets no curve
_DOUBLINGS = 16


class Variable(NamedTuple):
    name: str
    nodes: int
    """1 for a noise that only throws switches, which needs one node between each two."""
    own_law: bool
    """Whether it is a noise of which more than the mean and the variance count."""
    switches: tuple[sympy.Expr, ...]
    """Formulas that change sign where the integrand jumps or kinks, and that no later variable enters."""


class Group(NamedTuple):
    rows: tuple[str, ...]
    variables: tuple[Variable, ...]


class Groups(NamedTuple):
    step: tuple[Group, ...]
    sensors: tuple[Group, ...]


def rough_groups(system: System, every_bend: bool) -> Groups | None:
    """The groups of a model, or None if no part is rough. `every_bend` then adds all other curves to them."""
    eq, noises = system.equations, active_noises(system)
    walking = [x for x in eq.states if system.process_variance[x]]
    shaken = downstream(eq, noises) - noises
    if all(is_affine(e, noises) for e in (*eq.dynamics.values(), *eq.unwrapped_sensors.values())) and not any(
        _wears(eq, x, part, shaken | noises)
        for x in shaken
        for part in bends(eq.dynamics[x], shaken | noises)
    ):
        return None
    doubted = downstream(eq, [*noises, *walking, *(x for x in eq.states if as_law(system.values[x]).std)])
    lively = _lively(system, noises, shaken)
    return _groups(eq, system.method, *map(frozenset, (noises, lively, doubted)), every_bend)


@functools.lru_cache(maxsize=64)
def _groups(
    eq: Equations,
    method: str,
    noises: frozenset[str],
    lively: frozenset[str],
    doubted: frozenset[str],
    every_bend: bool,
) -> Groups | None:
    stages = eq.dynamics, eq.unwrapped_sensors
    parts = [
        [(row, part) for row, e in formulas.items() for part in bends(e, doubted)] for formulas in stages
    ]
    rough = [
        [
            (x, part)
            for x, part in parts[0]
            if not is_affine(part, noises) or _wears(eq, x, part, lively | noises)
        ],
        [(y, part) for y, part in parts[1] if not is_affine(part, noises)],
    ]
    if not any(rough):
        return None
    found = []
    for formulas, chosen in zip(stages, parts if every_bend else rough, strict=True):
        sets = _joined(names_in([part]) & doubted for _, part in chosen)
        taken, groups = set().union(*sets), []
        for names in sets:
            own = [(row, part) for row, part in chosen if names & names_in([part])]
            staged = formulas is eq.dynamics and not eq.discrete and method != "euler"
            # Within a step of several stages, a shaken state moves on under what drives it.
            helpers = names_in(eq.dynamics[x] for x in names & lively if staged and x not in dict(own))
            helpers = helpers & (lively | noises) - taken
            taken |= helpers
            groups.append(_group(eq, formulas, own, names, helpers, lively))
        found.append(tuple(groups))
    return Groups(*found)


def _wears(eq: Equations, state: str, part: sympy.Expr, random: Collection[str]) -> bool:
    """Whether this part of a state's change builds up a curve of other random quantities.

    A curve within a loop of moving states, as in a pendulum, is left to the filter's own linearisation.
    """
    used = names_in([part]).intersection(random)
    if is_affine(part, random) or used == {state} or (part.has(External) and len(used) > 2):
        return False
    feeds_back = state in upstream(eq, used - {state})
    return state in failing_states(eq) or not (feeds_back or used - {state} <= set(eq.noises))


def _lively(system: System, noises: set[str], shaken: set[str]) -> set[str]:
    """The states that noise moves to speak of, by the model linearised at its start, with no readings."""
    eq, n = system.equations, len(system.equations.states)
    x, drawn = system.means(eq.states), tuple(name for name in eq.process_noises if name in noises)
    values = dict(zip((*eq.constants, *eq.states), (*system.constants(), *x), strict=True))
    values |= {name: value or 1.0 for name, value in zip(eq.inputs, system.means(eq.inputs), strict=True)}
    values |= {name: law.mean for name, law in system.noises.items()} | {"time": 0.0}
    formulas, lively = tuple(eq.dynamics.values()), shaken
    with contextlib.suppress(InputError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        change, slopes = evaluator(formulas)(values), evaluator(formulas, (*eq.states, *drawn))(values)
        F, G = slopes[:, :n], slopes[:, n:] * [math.sqrt(values[f"variance.{name}"]) for name in drawn]
        direct, drift = G.any(axis=1), change - x
        if not eq.discrete:
            F = np.linalg.inv(np.eye(n) - F * system.dt)
            G, drift = F @ G * math.sqrt(system.dt), F @ change * system.dt
        P, moved = G @ G.T, np.zeros(n, bool)
        for _ in range(_DOUBLINGS):
            F, P, drift = F @ F, P + F @ P @ F.T, drift + F @ drift
            moved |= ~(P.diagonal() <= (_STILL * np.maximum(abs(x), abs(x + drift))) ** 2)
        unmeasured = [
            name
            for name, e, gain in zip(eq.states, formulas, direct, strict=True)
            if noises & names_in([e]) and not (gain and is_affine(e, noises))
        ]
        lively = shaken & ({name for name, flag in zip(eq.states, moved, strict=True) if flag})
        lively |= downstream(eq, unmeasured)
    for _ in eq.states:
        random = lively | noises
        worn = [
            x for x in shaken if any(_wears(eq, x, part, random) for part in bends(eq.dynamics[x], random))
        ]
        lively = lively | downstream(eq, worn)
    return lively


def _joined(sets: Iterable[set[str]]) -> list[set[str]]:
    """The sets, with all that overlap made one."""
    joined: list[set[str]] = []
    for names in sets:
        joined = [other for other in joined if not other & names] + [
            names.union(*(other for other in joined if other & names))
        ]
    return joined


def _group(
    eq: Equations,
    formulas: Mapping[str, sympy.Expr],
    parts: list[tuple[str, sympy.Expr]],
    names: set[str],
    helpers: set[str],
    lively: Collection[str],
) -> Group:
    rough = [part for _, part in parts]
    # Inner conditions come first, since an outer one may change sign on both sides of them.
    relations = [e for part in rough for e in sympy.postorder_traversal(part) if isinstance(e, sympy.Rel)]
    switches = [e.lhs - e.rhs for e in dict.fromkeys(relations) if names_in([e]) & names]
    switching = names_in(switches)
    jumping = names_in(e for part in rough for e in part.atoms(Floor, Quantise, External))
    power = {name: max(degree(e, name) for e in formulas.values()) for name in names - set(eq.states)}
    power |= {name: max(degree(part, name) for part in rough) for name in names & set(eq.states)}
    own_law = {name for name in names - set(eq.states) if power[name] > 1 or name in switching}
    order = [name for name in (*eq.states, *eq.noises) if name in names | helpers]
    order.sort(key=lambda name: (name in own_law, name in own_law and power[name] == 0))

    def last(switch: sympy.Expr) -> str:
        return max(names_in([switch]).intersection(order), key=order.index)

    def wanted(name: str) -> int:
        random = name in own_law or name in lively
        if name in helpers:
            return 3
        if name in jumping and random:
            return DENSE
        if any(name in names_in([switch]) and last(switch) != name for switch in switches):
            return _SMOOTH if random else _MILD
        if name in own_law:
            return _SMOOTH if power[name] else 1
        return int(min(max(power[name] + 1, 2 + (name in switching)), _SMOOTH if random else _MILD))

    def size() -> float:
        pieces = {name: 1 + sum(last(switch) == name for switch in switches) for name in order}
        return math.prod(count * pieces[name] for name, count in nodes.items())

    nodes = {name: wanted(name) for name in order}
    slow = any(e.has(External) for e in formulas.values())
    while size() > (_MOST_CALLBACKS if slow else _MOST_NODES) and len(order) > 1:
        largest = max(nodes, key=nodes.__getitem__)
        spare = min(order, key=lambda name: (name not in helpers, name in own_law, name in lively))
        if nodes[largest] > (_SMOOTH if spare in helpers else _MILD):
            nodes[largest] = min(nodes[largest] * 3 // 4, _SMOOTH)
        else:  # this one is left to its slope
            order.remove(spare)
            del nodes[spare]
            switches = [switch for switch in switches if names_in([switch]).intersection(order)]
    return Group(
        tuple(dict.fromkeys(row for row, _ in parts)),
        tuple(
            Variable(name, nodes[name], name in own_law, tuple(s for s in switches if last(s) == name))
            for name in order
        ),
    )
