"""Telling a step that is too long from a plant that really fails.

A simulation that blows up usually crosses a failure threshold on its way, and would pass for a short life.
So the loop is linearised now and then, and its growth per step compared with that of the equations.
"""

import functools
import math
from typing import Any

import numpy as np

from hac.controllers.base import Law, reading, state_names
from hac.controllers.closed_loop import limited_commands
from hac.model.equations import Equations, substitute
from hac.model.system import System
from hac.native.lower import evaluator

_ORDER = {"euler": 1, "rk4": 4}
_NOTICEABLE = 1e-4  # growth per period of the controller, above the rounding of repeated eigenvalues


def instability(plant: System, law: Law, period: int, values: dict[str, float], steps: float) -> str | None:
    """Why the simulation is unstable at these values although the plant is not; None if it is sound."""
    eq, dt, n = plant.equations, plant.dt, len(plant.equations.states)
    driven = tuple(limited_commands(eq, law))
    slopes = evaluator(tuple(eq.dynamics.values()), (*eq.states, *driven))(values)
    if eq.discrete or not np.isfinite(slopes).all():
        return None
    poles = np.linalg.eigvals(slopes[:, :n])
    if plant.method in _ORDER and _spurious_growth(poles * dt, _ORDER[plant.method]) > 1 / steps:
        shorter = (
            h
            for h in dt * 0.9 ** np.arange(400)
            if _spurious_growth(poles * h, _ORDER[plant.method]) <= h / dt / steps
        )
        return (
            f"dt = {dt:g} {plant.time_unit} is too long a step for {plant.name}: the {plant.method} method is "
            f'unstable there. Use a dt below {next(shorter, 0.0):.2g}, or set plant.method = "implicit".'
        )
    if not law.pure or not law.sensors or not driven:
        return None
    gains = evaluator(_feedback(eq, law), (*eq.states, *state_names(law)))(values)
    if np.isfinite(gains).all() and _loop_growth(slopes, gains, dt * period) > _NOTICEABLE:
        return (
            f"the closed loop is unstable when the controller runs every {dt * period:g} {plant.time_unit}, "
            "though it would be stable in continuous time. Use a shorter dt or controller.every, or lower gains."
        )
    return None


def _spurious_growth(z: Any, order: int) -> float:
    """The most that the method's growth per step exceeds both the true one and none, as a logarithm."""
    with np.errstate(all="ignore"):
        factor = np.abs(sum(z**k / math.factorial(k) for k in range(order + 1)))
        return float(np.max(np.log(factor + 1e-300) - np.maximum(z.real, 0.0)))


@functools.cache
def _feedback(eq: Equations, law: Law) -> tuple[Any, ...]:
    """The commands and the controller's next state, in terms of the plant's state."""
    heard = {reading(name).name: eq.clean_sensors[name] for name in law.sensors}
    return (*substitute(limited_commands(eq, law), heard).values(), *substitute(law.updates, heard).values())


def _loop_growth(slopes: Any, gains: Any, period: float) -> float:
    """The growth per period that sampling adds to a loop that is stable without it."""
    from scipy.linalg import expm

    n, size = len(slopes), gains.shape[1]
    commands, updates = np.split(gains, [slopes.shape[1] - n])
    signals = np.vstack([np.eye(n, size), commands])
    continuous = np.vstack([slopes @ signals * period, updates - np.eye(size)[n:]])
    with np.errstate(all="ignore"):
        held = expm(np.vstack([slopes, np.zeros((len(commands), slopes.shape[1]))]) * period)[:n]
    if not np.isfinite(held).all() or np.linalg.eigvals(continuous).real.max() > _NOTICEABLE:
        return 0.0
    return float(np.abs(np.linalg.eigvals(np.vstack([held @ signals, updates]))).max() - 1)
