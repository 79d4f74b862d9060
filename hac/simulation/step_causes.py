"""Why a step is too long, found by probing the rates where the screen saw it go wrong."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.model.delay import integrated_rates
from hac.model.system import System
from hac.model.units import format_time
from hac.native.lower import evaluator
from hac.simulation.rig import Rig
from hac.simulation.screening import Suspicion, visited
from hac.simulation.short_steps import PARTS
from hac.simulation.snapshots import TIME

_HALVINGS = 40
_MOST_PARTS = 100_000
_STIFF = 1.0  # steps to a time constant

Values = dict[str, float]


class Cause(NamedTuple):
    words: str
    """What goes wrong, and what to change."""
    parts: int = PARTS
    """In how many parts a step would have to be taken, for the difference to show."""


def cause(rig: Rig, suspicion: Suspicion) -> Cause:
    plant, worst = rig.plant, suspicion.moments[-1, TIME]

    def around(time: float) -> str:
        return f"Around {format_time(time, plant.time_unit)}"

    if suspicion.timed:
        return Cause(
            f"{around(worst + plant.dt)}, a pulse or a switch in time falls inside one step. Use a dt well "
            "below its length, or give it as events or as the reference, on which steps end exactly."
        )
    points = [values for moment in suspicion.moments for values in visited(rig, moment)]
    turns = [turn for values in points for turn in _turns(plant, values)]
    jumped = [(state, values) for state, values, jumps in turns if jumps]
    if len(jumped) > 1:
        state, values = jumped[0]
        return Cause(
            f"{around(values['time'])}, {state} chatters: its rate jumps and changes sign at a discontinuity, "
            "which each step overshoots. Write dry friction with hac.friction, which sticks. Give another "
            "switch some hysteresis or a slope, or use a far shorter dt.",
            PARTS**2,
        )
    seen = max(_fastest(plant, values) for values in points)
    rate, state, time = max([seen, *(_fastest(plant, values) for _, values, jumps in turns if not jumps)])
    if rate * plant.dt > _STIFF:
        # An implicit step copes with the stiffness at its start, but not with what it only passes through.
        hidden, implicit = rate > 2 * seen[0], plant.method == "implicit"
        return Cause(
            f"{around(time)}, the plant is stiff: {state} has a time constant of {1 / rate:.2g} "
            f"{plant.time_unit}. Use a dt below that"
            + ("." if hidden or implicit else ', or plant.method = "implicit".')
            + " If this is smoothed dry friction, write it with hac.friction." * hidden,
            PARTS if implicit and not hidden else math.ceil(min(rate * plant.dt, _MOST_PARTS)),
        )
    better = ', or plant.method = "rk4"' if plant.method == "euler" else ""
    return Cause(
        f"{around(worst)}, the rate of {suspicion.state} changes too much within one step. "
        f"Use a shorter dt{better}."
    )


def _turns(plant: System, values: Values) -> list[tuple[str, Values, bool]]:
    """Each state whose rate changes sign within a step straight ahead: where it does, and whether by a jump."""
    eq = plant.equations
    rates: Callable[[Values], Floats] = evaluator(integrated_rates(eq))
    start, slope, limits = (
        np.array([values[name] for name in eq.states]),
        rates(values),
        plant.limits(eq.states),
    )

    def ahead(share: float) -> Values:
        x = np.clip(start + share * plant.dt * slope, *limits)
        return values | dict(zip(eq.states, x.tolist(), strict=True))

    found = []
    for i in np.flatnonzero(rates(ahead(1.0)) * slope < 0):
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if rates(ahead(middle))[i] * slope[i] > 0 else (low, middle)
        gap = abs(rates(ahead(low))[i] - rates(ahead(high))[i])
        found.append((eq.states[i], ahead(low), bool(gap > 0.01 * abs(slope[i]))))
    return found


def _fastest(plant: System, values: Values) -> tuple[float, str, float]:
    """The largest pole, the state that takes most part in it, and the time."""
    eq = plant.equations
    slopes = np.nan_to_num(evaluator(integrated_rates(eq), eq.states)(values), posinf=0.0, neginf=0.0)
    poles, right = np.linalg.eig(slopes)
    k = int(np.argmax(np.abs(poles)))
    shares = np.abs(right[:, k] * np.linalg.pinv(right)[k])
    return float(abs(poles[k])), eq.states[int(np.argmax(shares))], values["time"]
