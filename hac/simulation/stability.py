"""Telling a step that is too long from a plant that really fails.

A simulation that blows up usually crosses a failure threshold on its way, and would pass for a short life.
So the loop is linearised now and then, and its growth per step compared with that of the equations.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hac.aliases import Floats
from hac.controllers.base import Law, reading, state_names
from hac.controllers.closed_loop import limited_commands
from hac.controllers.retuning import steady
from hac.controllers.sampled import ORDER, closed, held
from hac.errors import InputError
from hac.model.delay import integrated_rates
from hac.model.equations import Equations, substitute
from hac.model.system import System
from hac.native.lower import evaluator

_NOTICEABLE = 1e-4  # growth per period of the controller, above the rounding of repeated eigenvalues

Rows = tuple[tuple[float, ...], ...]
"""A matrix that can be hashed, since a linear loop has the same one at each check."""


class UnstableError(InputError):
    """The step makes a stable plant or loop blow up."""


def unstable_step(plant: System, values: dict[str, float], steps: float) -> str | None:
    """A message if the method, over so many steps, would grow a motion that the plant does not."""
    eq, dt = plant.equations, plant.dt
    if eq.discrete or plant.method not in ORDER:
        return None
    slopes = _slopes(eq)(values)
    # No pole is larger than a row's sum, and below 1/2 a method of order p errs by less than |λ dt|^(p + 1).
    largest = abs(slopes).sum(axis=1).max(initial=0.0) * dt
    if largest < 0.5 and largest ** (ORDER[plant.method] + 1) * steps < 1:
        return None
    poles = np.linalg.eigvals(slopes) if np.isfinite(slopes).all() else np.zeros(1)

    def sound(h: float) -> bool:
        return not _spurious_growth(poles * h, plant.method) > h / dt / steps

    if sound(dt):
        return None
    longest = next(filter(sound, dt * 0.9 ** np.arange(400)), 0.0)
    return (
        f"dt = {dt:g} {plant.time_unit} is too long a step for {plant.name}: the {plant.method} method is "
        f'unstable there. Use a dt below {longest:.2g}, or set plant.method = "implicit".'
    )


def unstable_loop(plant: System, law: Law, period: int, values: dict[str, float]) -> str | None:
    """A message if the loop is unstable only because its controller runs every `period` steps."""
    eq, driven, law = plant.equations, tuple(limited_commands(plant.equations, law)), steady(law)
    if eq.discrete or not law.pure or not law.sensors or not driven:
        return None
    slopes = evaluator(tuple(eq.dynamics.values()), (*eq.states, *driven))(values)
    gains = evaluator(_feedback(eq, law), (*eq.states, *state_names(law)))(values)
    own, feedback = (tuple(map(tuple, x.tolist())) for x in (slopes, gains))
    if _loop_growth(own, feedback, plant.dt * period) <= _NOTICEABLE:
        return None
    return (
        f"the closed loop is unstable when the controller runs every {plant.dt * period:g} {plant.time_unit}, "
        "though it would be stable in continuous time. Use a shorter dt or controller.every, or lower gains."
    )


def amplification(z: NDArray[np.inexact], method: str) -> NDArray[np.inexact]:
    """The factor by which one step of a method multiplies a motion exp(λt), where z = λ dt."""
    if method not in ORDER:
        return np.asarray((1 - z + z**3 / 6) / (1 - z / 2) ** 4)  # RODAS3
    return np.asarray(sum(z**k / math.factorial(k) for k in range(ORDER[method] + 1)))


def _spurious_growth(z: NDArray[np.inexact], method: str) -> float:
    """The most that the method's growth per step exceeds both the true one and none, as a logarithm."""
    with np.errstate(all="ignore"):
        factor = np.abs(amplification(z, method))
        return float(np.max(np.log(factor + 1e-300) - np.maximum(z.real, 0.0)))


@functools.lru_cache(maxsize=64)
def _slopes(eq: Equations) -> Callable[[dict[str, float]], Floats]:
    return evaluator(integrated_rates(eq), eq.states)


@functools.cache
def _feedback(eq: Equations, law: Law) -> tuple[Any, ...]:
    """The commands and the controller's next state, in terms of the plant's state."""
    heard = {reading(name).name: eq.clean_sensors[name] for name in law.sensors}
    return (*substitute(limited_commands(eq, law), heard).values(), *substitute(law.updates, heard).values())


@functools.lru_cache(maxsize=16)
def _loop_growth(plant: Rows, feedback: Rows, period: float) -> float:
    """The growth per period that sampling adds to a loop that is stable without it."""
    slopes, gains = np.array(plant), np.array(feedback)
    if not (slopes.size and np.isfinite(slopes).all() and np.isfinite(gains).all()):
        return 0.0
    n, size = len(slopes), gains.shape[1]
    commands, updates = np.split(gains, [slopes.shape[1] - n])
    signals = np.vstack([np.eye(n, size), commands])
    continuous = np.vstack([slopes @ signals * period, updates - np.eye(size)[n:]])
    sampled = closed(
        held(slopes, period, 1), np.pad(np.vstack([updates, commands]), ((0, 0), (0, len(commands))))
    )
    if not np.isfinite(sampled).all() or np.linalg.eigvals(continuous).real.max() > _NOTICEABLE:
        return 0.0
    return float(np.abs(np.linalg.eigvals(sampled[:size, :size])).max() - 1)
