"""From a causal bond graph to explicit equations.

Causality gives each effort and flow exactly one equation. Following them in order eliminates the unknowns,
which is what covering the causal paths does by hand.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.solvers.solveset import NonlinearError
from sympy.utilities.iterables import strongly_connected_components

from hac.bond_graphs.causality import Causality, assign
from hac.bond_graphs.elements import DETECTORS, JUNCTIONS, STORES, Bond, Element, Store, X, differentiable
from hac.errors import InputError
from hac.model.equations import symbol

Assignments = dict[sp.Symbol, sp.Expr]


@dataclass(frozen=True)
class Equations:
    """The graph solved for one causality.

    `rates` holds the stores in integral causality. `outputs` holds, by detector, what it measures in a
    simulation, and the expression that should be 0 in a diagnosis. `signals` says which known signal, and
    which derivative of it, each symbol stands for.
    """

    causality: Causality
    rates: Assignments
    outputs: dict[str, sp.Expr]
    signals: dict[sp.Symbol, tuple[str, int]]


def derive(
    elements: Mapping[str, Element],
    bonds: Sequence[Bond],
    stores: Mapping[str, Store],
    inputs: Sequence[str],
    diagnosis: bool,
) -> Equations:
    """Assign causality and solve. A store that would need its own derivative goes back to integrating."""
    integral: list[str] = []
    while True:
        system = _System(elements, stores, assign(elements, bonds, diagnosis, integral), inputs, diagnosis)
        stuck = system.solve()
        if not stuck:
            return system.equations()
        fresh = [name for name in stuck if name not in integral]
        if not fresh or not diagnosis:
            raise InputError(f"{elements[stuck[0]]} depends on its own derivative. Add a resistor beside it")
        integral.append(fresh[0])


class _System:
    def __init__(
        self,
        elements: Mapping[str, Element],
        stores: Mapping[str, Store],
        causality: Causality,
        inputs: Sequence[str],
        diagnosis: bool,
    ) -> None:
        self.elements, self.causality, self.diagnosis = elements, causality, diagnosis
        self.effort = {bond: sp.Dummy("e", real=True) for bond in causality}
        self.flow = {bond: sp.Dummy("f", real=True) for bond in causality}
        self.states = {name: symbol(store.state) for name, store in stores.items()}
        measured = [name for name, element in elements.items() if diagnosis and element.kind in DETECTORS]
        self.signals = {symbol(name): (name, 0) for name in (*inputs, *measured)}
        self.rates: Assignments = {}
        self.outputs: dict[str, sp.Expr] = {}
        self.derivatives: dict[str, sp.Symbol] = {}
        self.values: Assignments = {}
        self.owner: dict[sp.Symbol, Element] = {}
        for element in elements.values():
            for variable, value in self._laws(element):
                self.values[variable], self.owner[variable] = sp.sympify(value), element

    def solve(self) -> list[str]:
        """Eliminate the unknowns. Returns the stores, if any, whose derivatives depend on themselves."""
        self.values = self._eliminate(self.values)
        pending = dict(self.derivatives)
        while pending:
            held = {name: self.values[self.states[name]] for name in pending}
            ready = [name for name in pending if not held[name].has(*pending.values())]
            if not ready:
                return sorted(pending, key=lambda name: not held[name].has(pending[name]))
            found = self._eliminate({pending.pop(name): self._rate(name, held[name]) for name in ready})
            self.values = {variable: value.xreplace(found) for variable, value in self.values.items()} | found
        return []

    def equations(self) -> Equations:
        rates = {state: rate.xreplace(self.values) for state, rate in self.rates.items()}
        outputs = {name: output.xreplace(self.values) for name, output in self.outputs.items()}
        return Equations(self.causality, rates, outputs, self.signals)

    def _laws(self, element: Element) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        """The variables that `element` sets, each with its equation."""
        name, kind = element.name, element.kind
        ports = sorted((bond for bond in self.causality if name in bond), key=lambda bond: bond[0] == name)
        e, f = self.effort[ports[0]], self.flow[ports[0]]
        sets_effort = self.causality[ports[0]] == name
        sets, gets = (e, f) if sets_effort else (f, e)
        if kind in JUNCTIONS:
            yield from self._junction(element, ports)
        elif kind in ("Se", "Sf"):
            yield sets, element.law
        elif kind == "R":
            yield sets, _law(element, forward=sets_effort).xreplace({X: gets})
        elif kind in STORES and sets_effort == (kind == "C"):
            self.rates[self.states[name]] = gets
            yield sets, _law(element, forward=True).xreplace({X: self.states[name]})
        elif kind in STORES:
            self.derivatives[name], self.owner[sets] = sets, element
            yield self.states[name], _law(element, forward=False).xreplace({X: gets})
        elif kind in DETECTORS:
            dualised = sets_effort == (kind == "De")
            yield sets, symbol(name) if dualised else 0
            # A detector draws no power, so what a dualised one has to supply is the residual.
            self.outputs[name] = gets - symbol(name) if self.diagnosis and not dualised else gets
            if not self.diagnosis:
                yield symbol(name), gets
        else:
            # TF: e1 = m e2, f2 = m f1. GY: e1 = m f2, e2 = m f1. Port 1 is the bond that points in.
            m, e2, f2 = element.law, self.effort[ports[1]], self.flow[ports[1]]
            a, b = (e2, f2) if kind == "TF" else (f2, e2)
            yield from ((e, m * a), (b, m * f)) if sets_effort else ((a, e / m), (f, b / m))

    def _junction(self, element: Element, ports: list[Bond]) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        zero = element.kind == "0"
        shared, summed = (self.effort, self.flow) if zero else (self.flow, self.effort)
        (strong,) = (bond for bond in ports if (self.causality[bond] == element.name) != zero)
        sign = {bond: 1 if bond[1] == element.name else -1 for bond in ports}
        others = [bond for bond in ports if bond != strong]
        yield from ((shared[bond], shared[strong]) for bond in others)
        yield summed[strong], -sign[strong] * sum(sign[bond] * summed[bond] for bond in others)

    def _rate(self, store: str, expression: sp.Expr) -> sp.Expr:
        """The time derivative of an expression, by the chain rule."""
        rates = {state: rate.xreplace(self.values) for state, rate in self.rates.items()}
        for signal in sorted(expression.free_symbols & set(self.signals), key=str):
            name, order = self.signals[signal]
            if not self.diagnosis:
                raise InputError(
                    f"{self.elements[store]} is driven directly by the input {name!r}, so a simulation "
                    "would need that input's derivative. Add a resistor between them"
                )
            rates[signal] = symbol(f"{name}_{'d' * (order + 1)}ot")
            self.signals[rates[signal]] = (name, order + 1)
        total = sp.Add(
            *(differentiable(expression).diff(variable) * rate for variable, rate in rates.items())
        )
        return total.replace(sp.DiracDelta, lambda *_: sp.S.Zero)

    def _eliminate(self, equations: Assignments) -> Assignments:
        """Substitute the equations into each other, solving any algebraic loops."""
        edges = [(a, b) for a, value in equations.items() for b in equations if b in value.free_symbols]
        solved: Assignments = {}
        for loop in strongly_connected_components((list(equations), edges)):
            values = {variable: equations[variable].xreplace(solved) for variable in loop}
            solved |= self._loop(values) if any(value.has(*loop) for value in values.values()) else values
        return solved

    def _loop(self, values: Assignments) -> Assignments:
        try:
            solutions = list(sp.linsolve([a - value for a, value in values.items()], list(values)))
        except NonlinearError:
            solutions = []
        if len(solutions) != 1 or solutions[0].has(*values):
            members = ", ".join(dict.fromkeys(str(self.owner[variable]) for variable in values))
            raise InputError(
                f"the algebraic loop through {members} is nonlinear or singular. Break it with a small C or I"
            )
        return {
            variable: sp.factor_terms(value) for variable, value in zip(values, solutions[0], strict=True)
        }


def _law(element: Element, forward: bool) -> sp.Expr:
    law = element.law if forward else element.inverse
    if law is None:
        wanted = {"R": ("flow", "effort"), "C": ("displacement", "effort"), "I": ("momentum", "flow")}
        raise InputError(
            f"causality needs the law of {element} the other way round. "
            f"Give it {wanted[element.kind][forward]}=... as well"
        )
    return law
