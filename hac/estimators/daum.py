"""The Daum filter (Daum 1986), which is exact for the models of `daum_class`.

The posterior is ψ(x, t)^s times a Gaussian factor N(m, V). Equation 6 of Daigle, Saha and Goebel (2012) omits
the exponent. With the drift D x + E and the quadratic xᵀ A x + bᵀ x of the conditions,

    dm/dt = D m + E - (1 - s) V (2 A m + b)
    dV/dt = D V + V Dᵀ + Q - 2 (1 - s) V A V

and a reading corrects m and V as in the Kalman filter. Each step is that filter's step for D x + E, between
two exact half steps of the terms in A and b (Strang 1968). The mean and the covariance of the posterior
itself come from Gauss-Hermite quadrature over the states on which ψ depends.
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy

from hac.aliases import Floats
from hac.errors import InputError, from_users_code
from hac.estimators import ekf
from hac.estimators.base import BROKEN, Estimator, Filter, step_start, substeps
from hac.estimators.daum_class import Split, split
from hac.estimators.gaussian import (
    GaussianFilter,
    added_variance,
    cholesky,
    declare_arguments,
    gaussian_prior,
    latin_normals,
    load_symmetric,
    square_root,
    store_lower,
)
from hac.model.distributions import Distribution
from hac.model.equations import symbol
from hac.model.integrate import solver
from hac.model.quantities import to_expression
from hac.model.system import System
from hac.model.trace import symbolic_instance
from hac.native.code import LANES, Code, aligned_zeros, total
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.settings import Probability

_NODES = (64, 64, 40, 24)  # along each axis, by the number of states on which ψ depends
_CELLS = (1, 8192, 256, 64)  # likewise, for the grid from which samples are drawn
_TIME, _EDGE = range(2)


class Daum(Estimator):
    """The Daum filter. The model gives ψ as a method `psi(self)`; a linear model needs none.

    Attributes
    ----------
    s
        The exponent of ψ in the posterior.
    """

    s: Probability = 0.5

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        estimate = DaumFilter(system, self.s)
        if self.variance_control:
            eq = system.equations
            tuned = self.variance_control.states or tuple(filter(eq.is_constant, eq.states))
            if both := set(tuned) & set(estimate.tilted):
                raise InputError(
                    f"psi holds for one variance of {min(both)!r}: leave it out of variance_control"
                )
        return estimate


class Tilted(NamedTuple):
    x: Floats
    P: Floats
    """With x, the moments of the posterior."""
    m: Floats
    V: Floats
    Q: Floats
    constants: Floats
    dt: float
    discrete: bool
    decay: int
    predict: int
    correct: int
    weigh: int
    nodes: Floats
    """Blocks of points z, for a standard normal. The last row is the logarithm of the weight."""
    weights: Floats
    B: Floats
    """The node z stands for the state m + B z."""
    z: Floats
    """The posterior mean of z, above its covariance."""
    kept: Floats
    """The readings that passed their gates, above open gates and unused innovations."""
    notes: Floats


@kernel
def update(
    f: Tilted, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    count, h = substeps(time, elapsed, f.dt, f.discrete)
    for k in range(count):
        start = step_start(time, count - k, h, f.dt)
        call(f.decay, f.m, f.V, u, f.constants, start, h / 2)
        call(f.predict, f.m, f.V, u, f.constants, start, f.Q, h)
        call(f.decay, f.m, f.V, u, f.constants, start + h, h / 2)
    f.notes[_TIME] = time
    # A reading is judged against the posterior's own moments, from which the factor's may be far.
    _integrate(f)
    call(f.correct, f.x, f.P, u, f.constants, time, y, gate, innovation)
    for j in range(len(y)):
        f.kept[0, j] = math.nan if abs(innovation[j]) > gate[j] else y[j]
    broken = call(f.correct, f.m, f.V, u, f.constants, time, f.kept[0], f.kept[1], f.kept[2])
    _integrate(f)
    return BROKEN if broken or not math.isfinite(f.x[0]) else 0


@kernel
def _integrate(f: Tilted) -> None:
    """Set x and P from m and V."""
    n, k = f.B.shape
    if k:
        _weigh_nodes(f)
    for i in range(n):
        f.x[i] = f.m[i]
        for a in range(k):
            f.x[i] += f.B[i, a] * f.z[0, a]
        for j in range(i + 1):
            f.P[i, j] = f.V[i, j]
            for a in range(k):
                for c in range(k):
                    f.P[i, j] += f.B[i, a] * (f.z[1 + a, c] - (a == c)) * f.B[j, c]


@kernel
def _weigh_nodes(f: Tilted) -> None:
    """Set B and z, and note the greatest weight that an outermost node has had."""
    k, w, z, top, mass = f.B.shape[1], f.weights, f.nodes, -math.inf, 0.0
    for b in range(len(z)):
        call(f.weigh, f.m, f.V, f.m, f.constants, f.notes[_TIME], f.B, z[b], w[b])
        for lane in range(LANES):
            top = max(top, w[b, lane])
    for b, lane in np.ndindex(w.shape):
        w[b, lane] = math.exp(w[b, lane] - top)
        mass += float(w[b, lane])
    for a in range(k):
        mean = edge = 0.0
        for b, lane in np.ndindex(w.shape):
            mean += w[b, lane] * z[b, a, lane]
            edge += w[b, lane] * (abs(z[b, a, lane]) >= -z[0, 0, 0])
        f.z[0, a], f.notes[_EDGE] = mean / mass, max(f.notes[_EDGE], edge / mass)
        for c in range(a + 1):
            moment = 0.0
            for b, lane in np.ndindex(w.shape):
                moment += w[b, lane] * (z[b, a, lane] - f.z[0, a]) * (z[b, c, lane] - f.z[0, c])
            f.z[1 + a, c] = f.z[1 + c, a] = moment / mass


class DaumFilter(GaussianFilter):
    """Its prior is the member of Daum's family that has the stated mean and covariance."""

    update = staticmethod(update)

    def __init__(self, system: System, s: float) -> None:
        self.system, self._s = system, s
        parts, (x, P) = split(system, _psi(system), s), gaussian_prior(system)
        self.tilted, k, m = parts.tilted, len(parts.tilted), len(system.equations.sensors)
        if k >= len(_NODES):
            raise InputError(f"psi may depend on at most {len(_NODES) - 1} states, but depends on {k}")
        points, weights = np.polynomial.hermite_e.hermegauss(_NODES[k])
        nodes = _grid(points, np.log(weights), k)
        self.data = Tilted(
            x=x,
            P=P,
            m=x.copy(),
            V=P.copy(),
            Q=added_variance(system),
            constants=system.constants(),
            dt=system.dt,
            discrete=system.equations.discrete,
            **self._functions(parts),
            nodes=nodes,
            weights=aligned_zeros(len(nodes), LANES),
            B=np.zeros((len(x), k)),
            z=np.zeros((1 + k, k)),
            kept=np.full((3, m), math.inf),
            notes=np.zeros(2),
        )
        self._match()

    def _functions(self, parts: Split) -> dict[str, int]:
        return {
            "decay": _decay(parts).address,
            "predict": ekf.predicting(parts.linear, self.system.method).address,
            "correct": ekf.correcting(parts.linear).address,
            "weigh": _weigh(parts).address,
        }

    def sample(self, count: int, rng: np.random.Generator) -> Any:
        """Draws z from a fine grid of the posterior, and the rest of the state from the Gaussian given z."""
        f, k = self.data, len(self.tilted)
        if not k:
            return super().sample(count, rng)
        reach = 7 * np.sqrt(f.z[1:].diagonal())[:, None]
        cells = _grid(np.linspace(-1, 1, _CELLS[k]), np.zeros(_CELLS[k]), k)
        cells[:, :k] = f.z[0][:, None] + reach * cells[:, :k]
        cells[:, k] = -np.sum(cells[:, :k] ** 2, axis=1) / 2
        weights = np.empty((len(cells), LANES))
        for block, out in zip(cells, weights, strict=True):
            Native(f.weigh)(f.m, f.V, f.m, f.constants, f.notes[_TIME], f.B, block, out)
        cumulative = np.cumsum(np.exp(weights - weights.max()))
        levels = (rng.permutation(count) + rng.random(count)) / count
        block, lane = np.divmod(np.searchsorted(cumulative, levels * cumulative[-1]), LANES)
        z = cells[block, :k, lane].T + reach / (_CELLS[k] - 1) * rng.uniform(-1, 1, (k, count))
        rest = np.tril(f.V) + np.tril(f.V, -1).T - f.B @ f.B.T
        return f.m[:, None] + f.B @ z + square_root(rest) @ latin_normals(len(f.m), count, rng)

    def gaussian(self) -> None:  # type: ignore[override]
        """It is exact, and needs no audit."""

    def widen(self, variance: Floats) -> None:
        super().widen(variance)
        self._match()

    def reset(self, state: int, law: Distribution) -> None:
        super().reset(state, law)
        self._match()

    def set_parameter(self, name: str, value: float) -> None:
        super().set_parameter(name, value)
        parts = split(self.system, _psi(self.system), self._s)
        self.data = self.data._replace(**self._functions(parts))
        self._match()

    def warnings(self) -> list[str]:
        if self.data.notes[_EDGE] < 1e-6:
            return []
        return [
            "The Daum filter's posterior was at times too wide for its quadrature, so its mean and bounds were "
            "then inexact. Read the sensors more often, or narrow the prior."
        ]

    def _match(self) -> None:
        """Find the factor whose posterior has the moments that are now in x and P."""
        from scipy.optimize import least_squares

        f, k, (x, P) = self.data, len(self.tilted), self.moments()
        f.m[:], f.V[:], edge = x, P, f.notes[_EDGE]
        _integrate(f)
        B, std, lower = f.B.copy(), np.sqrt(P.diagonal()) + 1e-150, np.tril_indices(k)
        if not B.any():
            return

        def mismatch(guess: Floats) -> Floats:
            root = np.zeros((k, k))
            root[lower] = guess[k:]
            f.m[:], f.V[:] = x + B @ guess[:k], P + B @ (root @ root.T - np.eye(k)) @ B.T
            f.notes[_EDGE] = edge
            _integrate(f)
            return np.append((f.x - x) / std, (self.moments()[1] - P) / std / std[:, None])

        start = np.append(np.zeros(k), np.eye(k)[lower])
        found = least_squares(mismatch, start, xtol=1e-15, ftol=1e-15, gtol=1e-15)
        if not np.abs(mismatch(found.x)).max() < 1e-6:
            raise InputError("no density ψ^s × Gaussian has the mean and variance of the prior: narrow it")


def _psi(system: System) -> Any:
    if not hasattr(system.model, "psi"):
        return sympy.S.One
    with from_users_code(f"{system.name}.psi()"):
        return to_expression(symbolic_instance(system.model).psi())


def _grid(points: Floats, log_weights: Floats, k: int) -> Floats:
    """The product of k axes, in blocks: k rows of coordinates, and one with the sum of their log weights."""
    index = np.indices((len(points),) * k).reshape(k, -1) if k else np.zeros((0, 0), int)
    blocks = aligned_zeros(index.shape[1] // LANES, k + 1, LANES)
    rows = np.vstack([points[index], log_weights[index].sum(axis=0)])
    blocks[:] = rows.reshape(k + 1, len(blocks), LANES).swapaxes(0, 1)
    return blocks


@functools.cache
def _decay(parts: Split) -> Native:
    """Multiply the factor by exp(-h × decay), which is Gaussian in form: V ← (I + h V ∇²decay)⁻¹ V."""
    code, states = Code(), parts.linear.states
    m, stored, scope = declare_arguments(code, parts.linear)
    h, V = code.number(True), load_symmetric(stored, len(states))
    gradient = tuple(parts.decay.diff(symbol(name)) for name in states)
    V = solver(np.eye(len(V), dtype=object) + code.product(V, scope.jacobian(gradient, states) * h))(V)
    m.store(m.load(len(V)) - code.product(V, scope.all(gradient)[:, None] * h)[:, 0])
    store_lower(stored, V)
    return code.compile()


@functools.cache
def _weigh(parts: Split) -> Native:
    """f(m, V, unused, constants, time, B, nodes, out) stores B, and the log weight of each node of a block."""
    code, eq, k = Code(), parts.linear, len(parts.tilted)
    _, stored, scope = declare_arguments(code, replace(eq, inputs=()))
    first = [eq.states.index(name) for name in parts.tilted]
    order = [*first, *(i for i in range(len(eq.states)) if i not in first)]
    L = cholesky(code, load_symmetric(stored, len(order))[np.ix_(order, order)])[0]
    code.array().store(L[np.argsort(order), :k].flat)
    nodes = code.block().load(k + 1)
    x = [scope.values[name] + total(L[i, :k] * nodes[:k]) for i, name in enumerate(parts.tilted)]
    code.block()[0] = scope.bind(parts.tilted, x)(parts.log_tilt) + nodes[k]
    return code.compile()
