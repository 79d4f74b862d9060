"""The Kalman filter on statistically linearised steps and sensors (see `transform`).

    predict   x ← f̄       P ← J S Jᵀ + R + Q h
    correct   as the Kalman filter, with the sensors' ḡ, J and R

That takes each step's e as new. But the square of a slow stress stays high for many steps, and the wear then
spreads much faster. So the filter also carries, for each row i that bends, the third moments Tᵢ = E[δxᵢ δx δxᵀ]
of its error δx. With the row's second derivative Aᵢ, and F the part of J that belongs to the states,

    Pᵢᵢ gains Fᵢᵢ tr(Aᵢ Tᵢ)       Tᵢ ← Fᵢᵢ F Tᵢ Fᵀ + (J S) Aᵢ (J S)ᵀ

and a reading maps Tᵢ by I - K H in place of F. This is exact for the unseen sum of a Gaussian state's squares.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.estimators.base import BROKEN, step_start, substeps
from hac.estimators.gaussian import (
    GaussianFilter,
    added_variance,
    condition,
    gaussian_prior,
    revise_gaussian,
    store_lower,
)
from hac.estimators.quadrature.groups import Groups
from hac.estimators.quadrature.transform import Transform, linearise, new_transform, persistence
from hac.estimators.shape import at_scores
from hac.model.distributions import as_law
from hac.model.equations import Equations
from hac.model.integrate import within_limits
from hac.model.system import System
from hac.native.code import Code
from hac.native.kernel import call, kernel
from hac.native.link import Native


class Integrating(NamedTuple):
    x: Floats
    P: Floats
    T: Floats
    Q: Floats
    constants: Floats
    dt: float
    discrete: bool
    bent: Ints
    """The rows that have a T."""
    step: Transform
    sense: Transform
    confine: int
    correct: int
    J: Floats
    """By the states and the sensors' noises, the slopes of the readings and then of the states."""
    joint: Floats
    scratch: Floats


@kernel(inline=False)
def update(
    f: Integrating, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    count, h = substeps(time, elapsed, f.dt, f.discrete)
    for k in range(count):
        start = step_start(time, count - k, h, f.dt)
        linearise(f.step, f.x, f.P, u, f.constants, start, h, 1.0 if f.discrete else h)
        _predict(f, h)
    read, size = False, 0.0
    for j in range(len(y)):
        read, innovation[j] = read or not math.isnan(y[j]), math.nan
    if read:
        linearise(f.sense, f.x, f.P, u, f.constants, time, h, 1.0)
        _correct(f, y, gate, innovation)
    for i in range(len(f.x)):
        size += f.x[i] + f.P[i, i]
    return 0 if math.isfinite(size) else BROKEN


@kernel(inline=False)
def _predict(f: Integrating, h: float) -> None:
    g, n, JS = f.step, len(f.x), f.scratch[0]
    _sandwich(g.J, g.S, n, f.P, JS, 0.0)
    for i in range(n):
        f.x[i] = g.mean[i]
        f.P[i, i] += f.Q[i] * h
        for j in range(n):
            f.P[i, j] += g.R[i, j]
    for row in range(len(f.bent)):
        i, T, lasting = f.bent[row], f.T[row], 0.0
        for a in range(n):
            for b in range(n):
                lasting += g.bend[i, a, b] * T[a, b]
        f.P[i, i] += max(g.J[i, i] * lasting * persistence(g, i), 0.0)
        _carry(g.J, i, T, f.scratch[1])
        _sandwich(JS, g.bend[i], n, T, f.scratch[1], 1.0)
    call(f.confine, f.x)


@kernel(inline=False)
def _correct(f: Integrating, y: Floats, gate: Floats, innovation: Floats) -> None:
    g, n, m = f.sense, len(f.x), len(y)
    for i in range(m + n):
        for a in range(len(g.S)):
            f.J[i, a] = g.J[i, a] if i < m else 1.0 * (i - m == a)
    _sandwich(f.J, g.S, m + n, f.joint, f.scratch[0], 0.0)
    for i in range(m):
        for j in range(m):
            f.joint[i, j] += g.R[i, j]
    call(f.correct, f.x, f.P, g.mean, f.joint, y, gate, innovation)
    for j in range(m):
        if len(innovation) > m:
            innovation[m + j] = f.joint[j, j]
        if abs(innovation[j]) <= gate[j] and f.joint[j, j] > 1e-300:
            for i in range(j + 1, m + n):
                for a in range(n):
                    f.J[i, a] -= f.joint[i, j] / f.joint[j, j] * f.J[j, a]
    for row in range(len(f.bent)):
        _carry(f.J[m:], f.bent[row], f.T[row], f.scratch[1])


@kernel
def _carry(F: Floats, i: int, T: Floats, scratch: Floats) -> None:
    """Map row i's third moments as F maps the error."""
    _sandwich(F, T, len(T), T, scratch, 0.0)
    for a in range(len(T)):
        for b in range(len(T)):
            T[a, b] *= F[i, i]


@kernel(inline=False)
def _sandwich(J: Floats, S: Floats, rows: int, out: Floats, JS: Floats, keep: float) -> None:
    """out ← keep × out + J S Jᵀ, for that many rows of J. It leaves J S in `JS`, and `out` may be S."""
    for i in range(rows):
        for b in range(len(S)):
            entry = 0.0
            for a in range(len(S)):
                entry += J[i, a] * S[a, b]
            JS[i, b] = entry
    for i in range(rows):
        for j in range(i + 1):
            entry = out[i, j] if keep else 0.0
            for b in range(len(S)):
                entry += JS[i, b] * J[j, b]
            out[i, j] = out[j, i] = entry


@kernel(inline=False)
def revise(f: Integrating, variance: Floats, means: Floats) -> None:
    revise_gaussian(f, variance, means)
    for row in range(len(f.bent)):
        for a in range(len(f.x)):
            for b in range(len(f.x)):
                if not (math.isnan(means[f.bent[row]]) and math.isnan(means[a]) and math.isnan(means[b])):
                    f.T[row, a, b] = 0.0


class QuadratureFilter(GaussianFilter):
    """Given the room, an update stores the variance of each innovation after the innovations themselves."""

    update = staticmethod(update)
    revise = staticmethod(revise)

    def __init__(self, system: System, groups: Groups) -> None:
        eq, n, m = system.equations, len(system.equations.states), len(system.equations.sensors)
        self.system, self._groups = system, (*groups.step, *groups.sensors)
        bent = [
            i
            for i, name in enumerate(eq.states)
            if any(name in group.rows and group.variables[0].name in eq.states for group in groups.step)
        ]
        self.data = Integrating(
            *_prior_within_limits(system),
            T=np.zeros((len(bent), n, n)),
            Q=added_variance(system),
            constants=system.constants(),
            dt=system.dt,
            discrete=eq.discrete,
            bent=np.array(bent, np.int64),
            step=new_transform(system, groups.step, system.method),
            sense=new_transform(system, groups.sensors, None),
            confine=_confining(eq).address,
            correct=_correcting(eq).address,
            J=np.zeros((m + n, n + len(eq.sensor_noises))),
            joint=np.zeros((m + n, m + n)),
            scratch=np.zeros((2, m + n, n + len(eq.noises))),
        )

    @property
    def evaluations(self) -> float:
        nodes = sum(math.prod(x.nodes for x in group.variables) for group in self._groups)
        return 20 * (super().evaluations + nodes)

    @property
    def memory(self) -> Floats:
        return np.asarray(self.data.T).reshape(-1)


def _prior_within_limits(system: System) -> tuple[Floats, Floats]:
    """The prior's moments once it is held within the limits, since later steps cut off no tails."""
    (x, P), states = gaussian_prior(system), system.equations.states
    z = np.linspace(-6, 6, 1201)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    for i, (low, high) in enumerate(zip(*system.limits(states), strict=True)):
        if P[i, i] and system.equations.limit(states[i]) != (None, None):
            free = at_scores(as_law(system.values[states[i]]), z)
            if ((held := free.clip(low, high)) != free).any():
                x[i] = held @ weights
                P[i, i] = (held - x[i]) ** 2 @ weights
    return x, P


@functools.cache
def _confining(eq: Equations) -> Native:
    code = Code()
    x = code.array()
    x.store(within_limits(code, eq, x.load(len(eq.states))))
    return code.compile()


@functools.cache
def _correcting(eq: Equations) -> Native:
    """f(x, P, expected, joint, y, gate, innovation) also leaves in `joint` each reading's column as it was used."""
    code, n, m = Code(), len(eq.states), len(eq.sensors)
    x, P, expected, stored = (code.array() for _ in range(4))
    mean, joint = np.append(expected.load(m), x.load(n)), stored.load((m + n) ** 2).reshape(m + n, m + n)
    condition(code, eq, mean, joint, code.array(True), code.array(True), code.array())
    joint[np.diag_indices(m + n)] = [code.clip(variance, low=0.0) for variance in joint.diagonal()]
    store_lower(stored, joint)
    store_lower(P, joint[m:, m:])
    x.store(within_limits(code, eq, mean[m:]))
    return code.compile()
