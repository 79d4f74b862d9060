"""The conditions under which the Daum filter is exact (Daum 1986; Daigle, Saha and Goebel 2012, 1 to 5).

The model is dx = f dt + G dv, read by linear sensors, with Gaussian noises and a G that is free of x. With
Q = G Gᵀ and r = ∇ ln ψ, there must be a ψ(x, t) and an s between 0 and 1 such that

    Fokker-Planck   ∂ψ/∂t = -∇ψ·f - ψ div f + ½ tr(Q ∇²ψ)
    quadratic       div f + (s/2) rᵀ Q r  is at most quadratic in x
    linear          f - s Q r             is at most linear in x

A factor of ψ that depends on time alone cancels from the posterior, so the first need hold only up to one.
"""

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import sympy

from hac.errors import InputError
from hac.estimators.structure import is_affine
from hac.model.distributions import Normal
from hac.model.equations import Equations, names_in, substitute, symbol
from hac.model.system import System
from hac.native.functions import External, Floor, Quantise, Where, maximum

_LONGEST = 400  # operations in a formula that is still worth simplifying: the time for that has no bound


@dataclass(frozen=True)
class Split:
    """A model of Daum's class, as its Gaussian factor sees it."""

    linear: Equations
    """The model with the drift f - s Q r."""
    decay: Any
    """The rate at which the factor decays at x: (1 - s) times the quadratic."""
    log_tilt: Any
    """s ln ψ."""
    tilted: tuple[str, ...]
    """The states on which ψ depends."""


def split(system: System, psi: sympy.Expr, s: float) -> Split:
    """Prove the conditions at the model's present values, or raise an error with each that fails."""
    eq = system.equations
    if strays := names_in([psi]) - {*eq.states, *eq.parameters, "time"}:
        raise InputError(f"psi may use the states, the parameters and the time, but not {min(strays)!r}")
    tilted = tuple(name for name in eq.states if name in names_in([psi]))
    _refuse(system, _structure(system, tilted))
    if not tilted:
        return Split(eq, sympy.S.Zero, sympy.S.Zero, ())

    values = dict(zip(eq.constants, map(_exact, system.constants()), strict=True))
    rates = substitute({**eq.dynamics, "": psi}, values)
    rates = {name: e.xreplace({f: _exact(f) for f in e.atoms(sympy.Float)}) for name, e in rates.items()}
    psi, x, w = rates.pop(""), [symbol(n) for n in eq.states], [symbol(n) for n in eq.process_noises]
    means = {noise: values[f"mean.{noise}"] for noise in w}
    f = sympy.Matrix(list(rates.values())).xreplace(means)
    G = sympy.Matrix(len(x), len(w), [rate.diff(noise) for rate in rates.values() for noise in w])
    Q = sympy.diag(*(_exact(system.process_variance[name]) for name in eq.states))
    for k, noise in enumerate(w):
        Q += G[:, k] * values[f"variance.{noise}"] * G[:, k].T

    r, divergence, power = sympy.Matrix([psi.diff(v) / psi for v in x]), f.jacobian(x).trace(), _exact(s)
    curvature = (Q * sympy.hessian(psi, x)).trace()
    residual = (psi.diff(symbol("time")) - curvature / 2) / psi + r.dot(f) + divergence
    problems: list[str] = []
    _polynomial(residual, x, 0, "the Fokker-Planck equation fails: its residual over ψ", problems)
    what = "the quadratic condition fails: div f + (s/2) rᵀQr"
    quadratic = _polynomial(divergence + power / 2 * r.dot(Q * r), x, 2, what, problems)
    drifts = [
        _polynomial(e, x, 1, f"the linear condition fails: the entry of f - sQr for {name}", problems)
        for name, e in zip(eq.states, f - power * Q * r, strict=True)
    ]
    _refuse(system, problems)
    dynamics = {
        name: drift + sum(G[i, k] * (noise - means[noise]) for k, noise in enumerate(w))
        for i, (name, drift) in enumerate(zip(eq.states, drifts, strict=True))
    }
    return Split(replace(eq, dynamics=dynamics), (1 - power) * quadratic, power * _logarithm(psi), tilted)


def _structure(system: System, tilted: tuple[str, ...]) -> list[str]:
    """What can be seen to be wrong without any algebra."""
    eq, variables = system.equations, (*system.equations.states, *system.equations.noises)
    problems = [
        f"the sensor {n} is not linear"
        for n, e in eq.unwrapped_sensors.items()
        if not is_affine(e, variables)
    ]
    for name in (*eq.process_noises, *eq.sensor_noises):
        if not isinstance(system.noises[name], Normal):
            problems.append(f"the noise {name} is not Gaussian")
    for name in eq.process_noises:
        if names_in(e.diff(symbol(name)) for e in eq.dynamics.values()) & set(variables):
            problems.append(f"the noise {name} is not additive")
    if tilted and eq.discrete:
        problems.append("psi needs continuous time, but the model is written with step()")
    if tilted:
        problems += [f"the state {n} has limits" for n in eq.states if eq.limit(n) != (None, None)]
        problems += [f"the state {n} wraps" for n in eq.states if n in eq.wraps]
    elif curved := [name for name, e in eq.dynamics.items() if not is_affine(e, eq.states)]:
        problems.append(
            f"with ψ = 1 the linear condition fails for {curved[0]} (a model gives ψ as psi(self))"
        )
    return problems


def _refuse(system: System, problems: list[str]) -> None:
    if problems:
        raise InputError(
            f"{system.name} is outside the Daum filter's class: {'; '.join(problems)}. The kinds "
            '"ekf", "ukf" and "pf" have no such conditions.'
        )


def _exact(value: float) -> sympy.Expr:
    """The fraction, or root of one, that a float stands for. With floats, terms would fail to cancel."""
    value = float(value)
    for power in (1, 2):
        near = Fraction(abs(value) ** power).limit_denominator(10_000)
        if math.isclose(near, abs(value) ** power, rel_tol=1e-13):
            return sympy.sign(value) * sympy.root(sympy.Rational(near), power)
    return sympy.Rational(f"{value:.15g}")


def _polynomial(
    formula: sympy.Expr, x: list[sympy.Symbol], degree: int, what: str, problems: list[str]
) -> sympy.Expr:
    """The formula as a polynomial in x of at most this degree. If it is none, that is noted as a problem."""
    if any(part.has(*x) for part in formula.atoms(Where, Floor, Quantise, External)):
        problems.append(f"{what} is not smooth")
        return formula
    ways = [sympy.expand, lambda e: sympy.cancel(sympy.expand(e.rewrite(sympy.exp))), sympy.simplify]
    for simplify in ways[: None if sympy.count_ops(formula) <= _LONGEST else 1]:
        simple = simplify(formula)
        if simple.is_polynomial(*x) and not simple.has(sympy.I) and sympy.total_degree(simple, *x) <= degree:
            return simple
    shown = f", {simple}," if len(str(simple)) < 80 else ""
    problems.append(f"{what}{shown} is not {('constant', 'linear', 'quadratic')[degree]} in the states")
    return formula


def _logarithm(e: sympy.Expr) -> sympy.Expr:
    """ln |e|, in a form that does not overflow where e itself would."""
    if isinstance(e, sympy.exp):
        return e.args[0]
    if e.is_Mul:
        return sympy.Add(*map(_logarithm, e.args))
    if e.is_Pow:
        return e.exp * _logarithm(e.base)
    if isinstance(e, sympy.cosh):
        return _logarithm(sympy.expand(e.rewrite(sympy.exp)))
    if e.is_Add and all(term.is_positive for term in e.args):
        total, *others = map(_logarithm, e.args)
        for term in others:
            top = maximum(total, term)
            total = top + sympy.log(sympy.exp(total - top) + sympy.exp(term - top))
        return total
    return sympy.log(abs(e))
