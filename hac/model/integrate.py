"""One step of a model, written into generated code.

The methods act on a matrix X. Its first column is the state. Any others are the derivatives of the state
by what it started from, and pass through the same stages, so that a filter gets the Jacobian of the very
step that is taken.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from hac.model.delay import transport
from hac.model.equations import LAST, Equations, symbol
from hac.native.code import Array, Code, Number, Values, vector
from hac.native.lower import Scope


def bind(code: Code, equations: Equations, constants: Array, time: Number) -> Scope:
    """A scope with the model's constants, from an array argument, and the time."""
    return Scope(code, {"time": time}).bind(equations.constants, constants.load(len(equations.constants)))


def within_limits(code: Code, equations: Equations, x: Iterable[Number]) -> Values:
    """The states held between their limits, or within one period if they wrap."""
    wraps = equations.wraps
    return vector(
        code.wrap(value, *wraps[name]) if name in wraps else code.clip(value, *equations.limit(name))
        for name, value in zip(equations.states, x, strict=True)
    )


def failure_mode(scope: Scope, failures: Mapping[str, Any]) -> tuple[Any, Any]:
    """Whether any failure condition holds, and the position of the first that does, or -1."""
    failed, mode = False, -1.0
    for position, condition in reversed(list(enumerate(failures.values()))):
        failed, mode = failed | scope(condition), scope.code.select(scope(condition), float(position), mode)
    return failed, mode


class Flow:
    """The right-hand side of the dynamics, with inputs and noises held at their values in `scope`."""

    def __init__(
        self, scope: Scope, equations: Equations, rates: Sequence[Any], by: Sequence[str] = ()
    ) -> None:
        self.equations, self.rates, self.by = equations, tuple(rates), tuple(by)
        states = equations.states
        self.scope = scope.bind([f"start.{name}" for name in states], [scope.values[name] for name in states])

    def start(self) -> Any:
        """X at the start of the step."""
        states = self.equations.states
        return np.array(
            [[self.scope.values[x], *(float(x == name) for name in self.by)] for x in states], object
        )

    def __call__(self, X: Values, elapsed: Number | None = None) -> Values:
        """dX/dt at a stage, `elapsed` into the step; None stands for the start itself."""
        scope, states = self.scope, self.equations.states
        if elapsed is not None:
            x = within_limits(scope.code, self.equations, X[:, 0])
            scope = scope.bind([*states, "time"], [*x, scope.values["time"] + elapsed])
        slope = scope.all(self.rates)[:, None]
        if not self.by:
            return slope
        direct = scope.jacobian(self.rates, [f"not {name}" if name in states else name for name in self.by])
        return np.hstack([slope, scope.code.product(scope.jacobian(self.rates, states), X[:, 1:]) + direct])


def euler(f: Flow, X: Values, h: Number) -> Values:
    return X + f(X) * h


def rk4(f: Flow, X: Values, h: Number) -> Values:
    k1 = f(X)
    k2 = f(X + k1 * (h / 2), h / 2)
    k3 = f(X + k2 * (h / 2), h / 2)
    k4 = f(X + k3 * h, h)
    return X + (k1 + (k2 + k3) * 2.0 + k4) * (h / 6)


def rosenbrock(f: Flow, X: Values, h: Number) -> tuple[Values, Values]:
    """RODAS3 (Sandu et al. 1997): linearly implicit, L-stable, of order 3. Gives the step and its error."""
    per_h = 1.0 / h
    J = f.scope.jacobian(f.rates, f.equations.states)
    solve = solver(np.eye(len(J), dtype=object) * (2.0 * per_h) - J)
    drift = np.zeros(X.shape, object)
    drift[:, :1] = f.scope.jacobian(f.rates, ["time"]) * h
    first = f(X)
    k1 = solve(first + drift * 0.5)
    k2 = solve(first + k1 * (4.0 * per_h) + drift * 1.5)
    k3 = solve(f(X + k1 * 2.0, h) + (k1 - k2) * per_h)
    k4 = solve(f(X + k1 * 2.0 + k3, h) + (k1 - k2 - k3 * (8 / 3)) * per_h)
    return X + k1 * 2.0 + k3 + k4, k4


METHODS: dict[str, Callable[..., Any]] = {
    "euler": euler,
    "rk4": rk4,
    "implicit": lambda f, X, h: rosenbrock(f, X, h)[0],
}


def step(
    scope: Scope, equations: Equations, method: str, h: Number, by: Sequence[str] = ()
) -> tuple[Values, Values]:
    """The state a step of length h later, within its limits, and its Jacobian `by` the named quantities.

    `scope` binds the constants, the time, the states, the inputs and the process noises.
    """
    dynamics, later = tuple(equations.dynamics.values()), (*equations.memory, *equations.flags)
    still = {name: equations.moving(name, sympy.S.Zero) for name in later}
    if equations.discrete:
        dynamics = tuple(map(still.get, equations.states, dynamics))
        x, jacobian = scope.all(dynamics), scope.jacobian(dynamics, by)
    else:
        rates, moves = dynamics if method == "euler" else equations.held_rates, transport(equations)
        rates = tuple(map(still.get, equations.states, rates))
        scope = scope.bind(["start.time", "start.h"], [scope.values["time"], h])
        f = Flow(scope, equations, list(map(moves.rates.get, equations.states, rates)), by)
        X = METHODS[method](f, f.start(), h)
        rows, updates = (
            [equations.states.index(name) for name in moves.updates],
            tuple(moves.updates.values()),
        )
        X[rows, 0], X[rows, 1:] = scope.all(updates), scope.jacobian(updates, by)
        x, jacobian = X[:, 0], X[:, 1:]
    x = within_limits(scope.code, equations, x)
    if later:
        ended = scope.bind([*equations.states, "time"], [*x, scope.values["time"] + h])
        x = moved_after_step(ended, equations, later, h).all(map(symbol, equations.states))
    return x, jacobian


def moved_after_step(scope: Scope, equations: Equations, states: Iterable[str], h: Number | None) -> Scope:
    """The scope in which these flags and states of memory have moved, one after another.

    With the length h of the step, the damage that it was too short to pass on is kept for the next.
    """
    handed_on = {counter.memory[LAST] for counter in equations.fatigues.values() if not equations.discrete}
    for name in states:
        value = scope.code.clip(scope(equations.after_step(name)), *equations.limit(name))
        if name in handed_on and h is not None:
            value = value + scope.values[name] * (1.0 - h / scope.values["dt"])
        scope = scope.bind([name], [value])
    return scope


def solver(A: Values) -> Callable[[Values], Values]:
    """Solve A X = B by LU factors. Rows cannot be swapped in straight-line code; I/h keeps the pivots off 0."""
    A, n = A.copy(), len(A)
    for k in range(n):
        A[k, k] = 1.0 / A[k, k]
        A[k + 1 :, k] *= A[k, k]
        A[k + 1 :, k + 1 :] -= np.outer(A[k + 1 :, k], A[k, k + 1 :])

    def solve(B: Values) -> Values:
        X = B.copy()
        for k in range(n):
            X[k + 1 :] -= np.outer(A[k + 1 :, k], X[k])
        for k in reversed(range(n)):
            X[k] *= A[k, k]
            X[:k] -= np.outer(A[:k, k], X[k])
        return X

    return solve
