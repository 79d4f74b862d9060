"""Totals as further states of a loop, so that every method carries them and every audit sees them.

The total `energy` becomes the state `total.energy`, which starts at zero and acts on nothing. The tracking cost
needs the mission's own reference and its weight, and they come as further channels after the loop's own.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import sympy
from sympy import Expr

from hac.controllers.base import Law, reference
from hac.controllers.closed_loop import limited_commands, references, slow_loop, smooth_loop
from hac.errors import InputError, unknown
from hac.missions.schedule import Schedule
from hac.model.equations import Equations, names_in, substitute, symbol
from hac.native.functions import Wrap, wrapped

TOTAL, TRACKING = "total.", "tracking_cost"
_WEIGHT = "reference.weight"


def named(totals: str | Iterable[str]) -> tuple[str, ...]:
    """The totals that a user asks for, by one name or several."""
    names = list(totals) if isinstance(totals, Iterable) and not isinstance(totals, str) else [totals]
    if not all(isinstance(name, str) for name in names):
        raise InputError(f'totals takes names, such as ["energy", "{TRACKING}"], not {totals!r}')
    return tuple(dict.fromkeys(names))


@functools.lru_cache(maxsize=64)
def counting(model: Equations, law: Law, counted: tuple[str, ...]) -> Equations:
    """The model with a state for each of these totals. `law` is the controller's own."""
    if not counted:
        return model
    for name in counted:
        if name != TRACKING and name not in model.totals:
            raise unknown("total", name, (TRACKING, *model.totals))
    rates = {TOTAL + k: _tracking(model, law) if k == TRACKING else model.totals[k] for k in counted}
    if model.discrete:
        rates = {name: symbol(name) + rate * symbol("dt") for name, rate in rates.items()}
    return replace(model, dynamics=model.dynamics | rates)


def _tracking(model: Equations, law: Law) -> Expr:
    """The weight times (error + offset)², multiplied out.

    The error is the loop's own, and the offset is from the mission to the planned reference. Only the error is
    fast, so a table of bursts needs no axis for the mission.
    """
    cost = sympy.S.Zero
    for i, name in enumerate(law.follows):
        sensed, demand = name in model.sensors and not law.open_loop, symbol(f"reference.demand.{i}")
        actual = model.clean_sensors[name] if sensed else symbol(name) if name in model.inputs else None
        if actual is None:  # the model takes the reference for what follows it
            cost += (reference(i) - demand) ** 2
        elif not sensed:
            cost += (actual - demand) ** 2
        elif period := model.sensor_periods.get(name):
            cost += wrapped(actual - demand, -period / 2, period) ** 2
        else:
            # A wrap by no turns keeps a difference in one piece, where its two parts would be averaged apart.
            error, offset = Wrap(actual - reference(i), 0, 0), Wrap(reference(i) - demand, 0, 0)
            cost += error**2 + 2 * error * offset + offset**2
    return symbol(_WEIGHT) * cost


@functools.cache
def sums(model: Equations) -> dict[str, Expr]:
    """The rate of each state that is a total."""
    found = {name: e for name, e in model.dynamics.items() if name.startswith(TOTAL)}
    return {k: (e - symbol(k)) / symbol("dt") for k, e in found.items()} if model.discrete else found


def outcomes(model: Equations) -> list[Expr]:
    """What a prediction is about: the failures and the totals. A state that bears on none can be left out."""
    return [*model.failures.values(), *map(symbol, sums(model))]


@functools.cache
def channels(model: Equations, law: Law) -> tuple[str, ...]:
    """The names of all channels: those of the reference, and any that the tracking cost adds."""
    demands = (*(f"reference.demand.{i}" for i in range(len(law.follows))), _WEIGHT)
    return references(law) + demands * (TOTAL + TRACKING in model.dynamics)


def with_demand(planned: Schedule, demand: Schedule, followed: int, count: int) -> Schedule:
    """The planned reference of `count` samples, with the channels that the tracking cost adds."""
    if not np.array_equal(planned.times, demand.times):
        times = np.union1d(planned.times, demand.times)
        planned, demand = planned.on(times), demand.on(times)
    sizes = {len(planned.values), len(demand.values)}
    if len(sizes - {1}) > 1:
        planned, demand, sizes = planned.futures(np.arange(count)), demand.futures(np.arange(count)), {count}
    own = planned.values.shape[2]
    values, slopes = np.zeros((2, max(sizes), len(planned.times), own + followed + 1))
    values[..., :own], values[..., own:-1] = planned.values, demand.values[..., :followed]
    slopes[..., :own], slopes[..., own:-1] = planned.slopes, demand.slopes[..., :followed]
    values[..., -1] = demand.weights
    return Schedule(planned.times, values, slopes, demand.weights)


@functools.cache
def smooth_equations(model: Equations, law: Law) -> Equations:
    """The closed loop as differential equations, with its totals."""
    return replace(smooth_loop(model, law), inputs=channels(model, law))


@functools.cache
def slow_equations(model: Equations, law: Law) -> Equations:
    """The model's own slow equations, with the totals as they are while each sensor is held at its reference."""
    if not sums(model):
        return slow_loop(model, law)
    quick = {k for k in model.states if k not in model.slow and not model.is_constant(k)}
    commands = {k: e for k, e in limited_commands(model, law).items() if _is_direct(e, law)}
    held = {model.clean_sensors[k]: reference(i) for i, k in enumerate(law.follows) if k in model.sensors}
    rates = {name: e.xreplace(held) for name, e in sums(model).items()}
    rates = substitute(rates, commands | _pinned(held.items(), quick))
    for name, rate in rates.items():
        if lacking := names_in([rate]) & (quick | law.commands.keys()):
            raise InputError(f"the total {name.removeprefix(TOTAL)} needs {min(lacking)}, which slow() lacks")
    loop = slow_loop(replace(model, slow=model.slow | rates), law)
    resting = [k for k in model.inputs if k in names_in(rates.values()) and k not in loop.parameters]
    return replace(loop, inputs=channels(model, law), parameters=(*loop.parameters, *resting))


def _is_direct(command: Expr, law: Law) -> bool:
    return names_in([command]) <= set(references(law))


def _pinned(held: Iterable[tuple[Expr, Expr]], quick: set[str]) -> dict[str, Expr]:
    """The value of each of the `quick` states that a held sensor gives away, by being linear in it alone."""
    found = {}
    for sensor, level in held:
        if len(names := names_in([sensor]) & quick) == 1:
            x = symbol(min(names))
            if (slope := sensor.diff(x)) != 0 and not slope.has(x):
                found[x.name] = (level - sensor.xreplace({x: sympy.S.Zero})) / slope
    return found
