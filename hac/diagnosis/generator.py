"""The generated function that turns one sample of the known signals into residuals and thresholds.

Every quantity goes through the same low-pass filter F. Since F is linear, F[r] + Σ F[w] = 0 still holds,
so the threshold Σ max |F[w]| is exact for the filtered residual, transients included. Each w is found by
evaluating its terms again at the corners of its parameters' box.

Sensor noise is allowed for in two ways. In linear terms it passes through known gains, which `residuals`
measures. In a nonlinear term it is one more side of the box. That is also what widens the threshold when a
speed is too near 0 for the sign of Coulomb friction to be known.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from hac.bond_graphs.elements import differentiable
from hac.bond_graphs.graph import BondGraph
from hac.bond_graphs.relations import Relation, corners, terms
from hac.errors import InputError
from hac.model.equations import symbol
from hac.native.code import Code, Number, Values
from hac.native.functions import Where
from hac.native.link import Native
from hac.native.lower import Scope

RESIDUAL, BOUND, LINEAR, DOUBT, MURK = range(5)
"""What is put out for each relation: F[r]; the LFT threshold; the linear terms' share of F[r]; the standard
deviation of the nonlinear terms' noise; and the relative error of the observation equation's factors."""
OUTPUTS = 5

TOO_MURKY = 0.25
"""The relative error of its factors at which an observation equation is of no use, as in a stall."""

POLES = 3
"""First-order stages in F: enough to damp the noise of a second derivative."""

_MOST_SIDES = 10
_JUMPS = (sp.sign, sp.Heaviside, sp.Piecewise, Where)


@dataclass(frozen=True)
class Generator:
    """`step(known, previous, constants, memory, out, h)`, and the layout of its arguments.

    `out` has OUTPUTS entries a relation, then the filtered `factors`. The constants are the graph's
    parameters, how far noise may move each of the `signals`, the filter's gain and the number of sigmas.
    """

    relations: tuple[Relation, ...]
    signals: dict[sp.Symbol, tuple[str, int]]
    factors: tuple[tuple[int, sp.Expr], ...]
    """For each factor A of the observation equations, the position of its relation and its φ."""
    memory: tuple[float, ...]
    step: Native


def generator(graph: BondGraph, drifting: tuple[str, ...]) -> Generator:
    """The generator for a graph, with observation equations for the `drifting` parameters."""
    return _generator(graph, drifting, len(graph.elements), len(graph.bonds), len(graph.parameters))


@functools.lru_cache(maxsize=32)
def _generator(graph: BondGraph, drifting: tuple[str, ...], *size: int) -> Generator:
    relations = tuple(graph.relations().values())
    signals = {signal: meaning for relation in relations for signal, meaning in relation.signals.items()}
    builder, outputs = _Builder(graph, signals), []
    factors: dict[tuple[int, sp.Expr], Any] = {}
    for position, relation in enumerate(relations):
        seen = relation.factors([name for name in drifting if name in relation.parameters])
        row, filtered = builder.outputs(relation, list(seen.values()))
        outputs += row
        factors |= {(position, phi): value for phi, value in zip(seen, filtered, strict=True)}
    builder.out.store([*outputs, *factors.values()])
    return Generator(relations, signals, tuple(factors), tuple(builder.start), builder.code.compile())


class _Builder:
    def __init__(self, graph: BondGraph, signals: Mapping[sp.Symbol, tuple[str, int]]) -> None:
        self.code = code = Code()
        known, previous, constants, self.memory, self.out = (code.array() for _ in range(5))
        self.h, count = code.number(), len(graph.parameters)
        scope = Scope(code).bind(list(graph.parameters), constants.load(count))
        self.now, self.before = (
            scope.bind(list(map(str, signals)), a.load(len(signals))) for a in (known, previous)
        )
        noise = zip(signals, constants.load(len(signals), count), strict=True)
        self.noise = {signal: size for signal, size in noise if signals[signal][0] in graph.sensors}
        self.gain, self.sigmas = constants.load(2, count + len(signals))
        self.initial = {symbol(store.state): store.initial for store in graph.stores.values()}
        self.start: list[float] = []

    def outputs(self, relation: Relation, factors: list[sp.Expr]) -> tuple[list[Any], list[Any]]:
        nominal = self._scope(relation, list(relation.states), {})
        groups: dict[tuple[tuple[sp.Symbol, ...], ...], sp.Expr] = {}
        residual = bound = linear = doubt = murk = 0.0
        for term in terms(relation.residual):
            first, second, value = self._filter(nominal(term))
            # Central differences err by a sixth of a term's second difference, and the trapezoid by less.
            curvature = (
                (first - 2 * second + value) * self.gain * self.gain / ((1 - self.gain) * (1 - self.gain))
            )
            residual, bound = residual + value, bound + abs(curvature) / 3 + 1e-9 * abs(value)
            linear += value if _is_linear(term, relation) else 0.0
            sides = (self._uncertain(term, relation), self._noisy(term, relation))
            groups[sides] = groups.get(sides, sp.S.Zero) + term

        def worst(expression: sp.Expr, sides: tuple[sp.Symbol, ...]) -> Any:
            return self._worst(relation, nominal, expression, sides)

        def spread(expression: sp.Expr) -> Any:
            """Noise at a jump is no rare event, so there the whole bound counts as one deviation."""
            size = worst(expression, self._noisy(expression, relation))
            return size if expression.has(*_JUMPS) else size / self.sigmas

        for (uncertain, noisy), expression in groups.items():
            bound += worst(expression, uncertain + noisy)
            doubt += spread(expression)
        filtered = [self._filter(nominal(factor))[-1] for factor in factors]
        for factor, value in zip(factors, filtered, strict=True):
            error = spread(factor)
            murk += error / (abs(value) + 1e-6 * error + 1e-300)
        return [residual, bound, linear, doubt, murk], filtered

    def _uncertain(self, term: sp.Expr, relation: Relation) -> tuple[sp.Symbol, ...]:
        names = [symbol(name) for name, constant in relation.parameters.items() if constant.uncertainty]
        return tuple(name for name in names if name in relation.reach(term))

    def _noisy(self, expression: sp.Expr, relation: Relation) -> tuple[sp.Symbol, ...]:
        """The measured signals that enter other than linearly."""
        curved = [relation.reach(term) for term in terms(expression) if not _is_linear(term, relation)]
        return tuple(signal for signal in self.noise if any(signal in reach for reach in curved))

    def _worst(
        self, relation: Relation, nominal: Scope, expression: sp.Expr, sides: tuple[sp.Symbol, ...]
    ) -> Any:
        """The largest filtered change of an expression over the corners of a box."""
        if len(sides) > _MOST_SIDES:
            raise InputError(
                f"a term of {relation.name} depends on {len(sides)} uncertain quantities at once, and "
                f"{_MOST_SIDES} is the most. A detector on the unmeasured part would split it"
            )
        sizes = {
            s: self.noise[s] if s in self.noise else self.now(s) * relation.parameters[s.name].uncertainty
            for s in sides
        }
        states = [
            s for s in relation.states if s in relation.reach(expression) and relation.reach(s) & set(sides)
        ]
        largest = 0.0
        for corner in corners(sizes) if sides else ():
            change = self._scope(relation, states, corner, nominal)(expression) - nominal(expression)
            # A corner may lie outside a law's domain, as under a root near 0.
            change = self.code.select(self.code.finite(change), change, 0.0)
            largest = self.code.clip(abs(self._filter(change)[-1]), low=largest)
        return largest

    def _scope(
        self,
        relation: Relation,
        states: list[sp.Symbol],
        shifts: Mapping[sp.Symbol, Any],
        nominal: Scope | None = None,
    ) -> Scope:
        """The present values with some shifted, and with copies of their own of some states."""
        old, store = self._remember([self.initial[state] for state in states])
        names, rates = list(map(str, states)), [differentiable(relation.states[state]) for state in states]
        others = [str(state) for state in relation.states if state not in states]

        def shifted(scope: Scope, suffix: str) -> Scope:
            scope = scope.bind(list(map(str, shifts)), [scope(s) + shift for s, shift in shifts.items()])
            scope = scope.bind(others, [nominal.values[name + suffix] for name in others] if nominal else [])
            return scope.bind(names, old)

        now, before = shifted(self.now, ""), shifted(self.before, ".old")
        # The linearly implicit trapezoid rule, which is stable however fast a state is.
        matrix = np.eye(len(states)) - now.jacobian(rates, names) * (self.h / 2)
        new = old + _solve(matrix, (now.all(rates) + before.all(rates)) * (self.h / 2))
        store(new)
        return now.bind(names, new).bind([f"{name}.old" for name in names], old)

    def _filter(self, value: Number) -> list[Any]:
        """The stages of F, the last of which is its output."""
        stages, store = self._remember([0.0] * POLES)
        value += 1e-100  # or a stage that decays to 0 would end among the slow subnormal numbers
        for i in range(POLES):
            stages[i] = value = stages[i] + self.gain * (value - stages[i])
        store(stages)
        return list(stages)

    def _remember(self, initial: list[float]) -> tuple[Any, Callable[[Any], None]]:
        """Values that last from one call to the next, and the function that stores their successors."""
        at = len(self.start)
        self.start += initial
        return self.memory.load(len(initial), at), functools.partial(self.memory.store, start=at)


def _is_linear(term: sp.Expr, relation: Relation) -> bool:
    """Whether a term is a constant times one signal, or times a state with linear dynamics."""
    behind = [
        part
        for state in relation.reach(term) & set(relation.states)
        for part in terms(relation.states[state])
    ]
    moving = (*relation.signals, *relation.states)
    return all(part.as_independent(*moving, as_Add=False)[1].is_Atom for part in (term, *behind))


def _solve(matrix: Values, right: Values) -> Values:
    """Gauss-Jordan elimination. The matrix of a passive system needs no pivoting."""
    for i in range(len(right)):
        for j in range(len(right)):
            if j != i:
                ratio = matrix[j, i] / matrix[i, i]
                matrix[j], right[j] = matrix[j] - matrix[i] * ratio, right[j] - right[i] * ratio
    return right / matrix.diagonal()
