"""The step of a block of particles, and the Kalman filter that each particle may carry.

Drawn noise makes the weights random, and each resampling then moves a slow state's estimate by a random
1/√N of its spread. Over a long life that drowns what the readings say of a wear rate. The marginalised filter
(Chen and Liu 2000; Schön, Gustafsson and Nordlund 2005) does not draw the Gaussian noise of the moving states:
each particle carries it as a covariance P, in the rows after its states. Its weight is then the likelihood
of its slow states alone, and resampling is as rare as news of them.
"""

import functools
import itertools
from typing import Any, NamedTuple

import numpy as np
import sympy

from hac.estimators.gaussian import nearest
from hac.estimators.particles.likelihood import Channel, Frame, is_linear, noise_variance, shared_noises
from hac.model.equations import Equations, names_in, symbol
from hac.model.integrate import bind, step, within_limits
from hac.model.system import System
from hac.native.code import Array, Code, Values, vector
from hac.native.functions import Where
from hac.native.link import Native
from hac.native.random import NORMAL

_MOST_CARRIED = 12  # the work grows with the cube of this


class Split(NamedTuple):
    """Which process noises are drawn, and which are carried in a covariance over which states."""

    drawn: tuple[str, ...]
    noises: tuple[str, ...] = ()
    states: tuple[str, ...] = ()


def all_drawn(system: System) -> Split:
    eq = system.equations
    return Split(tuple(w for w in eq.process_noises if system.noises[w].std * system.noise_scale))


def quiet_states(system: System) -> list[str]:
    """The states that have no noise of their own."""
    noises, dynamics = set(all_drawn(system).drawn), system.equations.dynamics
    return [x for x in dynamics if not system.process_variance[x] and not noises & names_in([dynamics[x]])]


def marginalised(system: System) -> Split:
    """Carry the Gaussian noise of the moving states, over every state that it reaches."""
    eq, active = system.equations, all_drawn(system).drawn
    moving = [x for x in eq.states if not eq.is_constant(x)]
    walks = names_in(eq.dynamics[x] for x in eq.states if x not in moving)
    noises: list[str] = []
    for w in active:
        if system.noises[w].code == NORMAL and w not in walks:
            noises += [w] * is_linear(eq.dynamics.values(), [*noises, w])
    reached = {*noises, *(x for x in moving if system.process_variance[x])}
    for _ in moving:
        reached |= {x for x in moving if reached & names_in([eq.dynamics[x]])}
    drawn = tuple(w for w in active if w not in noises)
    return Split(drawn, tuple(noises), tuple(x for x in moving if x in reached))


def obstacle(system: System, split: Split, treatments: tuple[Channel, ...]) -> str | None:
    """Why the particles cannot carry this covariance, if they cannot."""
    eq = system.equations
    for name, channel in zip(eq.sensors, treatments, strict=True):
        if channel.drawn or not channel.pooled:
            return f"the noise of sensor {name!r} is not Gaussian and additive"
    for x, change in eq.dynamics.items():
        for other in sorted(names_in([change]) & set(split.states) - {x}):
            if change.diff(symbol(other)) == 0:
                return f"{x!r} jumps with the noisy state {other!r}"
    return None if split.states else "no moving state has Gaussian noise"


def is_worthwhile(system: System, split: Split) -> bool:
    """Whether there are slow states to protect, and the sensors leave each particle's Gaussian a Gaussian."""
    eq, quiet = system.equations, quiet_states(system)
    constant = [x for x in eq.states if eq.is_constant(x)]
    # A linear model forgets its past, and the sampling error with it, unless a state never changes.
    slow = set(quiet) & set(constant) if is_linear(eq.dynamics.values(), eq.states) else {*quiet, *constant}
    sensors = [g.replace(Where, _unclipped) for g in eq.unwrapped_sensors.values()]
    return bool(slow) and len(split.states) <= _MOST_CARRIED and is_linear(sensors, split.states)


def _unclipped(condition: sympy.Basic, a: sympy.Expr, b: sympy.Expr) -> sympy.Expr:
    """Where(condition, a, b), unless it only holds a value to a fixed limit: then that value."""
    for limit, value in ((a, b), (b, a)):
        if limit.is_number and set(condition.args) == {a, b}:
            return value
    return Where(condition, a, b)


def triangle(size: int) -> list[tuple[int, int]]:
    """The entries of a covariance, in the order of a particle's rows."""
    return list(itertools.combinations_with_replacement(range(size), 2))


@functools.cache
def stepping(eq: Equations, method: str, split: Split) -> Native:
    """f(x, u, constants, w, time, Q, h) steps a block in place. w is a block of the drawn noises."""
    code, n = Code(), len(eq.states)
    x, u = code.block(), code.array(True)
    constants, w, time, Q, h = (
        code.array(True),
        code.block(),
        code.number(True),
        code.array(True),
        code.number(True),
    )
    scope = bind(code, eq, constants, time).bind(eq.states, x.load(n)).bind(eq.inputs, u.load(len(eq.inputs)))
    scope = scope.bind(eq.noises, [scope.values[f"mean.{name}"] for name in eq.noises])
    scope = scope.bind(split.drawn, w.load(len(split.drawn)))
    mean, jacobian = step(scope, eq, method, h, by=(*split.states, *split.noises))
    if rows := [eq.states.index(name) for name in split.states]:
        F, G = jacobian[rows, : len(rows)], jacobian[rows, len(rows) :]
        W = vector(scope.values[f"variance.{name}"] for name in split.noises) * (
            1.0 if eq.discrete else 1.0 / h
        )
        P = code.product(code.product(F, _load(x, n, len(rows))), F.T) + code.product(G * W, G.T)
        _store(x, n, P + np.diag(Q.load(n)[rows] * h))
    x.store(mean)
    return code.compile()


@functools.cache
def correcting(eq: Equations, split: Split, treatments: tuple[Channel, ...]) -> Native:
    """The function, with the arguments of `Frame`, that weighs Gaussian particles and corrects them.

    It takes one reading after another. A noise that sensors share joins the covariance for that long.
    """
    frame, n, sensors = Frame(eq), len(eq.states), tuple(eq.unwrapped_sensors.values())
    code, scope, rows = frame.code, frame.scope, [eq.states.index(name) for name in split.states]
    shared, size = shared_noises(treatments), len(rows)
    P = np.diag(vector([0.0] * size + [scope.values[f"variance.{name}"] for name in shared]))
    P[:size, :size] = _load(frame.x, n, size)
    H, shift = scope.jacobian(sensors, (*split.states, *shared)), np.zeros(len(P), object)
    errors = [
        nearest(code, frame.y[j] - scope(g), 0.0, eq.sensor_periods.get(name))
        for j, (name, g) in enumerate(eq.unwrapped_sensors.items())
    ]
    own = ([name for name in channel.pooled if name not in shared] for channel in treatments)
    R = scope.all(map(noise_variance, sensors, own))
    for j, row in enumerate(H):
        frame.expect(j, errors[j], row @ P @ row + R[j])
    for j, row in enumerate(H):
        used, column = frame.used[j] > 0.0, P @ row
        error = code.select(used, errors[j] - row @ shift, 0.0)
        precision = 1.0 / code.clip(row @ column + R[j], low=1e-100)
        frame.weigh(j, -0.5 * error * error * precision, precision)
        gain = column * code.select(used, precision, 0.0)
        shift = shift + gain * error
        for a, b in triangle(len(P)):
            P[a, b] = P[b, a] = P[a, b] - gain[a] * column[b]
    x = vector(scope.values[name] for name in eq.states)
    x[rows] += shift[:size]
    P[np.diag_indices(len(P))] = [code.clip(variance, low=0.0) for variance in P.diagonal()]
    frame.corrected.store(within_limits(code, eq, x))
    _store(frame.corrected, n, P[:size, :size])
    return frame.compile()


def _load(block: Array, start: int, size: int) -> Any:
    P = np.zeros((size, size), object)
    for row, (i, j) in enumerate(triangle(size), start):
        P[i, j] = P[j, i] = block[row]
    return P


def _store(block: Array, start: int, P: Values) -> None:
    block.store((P[entry] for entry in triangle(len(P))), start)
