"""The extended Kalman filter.

    predict   x ← f(x, u, w̄)       P ← F P Fᵀ + G W Gᵀ + Q h
    correct   S = H P Hᵀ + M V Mᵀ   x ← x + P Hᵀ S⁻¹ (y - h(x, u, v̄))   P ← P - P Hᵀ S⁻¹ H P

F, G, H and M are the derivatives of the step and the sensors by the state and the noises, whose variances
are W and V. Both halves are generated for the model, so that its zeros and P's symmetry cost nothing.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hac.estimators.base import BROKEN, Estimator, Filter, substeps
from hac.estimators.gaussian import GaussianFilter, added_variance, prior_moments
from hac.model.equations import Equations
from hac.model.integrate import bind, step, within_limits
from hac.model.system import System
from hac.native.code import Array, Code, vector
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.lower import Scope


class EKF(Estimator):
    """The extended Kalman filter, with Jacobians derived from the model."""

    def _start(self, system: System, rng: np.random.Generator) -> Filter:
        return ExtendedFilter(system)


class Extended(NamedTuple):
    x: Any
    P: Any
    Q: Any
    constants: Any
    dt: float
    discrete: bool
    predict: int
    correct: int


@kernel
def update(f: Any, u: Any, y: Any, time: float, elapsed: float, gate: Any, innovation: Any) -> int:
    count, h = substeps(time, elapsed, f.dt, f.discrete)
    for k in range(count):
        call(f.predict, f.x, f.P, u, f.constants, time - (count - k) * h, f.Q, h)
    return BROKEN if call(f.correct, f.x, f.P, u, f.constants, time, y, gate, innovation) else 0


class ExtendedFilter(GaussianFilter):
    update = staticmethod(update)

    def __init__(self, system: System) -> None:
        eq = system.equations
        self.system = system
        x, P = prior_moments(system)
        functions = _predict(eq, system.method).address, _correct(eq).address
        self.data = Extended(
            x, P, added_variance(system), system.constants(), system.dt, eq.discrete, *functions
        )


@functools.cache
def _predict(eq: Equations, method: str) -> Native:
    code, n = Code(), len(eq.states)
    x, P, scope = _arguments(code, eq)
    Q, h = code.array(True), code.number(True)
    mean, jacobian = step(scope, eq, method, h, by=(*eq.states, *eq.process_noises))
    F, G = jacobian[:, :n], jacobian[:, n:]
    W = _variances(scope, eq.process_noises) * (1.0 if eq.discrete else 1.0 / h)
    spread = code.product(G * W, G.T) + np.diag(Q.load(n) * h)
    _store(P, code.product(code.product(F, _load(P, n)), F.T) + spread)
    x.store(mean)
    return code.compile()


@functools.cache
def _correct(eq: Equations) -> Native:
    """Condition the joint Gaussian of readings and state on one reading after another.

    That equals the correction with S⁻¹, and lets a missing or wild reading drop out alone. The function
    returns 1 if the estimate is no longer finite.
    """
    code, n, m = Code(), len(eq.states), len(eq.sensors)
    x, stored, scope = _arguments(code, eq)
    y, gate, innovation = code.array(True), code.array(True), code.array()
    sensors, P = tuple(eq.sensors.values()), _load(stored, n)
    H, M = scope.jacobian(sensors, eq.states), scope.jacobian(sensors, eq.sensor_noises)
    PH = code.product(P, H.T)
    S = code.product(H, PH) + code.product(M * _variances(scope, eq.sensor_noises), M.T)
    mean = vector([*scope.all(sensors), *(scope.values[name] for name in eq.states)])
    joint = np.block([[S, PH.T], [PH, P]])
    for j in range(m):
        error, variance, column = y[j] - mean[j], joint[j, j], joint[j + 1 :, j].copy()
        precision = 1.0 / code.clip(variance, low=1e-300)
        normalised = code.select(variance > 0.0, error * code.function("sqrt", precision), math.nan)
        innovation[j] = normalised
        used = (error * error <= gate[j] * gate[j] * variance) & (variance > 0.0)
        gain = column * code.select(used, precision, 0.0)
        mean[j + 1 :] += gain * code.select(used, error, 0.0)
        for i in range(len(column)):
            joint[j + 1 + i, j + 1 : j + 2 + i] -= column[: i + 1] * gain[i]
    P = joint[m:, m:]
    P[np.diag_indices(n)] = [code.clip(variance, low=0.0) for variance in P.diagonal()]
    _store(stored, P)
    x.store(within_limits(code, eq, mean[m:]))
    return code.compile(code.select(code.finite(*mean[m:], *P.diagonal()), 0.0, 1.0))


def _arguments(code: Code, eq: Equations) -> tuple[Array, Array, Scope]:
    """Declare x, P, u, the constants and the time, and bind them with each noise at its mean."""
    x, P, u = code.array(), code.array(), code.array(True)
    scope = bind(code, eq, code.array(True), code.number(True))
    scope = scope.bind(eq.states, x.load(len(eq.states))).bind(eq.inputs, u.load(len(eq.inputs)))
    return x, P, scope.bind(eq.noises, [scope.values[f"mean.{name}"] for name in eq.noises])


def _variances(scope: Scope, noises: Sequence[str]) -> Any:
    return vector(scope.values[f"variance.{name}"] for name in noises)


def _load(stored: Array, n: int) -> Any:
    P = np.zeros((n, n), object)
    for j, i in itertools.combinations_with_replacement(range(n), 2):
        P[i, j] = P[j, i] = stored[i * n + j]
    return P


def _store(stored: Array, P: Any) -> None:
    for j, i in itertools.combinations_with_replacement(range(len(P)), 2):
        stored[i * len(P) + j] = P[i, j]
