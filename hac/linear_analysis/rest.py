"""A plant at rest while its health stands still, and its linear model there."""

import itertools
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from hac.controllers.realisation import Matrices
from hac.errors import InputError
from hac.linear_analysis.roots import singular_slopes, solve
from hac.model.equations import Equations, names_in, symbol
from hac.model.system import System
from hac.native.functions import Where
from hac.native.lower import evaluator

_MOST_GUESSES = 64
_FAR_SLOWER = 1000


def values_of(system: System) -> dict[str, float]:
    """A value for each symbol of a model at the start, with distributions and noises at their means."""
    eq = system.equations
    values = {"time": 0.0} | dict(zip(eq.constants, system.constants().tolist(), strict=True))
    values |= dict(zip(system.values, system.means(system.values).tolist(), strict=True))
    return values | {name: system.noises[name].mean for name in eq.noises}


def changes(eq: Equations, states: Iterable[str]) -> dict[str, Any]:
    """For each state, a formula that is zero when it rests."""
    return {name: eq.dynamics[name] - (symbol(name) if eq.discrete else 0) for name in states}


@dataclass(frozen=True)
class Rest:
    """An operating point."""

    equations: Equations
    values: dict[str, float]
    moving: tuple[str, ...]
    """The states that were brought to rest. The others are held, or have no bearing on the sensors."""

    def linear(self, inputs: Sequence[str], sensors: Sequence[str]) -> Matrices:
        n = len(self.moving)
        slopes = evaluator(tuple(self._rows(sensors).values()), (*self.moving, *inputs))(self.values)
        if not np.isfinite(slopes).all():
            raise InputError("the plant has no finite slope at this operating point")
        return Matrices(slopes[:n, :n], slopes[:n, n:], slopes[n:, :n], slopes[n:, n:])

    def check_slopes(self, inputs: Sequence[str], sensors: Sequence[str]) -> list[str]:
        """Refuse a point with an infinite slope, which `linear` takes for 0. Returns a warning for each jump."""
        rows, by = self._rows(sensors), (*self.moving, *inputs)
        steep, jumps = (
            [(list(rows)[i], f"{by[j]} = {self.values[by[j]]:g}") for i, j in np.argwhere(found)]
            for found in singular_slopes(tuple(rows.values()), by, self.values)
        )
        for what, where in steep:
            raise InputError(
                f"{what} has an infinite slope at {where}, as a root has at 0, so the plant has no linear model "
                "there. Choose another operating point."
            )
        return [f"The linear model leaves out a jump in {what} at {where}." for what, where in jumps]

    def _rows(self, sensors: Sequence[str]) -> dict[str, sympy.Expr]:
        eq, change = self.equations, "next value" if self.equations.discrete else "rate"
        rows = {f"the {change} of {name}": eq.dynamics[name] for name in self.moving}
        return rows | {f"the sensor {name}": eq.clean_sensors[name] for name in sensors}


def find_rest(
    eq: Equations,
    values: dict[str, float],
    targets: Mapping[str, float],
    free: Sequence[str],
    sensors: Sequence[str],
    health: Iterable[str] = (),
) -> Rest:
    """Find the `free` inputs and the states for which the plant rests with sensors at their `targets`.

    Held at their `values` are the states in `health`, the constant ones, those of the slow model, and as few
    of the states in the failure conditions as must be for the others to rest.
    """
    held = {*health, *eq.slow, *filter(eq.is_constant, eq.states)}
    read = [eq.clean_sensors[name] for name in (*targets, *sensors)]
    aimed = names_in(eq.clean_sensors[name] for name in targets)
    failing = names_in(eq.failures.values()) - aimed
    suspects = [name for name in _bearing_on(eq, read, held) if name in failing]
    guesses = (group for size in range(len(suspects) + 1) for group in itertools.combinations(suspects, size))
    misses = {
        f"{name} = {to:g}": eq.clean_sensors[name] - symbol(f"target.{name}") for name, to in targets.items()
    }
    start, problem = values | {f"target.{name}": to for name, to in targets.items()}, None
    for group in itertools.islice(guesses, _MOST_GUESSES):
        moving = _bearing_on(eq, read, held | set(group))
        try:
            found = solve(changes(eq, moving) | misses, (*moving, *free), start)
            rest = Rest(eq, found, moving)
            check_limits(eq, found, moving)
            for name in failing.intersection(moving):
                _check_not_wear(rest, name, start[name], free, (*targets, *sensors))
        except InputError as error:
            problem = error
        else:
            check_limits(eq, found, free)
            _warn_of_slow_states(rest, [n for n in moving if n not in aimed and found[n] != start[n]])
            return rest
    others = [name for name in _bearing_on(eq, read, held) if name not in aimed]
    hint = f" If any of {', '.join(others)} is wear, name it in health." if others else ""
    raise InputError(f"no operating point was found: {problem}.{hint}")


def check_limits(eq: Equations, values: dict[str, float], names: Iterable[str]) -> None:
    for name in names:
        (low, high), slack = eq.limit(name), 1e-9 * abs(values[name])
        if (low is not None and values[name] < low - slack) or (
            high is not None and values[name] > high + slack
        ):
            raise InputError(
                f"the operating point needs {name} = {values[name]:.4g}, which is beyond its limits"
            )


def _check_not_wear(
    rest: Rest, name: str, start: float, inputs: Sequence[str], sensors: Sequence[str]
) -> None:
    """Wear also stops when it has run its course, been run back to nothing, or has no load to drive it."""
    eq, found, k = rest.equations, rest.values, rest.moving.index(name)
    A, B, C, D = rest.linear(inputs, sensors)
    slopes = np.abs(np.delete(np.block([[A, B], [C, D]]), k, axis=0))
    own = evaluator((changes(eq, [name])[name],), (name,))
    pull, before = own(found)[0, 0], own(found | {name: start})[0, 0]
    if pull >= -1e-10 * np.abs(A).max() and (slopes[:, k] <= 1e-10 * slopes.max(axis=1)).all():
        raise InputError(f"{name} would rest at any value")
    conditions = tuple(c for c in eq.failures.values() if name in names_in([c]))
    failed = evaluator(tuple(Where(c, 1, 0) for c in conditions))(found).any()
    if found[name] != start and (failed or (pull > 0 and before > 0) or 0 <= pull < before):
        raise InputError(f"{name} rests only at {found[name]:.4g}")


def _warn_of_slow_states(rest: Rest, moved: list[str]) -> None:
    """Wear that no failure condition names shows only as a mode far slower than the others."""
    from scipy.linalg import eig

    if not moved:
        return
    poles, left, right = eig(rest.linear((), ()).A, left=True)
    rates = np.abs(poles - rest.equations.discrete)
    owners = [rest.moving[k] for k in np.argmax(np.abs(left * right), axis=0)]  # by participation factor
    for name, rate in zip(owners, rates, strict=True):
        faster = rates[rates > rate * (1 + 1e-9)]
        if name in moved and len(faster) and faster.min() > _FAR_SLOWER * rate:
            warnings.warn(
                f"{name} was brought to rest, though it moves far more slowly than the other states. "
                "If it is wear, name it in health.",
                stacklevel=2,
            )


def _bearing_on(eq: Equations, formulas: Iterable[Any], held: set[str]) -> tuple[str, ...]:
    """The states that are not held and that the formulas depend on, now or later."""
    found: set[str] = set()
    new = names_in(formulas)
    while new := (new & eq.dynamics.keys()) - held - found:
        found |= new
        new = names_in(eq.dynamics[name] for name in new)
    return tuple(name for name in eq.states if name in found)
