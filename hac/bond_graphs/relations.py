"""Analytical redundancy relations (ARRs), and their split into a nominal and an uncertain part.

An ARR ties known signals together and is 0 while the model is right. With each uncertain parameter written
θ(1 + δ), it separates into the nominal residual r and one term w for each source of uncertainty:

    r + Σ w = 0,   so a healthy system keeps   |r| ≤ a = Σ max |w|.

This is the linear fractional transformation (LFT) of Jha et al. (2017), equations 7.8 to 7.13.
"""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import sympy as sp

from hac.bond_graphs.derivation import Assignments, Equations
from hac.bond_graphs.elements import Constant
from hac.errors import InputError
from hac.model.equations import symbol


@dataclass(frozen=True)
class Relation:
    """One ARR.

    `residual` is an expression in the parameters, the known `signals` and the `states`. `signals` maps a
    symbol such as `speed_dot` to ("speed", 1). `states` holds the rate of each store that had to stay in
    integral causality; a monitor integrates these from the known signals.
    """

    name: str
    residual: sp.Expr
    states: Assignments
    signals: dict[sp.Symbol, tuple[str, int]]
    parameters: dict[str, Constant]

    def reach(self, expression: sp.Expr) -> set[sp.Symbol]:
        """Every symbol that `expression` depends on, directly or through the states."""
        return _reach(expression, self.states)

    def in_time(self) -> sp.Expr:
        """The residual as it is printed in books: functions of t, with their derivatives and integrals."""
        t = symbol("t")
        known = {s: sp.Function(name)(t).diff((t, order)) for s, (name, order) in self.signals.items()}
        states = {
            state: sp.Function(str(state))(t) if rate.has(*self.states) else sp.Integral(rate.subs(known), t)
            for state, rate in self.states.items()
        }
        return self.residual.xreplace(known | states)

    @property
    def uncertain(self) -> dict[tuple[str, ...], sp.Expr]:
        """The terms w, keyed by their parameters, in symbols `delta_NAME`.

        A state whose own dynamics are uncertain appears as `STATE_true`.
        """
        parts = {}
        for names, term in self._groups().items():
            moved = {symbol(name): symbol(name) * (1 + symbol(f"delta_{name}")) for name in names}
            true = {state: symbol(f"{state}_true") for state in self.states if self.reach(state) & set(moved)}
            parts[names] = sp.factor(term.xreplace(moved | true) - term)
        return parts

    @property
    def threshold(self) -> sp.Expr:
        """The adaptive threshold a, with each δ at whichever of its bounds is worse."""
        total = sp.S.Zero
        for names, part in self.uncertain.items():
            bounds = {symbol(f"delta_{name}"): self.parameters[name].uncertainty for name in names}
            total += sp.Max(*{abs(part.xreplace(corner)) for corner in corners(bounds)}, evaluate=False)
        return total

    def observation(self, *names: str) -> sp.Expr:
        """What the nominal residual reads when the named parameters have drifted (equation 7.41).

        It is -Aᵀ(φ(θ) - φ(θn)), with θ under its own name and θn as `NAME_n`.
        """
        nominal = {symbol(name): symbol(f"{name}_n") for name in names}
        factors = self.factors(names)
        return sp.Add(*(known * (phi.xreplace(nominal) - phi) for phi, known in factors.items()))

    def factors(self, names: Collection[str]) -> dict[sp.Expr, sp.Expr]:
        """The part of the residual that the named parameters reach, as Σ A·φ(θ): a map from φ to A."""
        for name in names:
            if name not in self.parameters:
                raise InputError(f"{self.name} does not see {name!r}; it sees {', '.join(self.parameters)}")
        chosen = {symbol(name) for name in names}
        found: dict[sp.Expr, sp.Expr] = {}
        for term in terms(self.residual):
            if self.reach(term) & chosen:
                known, phi = sp.factor_terms(term).as_independent(*chosen, as_Add=False)
                if self.reach(known) & chosen or phi.has(*self.signals, *self.states):
                    culprit = min(map(str, self.reach(term) & chosen))
                    raise InputError(
                        f"{self.name} gives no observation equation for {culprit!r}: the term {term} is not "
                        "a known signal times a function of it. A detector nearer to it would help"
                    )
                found[phi] = found.get(phi, sp.S.Zero) + known
        return found

    def _groups(self) -> dict[tuple[str, ...], sp.Expr]:
        groups: dict[tuple[str, ...], sp.Expr] = {}
        for term in terms(self.residual):
            reach = self.reach(term)
            names = tuple(n for n, p in self.parameters.items() if p.uncertainty and symbol(n) in reach)
            if names:
                groups[names] = groups.get(names, sp.S.Zero) + term
        return groups


def relations(equations: Equations, parameters: Mapping[str, Constant]) -> dict[str, Relation]:
    """One relation for each detector, named `r_DETECTOR`."""
    found = {}
    for detector, output in equations.outputs.items():
        residual = sp.Add(*terms(output))
        reach = _reach(residual, equations.rates)
        found[f"r_{detector}"] = Relation(
            f"r_{detector}",
            residual,
            {state: rate for state, rate in equations.rates.items() if state in reach},
            {signal: meaning for signal, meaning in equations.signals.items() if signal in reach},
            {name: constant for name, constant in parameters.items() if symbol(name) in reach},
        )
    return found


def terms(expression: sp.Expr) -> tuple[sp.Expr, ...]:
    """The summands of an expression once its products are multiplied out. Functions are left whole."""
    if expression.is_Add:
        return tuple(term for part in expression.args for term in terms(part))
    if expression.is_Mul:
        return tuple(sp.Mul(*parts) for parts in itertools.product(*map(terms, expression.args)))
    return (expression,)


def corners(bounds: Mapping[sp.Symbol, float]) -> list[dict[sp.Symbol, float]]:
    """The vertices of the box ± bounds."""
    sides = [(-bound, bound) for bound in bounds.values()]
    return [dict(zip(bounds, corner, strict=True)) for corner in itertools.product(*sides)]


def _reach(expression: sp.Expr, rates: Assignments) -> set[sp.Symbol]:
    reach = set(expression.free_symbols)
    while more := {s for state in reach & set(rates) for s in rates[state].free_symbols} - reach:
        reach |= more
    return reach
