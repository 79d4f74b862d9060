"""The value of a drifting parameter that would explain the residuals: equation 7.35 of Jha et al. (2017)."""

import functools
import math
from typing import Any

import sympy as sp

from hac.bond_graphs.graph import BondGraph
from hac.diagnosis.generator import MURK, OUTPUTS, TOO_MURKY
from hac.model.equations import symbol
from hac.native.code import Code, total
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.lower import Scope


@kernel(inline=False)
def implied(bank: Any, nominal: float) -> tuple[float, float]:
    """The value of the first drifting parameter that explains the residuals, and the residual per unit of it.

    It solves the observation equation by least squares, and is NaN if it has no clear answer.
    """
    value = nominal
    for _ in range(100):
        change = call(bank.newton, bank.residual, bank.out, bank.constants, value, 0.0)
        value += change
        if not abs(change) > 1e-10 * (abs(value) + abs(nominal)):
            return value, call(bank.newton, bank.residual, bank.out, bank.constants, value, 1.0)
    return math.nan, math.nan


@functools.lru_cache(maxsize=32)
def newton(graph: BondGraph, drifting: tuple[str, ...], factors: tuple[tuple[int, sp.Expr], ...]) -> Native:
    """f(residuals, out, constants, θ, which): a Gauss-Newton step for θ, or if `which` is 1 the slope."""
    code, theta = Code(), symbol(drifting[0])
    residuals, out, constants, value, which = (
        code.array(),
        code.array(),
        code.array(),
        code.number(),
        code.number(),
    )
    nominal = Scope(code).bind(list(graph.parameters), constants.load(len(graph.parameters)))
    trial = nominal.bind([theta.name], [value])
    errors: dict[int, Any] = {}
    slopes: dict[int, Any] = {}
    for k, (i, phi) in enumerate(factors):
        if phi.has(theta):
            factor = out[OUTPUTS * len(graph.sensors) + k]
            clear = code.select(out[OUTPUTS * i + MURK] < TOO_MURKY, residuals[i], math.nan)
            errors[i] = errors.get(i, clear) - factor * (nominal(phi) - trial(phi))
            slopes[i] = slopes.get(i, 0.0) - factor * trial(phi.diff(theta))
    square = total(slope * slope for slope in slopes.values())
    change = total(slopes[i] * errors[i] for i in slopes) / square
    if any(phi.diff(theta, 2) != 0 for _, phi in factors):
        change = code.clip(change, -abs(value) / 2, abs(value) / 2)
    return code.compile(code.select(which > 0.5, code.function("sqrt", square), change))
