"""The extended Kalman filter.

    predict   x ← f(x, u, w̄)       P ← F P Fᵀ + G W Gᵀ + Q h
    correct   S = H P Hᵀ + M V Mᵀ   x ← x + P Hᵀ S⁻¹ (y - h(x, u, v̄))   P ← P - P Hᵀ S⁻¹ H P

F, G, H and M are the derivatives of the step and the sensors by the state and the noises, whose variances
are W and V. Both halves are generated for the model, so that its zeros and P's symmetry cost nothing.

Where a slope would lose the noise or a prior's tails, `kalman_filter` gives the filter another form.
"""

import functools
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.estimators.base import BROKEN, Estimator, Filter, step_start, substeps
from hac.estimators.gaussian import (
    GaussianFilter,
    added_variance,
    condition,
    declare_arguments,
    gaussian_prior,
    load_symmetric,
    noise_variances,
    store_lower,
)
from hac.estimators.kalman import kalman_filter
from hac.model.equations import Equations
from hac.model.integrate import step, within_limits
from hac.model.system import System
from hac.native.code import Array, Code, Number, Values, vector
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.lower import Scope

_FEW_STATES = 6  # up to here the covariance fits in registers


class EKF(Estimator):
    """The extended Kalman filter, with Jacobians derived from the model."""

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        return kalman_filter(system, self, functools.partial(ExtendedFilter, system), every_bend=False)


class Extended(NamedTuple):
    x: Floats
    P: Floats
    Q: Floats
    constants: Floats
    dt: float
    discrete: bool
    predict: int
    correct: int
    both: int
    """The two halves in one function, or 0."""


@kernel
def update(
    f: Extended, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    if elapsed == f.dt and f.both:
        start = step_start(time, 1, elapsed, f.dt)
        return (
            BROKEN
            if call(f.both, f.x, f.P, u, f.constants, time, y, gate, innovation, start, f.Q, elapsed)
            else 0
        )
    count, h = substeps(time, elapsed, f.dt, f.discrete)
    for k in range(count):
        call(f.predict, f.x, f.P, u, f.constants, step_start(time, count - k, h, f.dt), f.Q, h)
    return BROKEN if call(f.correct, f.x, f.P, u, f.constants, time, y, gate, innovation) else 0


class ExtendedFilter(GaussianFilter):
    """With `variances`, an update stores the variance of each innovation after the innovations themselves."""

    update = staticmethod(update)

    def __init__(self, system: System, variances: bool = False) -> None:
        eq = system.equations
        self.system = system
        x, P = gaussian_prior(system)
        both = correcting(eq, variances, system.method).address if len(x) <= _FEW_STATES else 0
        functions = predicting(eq, system.method).address, correcting(eq, variances).address, both
        self.data = Extended(
            x, P, added_variance(system), system.constants(), system.dt, eq.discrete, *functions
        )


@functools.cache
def predicting(eq: Equations, method: str) -> Native:
    code = Code()
    x, stored, scope = declare_arguments(code, eq)
    mean, P = _predicted(
        eq, method, scope, load_symmetric(stored, len(eq.states)), code.array(True), code.number(True)
    )
    store_lower(stored, P)
    x.store(mean)
    return code.compile()


@functools.cache
def correcting(eq: Equations, variances: bool = False, method: str | None = None) -> Native:
    """The correction. It returns 1 if the estimate is no longer finite.

    With a `method` it predicts one step first, from three more arguments: that step's time, Q and h. The
    covariance then stays in registers between the halves.
    """
    code, n, m = Code(), len(eq.states), len(eq.sensors)
    x, stored, scope = declare_arguments(code, eq)
    y, gate, innovation = code.array(True), code.array(True), code.array()
    sensors, P = tuple(eq.unwrapped_sensors.values()), load_symmetric(stored, n)
    if method is not None:
        mean, P = _predicted(
            eq, method, scope.bind(["time"], [code.number(True)]), P, code.array(True), code.number(True)
        )
        scope, P = scope.bind(eq.states, mean), np.where(np.tri(n, dtype=bool), P, P.T)
    H, M = scope.jacobian(sensors, eq.states), scope.jacobian(sensors, eq.sensor_noises)
    PH = code.product(P, H.T)
    S = code.product(H, PH) + code.product(M * noise_variances(scope, eq.sensor_noises), M.T)
    mean = vector([*scope.all(sensors), *(scope.values[name] for name in eq.states)])
    joint = np.block([[S, PH.T], [PH, P]])
    condition(code, eq, mean, joint, y, gate, innovation)
    if variances:
        innovation.store(joint.diagonal()[:m], m)
    P = joint[m:, m:]
    P[np.diag_indices(n)] = [code.clip(variance, low=0.0) for variance in P.diagonal()]
    store_lower(stored, P)
    x.store(within_limits(code, eq, mean[m:]))
    return code.compile(code.select(code.finite(*mean[m:], *P.diagonal()), 0.0, 1.0))


def _predicted(
    eq: Equations, method: str, scope: Scope, P: Values, Q: Array, h: Number
) -> tuple[Values, Values]:
    code, n = scope.code, len(eq.states)
    # The mean moves without the noise, and so without the correction for holding it.
    scope = scope.bind([f"ito.{name}" for name in eq.noises], [0.0] * len(eq.noises))
    mean, jacobian = step(scope, eq, method, h, by=(*eq.states, *eq.process_noises))
    F, G = jacobian[:, :n], jacobian[:, n:]
    W = noise_variances(scope, eq.process_noises) * (1.0 if eq.discrete else 1.0 / h)
    spread = code.product(G * W, G.T) + np.diag(Q.load(n) * h)
    return mean, code.product(code.product(F, P), F.T) + spread
