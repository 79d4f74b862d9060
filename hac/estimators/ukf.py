"""The unscented Kalman filter (Julier and Uhlmann 2004).

    predict   (x, P) ← the unscented transform of the step, and P ← P + Q h
    correct   the unscented transform of the sensors gives ŷ, S and Pxy:
              x ← x + Pxy S⁻¹ (y - ŷ)     P ← P - Pxy S⁻¹ Pxyᵀ

Each noise has a pair of sigma points of its own. Where that is too few, `kalman_filter` gives the filter another
form. The points are drawn anew for every transform, which makes this the Kalman filter on a linear model. If a
negative weight leaves P indefinite, that transform is redone in the modified form (see `sigma_points`).

In each transform one generated function maps a block of points, and another takes their images' moments.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import sympy

from hac.aliases import Floats
from hac.estimators import sigma_points
from hac.estimators.base import BROKEN, Estimator, Filter, step_start, substeps
from hac.estimators.gaussian import (
    GaussianFilter,
    added_variance,
    cholesky,
    condition,
    declare_arguments,
    gaussian_prior,
    load_symmetric,
    nearest,
    noise_variances,
    revise_gaussian,
    store_lower,
)
from hac.estimators.kalman import kalman_filter
from hac.estimators.sigma_points import NORMAL_SPREAD, SigmaPoints
from hac.estimators.structure import is_affine
from hac.model.equations import Equations, names_in
from hac.model.integrate import step, within_limits
from hac.model.system import System
from hac.native.code import LANES, Array, Code, Number, aligned_zeros, total, vector
from hac.native.kernel import call, kernel
from hac.native.link import Native
from hac.native.scatter import scatter

_INDEFINITE, _NOT_FINITE = 1.0, 2.0


class UKF(Estimator, SigmaPoints):
    """The unscented Kalman filter. Its own settings are those of `SigmaPoints`."""

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        plain = functools.partial(UnscentedFilter, system, *self._weights(len(system.equations.states)))
        return kalman_filter(system, self, plain, every_bend=True)


class Unscented(NamedTuple):
    x: Floats
    P: Floats
    L: Floats
    """The Cholesky factor of P."""
    Q: Floats
    constants: Floats
    dt: float
    discrete: bool
    spread: float
    weight: float
    directions: Floats
    """Blocks of unit sigma points, with a row for each state and then each noise."""
    images: Floats
    """Blocks of their images. The last row is above 0 for a point that met a limit."""
    sums: Floats
    step: int
    scatter: int
    predict: int
    sense: int
    correct: int
    factor: int


@kernel
def update(
    f: Unscented, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
) -> int:
    count, h = substeps(time, elapsed, f.dt, f.discrete)
    for k in range(count):
        c = _map(f, f.step, u, step_start(time, count - k, h, f.dt), h)
        call(f.scatter, f.images, f.sums)
        if call(f.predict, f.images, f.sums, f.x, f.P, f.L, c, f.weight, f.Q, h) and f.weight < 0:
            call(f.predict, f.images, f.sums, f.x, f.P, f.L, c, 0.0, f.Q, h)
    c = _map(f, f.sense, u, time, h)
    status = call(f.correct, f.images, f.x, f.P, f.L, c, f.weight, y, gate, innovation)
    if status == _INDEFINITE:
        status = call(f.correct, f.images, f.x, f.P, f.L, c, 0.0, y, gate, innovation)
    return BROKEN if status == _NOT_FINITE else 0


@kernel
def _map(f: Unscented, function: int, u: Floats, time: float, h: float) -> float:
    """Fill `images`, and return the distance of the points.

    Close points would read the kink at a limit as a huge curvature, so there they stand further apart.
    """
    spread: float = f.spread
    while True:
        for b in range(len(f.images)):
            call(function, f.x, f.L, u, f.constants, time, h, spread, f.directions[b], f.images[b])
        if spread >= 1.0 or not _meets_limit(f.images):
            return spread
        spread = NORMAL_SPREAD


@kernel
def _meets_limit(images: Floats) -> bool:
    held = 0.0
    for b in range(len(images)):
        for lane in range(LANES):
            held += images[b, -1, lane]
    return held > 0


@kernel(inline=False)
def revise(f: Unscented, variance: Floats, means: Floats) -> None:
    revise_gaussian(f, variance, means)
    call(f.factor, f.P, f.L)


class UnscentedFilter(GaussianFilter):
    """With `variances`, an update stores the variance of each innovation after the innovations themselves."""

    update = staticmethod(update)
    revise = staticmethod(revise)

    def __init__(self, system: System, spread: float, weight: float, variances: bool = False) -> None:
        eq = system.equations
        self.system = system
        x, P = gaussian_prior(system)
        pairs = len(x) + max(len(eq.process_noises), len(eq.sensor_noises))
        blocks = math.ceil((2 * pairs + 1) / LANES)
        unit = np.pad(sigma_points.directions(pairs), [(0, 0), (0, blocks * LANES - 2 * pairs - 1)])
        directions = aligned_zeros(blocks, pairs, LANES)
        directions[:] = unit.reshape(pairs, blocks, LANES).swapaxes(0, 1)
        summing = scatter(len(x), 2 * (len(x) + len(eq.process_noises)) + 1, _rows(eq))
        functions = _step(eq, system.method), summing, _predict(eq), _sense(eq), _correct(eq, variances)
        self.data = Unscented(
            x,
            P,
            np.sqrt(P),
            added_variance(system),
            system.constants(),
            system.dt,
            eq.discrete,
            spread,
            weight,
            directions,
            aligned_zeros(blocks, _rows(eq), LANES),
            np.zeros((len(x) + 1, len(x))),
            *(function.address for function in (*functions, _factor(len(x)))),
        )

    @property
    def memory(self) -> Floats:
        return np.asarray(self.data.L).reshape(-1)

    @property
    def refresh(self) -> int:  # type: ignore[override]
        return int(self.data.factor)


def _rows(eq: Equations) -> int:
    return 1 + max(len(eq.states), len(eq.sensors))


class _Points:
    """The start of a function that maps a block of sigma points."""

    def __init__(self, eq: Equations, noises: tuple[str, ...], white: bool) -> None:
        self.code = code = Code()
        self._last = _rows(eq) - 1
        n, self._pairs = len(eq.states), len(eq.states) + len(noises)
        _, L, scope = declare_arguments(code, eq)
        self.h, spread = code.number(True), code.number(True)
        z, self._images = code.block().load(self._pairs) * spread, code.block()
        variances = noise_variances(scope, noises) * (1.0 / self.h if white else 1.0)
        offsets = [total(row * z[:n]) for row in np.tril(load_symmetric(L, n))]
        offsets += [
            code.function("sqrt", variance) * unit for variance, unit in zip(variances, z[n:], strict=True)
        ]
        names, self.centre = (*eq.states, *noises), scope
        self.free = scope.bind(names, vector(scope.values[name] for name in names) + offsets)
        x = vector(self.free.values[name] for name in eq.states)
        limited = within_limits(code, eq, x)
        self.limited = self.free.bind(eq.states, limited)
        self.held = total(abs(limited - x)[[eq.limit(name) != (None, None) for name in eq.states]])

    def compile(self, images: Iterable[Number], held: Number) -> Native:
        self._images.store(images)
        self._images[self._last] = held
        return self.code.compile(lanes=min(2 * self._pairs + 1, LANES))


@functools.cache
def _step(eq: Equations, method: str) -> Native:
    points = _Points(eq, eq.process_noises, not eq.discrete)
    x = step(points.limited, eq, method, points.h)[0]
    if eq.wraps:  # images that the seam has parted go back beside the centre's
        centre = step(points.centre, eq, method, points.h)[0]
        for i, name in enumerate(eq.states):
            if name in eq.wraps:
                offset = points.free.values[name] - points.centre.values[name]
                x[i] = nearest(points.code, x[i], centre[i] + offset, eq.wraps[name][1])
    on_limit = [
        points.code.select((value <= limit) & (value >= limit), 1.0, 0.0)
        for name, value in zip(eq.states, x, strict=True)
        for limit in eq.limit(name)
        if limit is not None
    ]
    return points.compile(x, total([points.held, *on_limit]))


@functools.cache
def _sense(eq: Equations) -> Native:
    """A linear sensor is defined beyond the limits too, and holding its points there would only bias it."""
    points = _Points(eq, eq.sensor_noises, False)
    y = [
        points.free(e)
        if _is_linear(eq, e)
        else nearest(points.code, points.limited(e), points.centre(e), eq.sensor_periods.get(name))
        for name, e in eq.unwrapped_sensors.items()
    ]
    return points.compile(y, points.held)


def _is_linear(eq: Equations, formula: sympy.Expr) -> bool:
    return is_affine(formula, (*eq.states, *eq.noises))


def _load_images(images: Array, eq: Equations, rows: int, count: int) -> Any:
    Y = np.zeros((rows, count), object)
    for i, k in np.ndindex(Y.shape):
        Y[i, k] = images[(k // LANES * _rows(eq) + i) * LANES + k % LANES]
    return Y


@functools.cache
def _predict(eq: Equations) -> Native:
    """The function returns 1 if P came out indefinite."""
    code, n = Code(), len(eq.states)
    images, sums, x, stored, factor = (code.array() for _ in range(5))
    spread, weight, Q, h = code.number(True), code.number(True), code.array(True), code.number(True)
    each = 0.5 / (spread * spread)
    shift = sums.load(n, n * n) * each
    mean = _load_images(images, eq, n, 1)[:, 0] + shift
    P = load_symmetric(sums, n) * each + np.outer(shift * weight, shift)
    P += np.diag(Q.load(n) * h)
    L, indefinite = cholesky(code, P)
    x.store(within_limits(code, eq, mean))
    store_lower(stored, P)
    store_lower(factor, L)
    return code.compile(code.select(indefinite, _INDEFINITE, 0.0))


@functools.cache
def _correct(eq: Equations, variances: bool) -> Native:
    """The function returns a status. If that is _INDEFINITE, it has left the estimate as it was."""
    code, n, m = Code(), len(eq.states), len(eq.sensors)
    images, x, stored, factor = (code.array() for _ in range(4))
    spread, weight = code.number(True), code.number(True)
    y, gate, innovation = code.array(True), code.array(True), code.array()
    before = x.load(n), load_symmetric(stored, n), np.tril(load_symmetric(factor, n))

    Y = _load_images(images, eq, m, 2 * (n + len(eq.sensor_noises)) + 1)
    d, s = sigma_points.differences(Y, spread)
    for j, formula in enumerate(eq.unwrapped_sensors.values()):
        # L is triangular, so a pair of points moves no state that comes before its own.
        used = names_in([formula])
        moves = [not used.isdisjoint(eq.states[k:]) for k in range(n)] + [v in used for v in eq.sensor_noises]
        d[j] *= moves
        s[j] *= False if _is_linear(eq, formula) else moves
    expected, S = sigma_points.moments(Y[:, 0], d, s, spread, weight, code.product)
    cross = code.product(before[2], d[:, :n].T)
    mean, joint = np.append(expected, before[0]), np.block([[S, cross.T], [cross, before[1]]])
    condition(code, eq, mean, joint, y, gate, innovation)
    if variances:
        innovation.store(joint.diagonal()[:m], m)

    P = joint[m:, m:]
    L, indefinite = cholesky(code, P)
    for variance in joint.diagonal()[:m]:
        indefinite = indefinite | (variance < 0.0)
    redo = indefinite & (weight < 0.0)
    P[np.diag_indices(n)] = [code.clip(variance, low=0.0) for variance in P.diagonal()]
    keep = np.frompyfunc(functools.partial(code.select, redo), 2, 1)
    x.store(keep(before[0], within_limits(code, eq, mean[m:])))
    store_lower(stored, keep(before[1], P))
    store_lower(factor, keep(before[2], L))
    sound = code.finite(*mean, *joint.diagonal())
    return code.compile(code.select(sound, code.select(redo, _INDEFINITE, 0.0), _NOT_FINITE))


@functools.cache
def _factor(n: int) -> Native:
    code = Code()
    P = load_symmetric(code.array(), n)
    store_lower(code.array(), cholesky(code, P)[0])
    return code.compile()
