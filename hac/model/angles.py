"""Quantities that wrap, such as angles: their range, and which sensors read one."""

import math
from collections.abc import Collection, Mapping

import sympy

from hac.errors import InputError
from hac.model.distributions import to_number
from hac.native.functions import Wrap

Period = float | tuple[float, float]
"""As users give it: a period, centred on 0, or the two ends of one."""


def to_range(period: Period) -> tuple[float, float]:
    """The lower end of the range, and the period."""
    ends = period if isinstance(period, tuple | list) else (-to_number(period) / 2, period / 2)
    if len(ends) != 2 or not 0 < to_number(ends[1]) - to_number(ends[0]) < math.inf:
        raise InputError(f"wrap takes a period above 0, such as 360, or its two ends, not {period!r}")
    return float(ends[0]), float(ends[1] - ends[0])


def reading_period(
    sensor: sympy.Expr, wraps: Mapping[str, tuple[float, float]], states: Collection[str], moving: set[str]
) -> float | None:
    """The period of a sensor that reads an angle, or a sum of angles, with any scale, offset and noise.

    An angle is a wrapped formula of the states, an arctan2 of them, or a state that wraps. Of the states
    that are `moving`, others may be added only to a state that wraps and is read as it is.
    """
    periods = {part: part.args[1] for part in sensor.atoms(Wrap)}
    periods |= dict.fromkeys(sensor.atoms(sympy.atan2), 2 * math.pi)
    periods = {part: p for part, p in periods.items() if any(s.name in states for s in part.free_symbols)}
    periods |= {s: wraps[s.name][1] for s in sensor.free_symbols if s.name in wraps}
    marks = {part: sympy.Dummy(real=True) for part in periods}
    outer = sensor.xreplace(marks)
    gains = {part: outer.diff(mark) for part, mark in marks.items() if outer.has(mark)}
    # In `x - x % step`, the remainder only rounds x, and unwrapping it would leave nothing.
    beside = [*gains, *outer.free_symbols]
    for part in (part for part in gains if isinstance(part, Wrap)):
        own = [s for s in part.free_symbols if s.name in states]
        if any(other.has(*own) for other in beside if other != part):
            return None
    jumps = [gain * periods[part] for part, gain in gains.items()]
    if not jumps or not all(jump.is_number and jump != 0 for jump in jumps):
        return None
    as_it_is = all(part.is_Symbol and abs(gain) == 1 for part, gain in gains.items())
    if not as_it_is and any(s.name in moving for s in outer.free_symbols):
        return None
    sizes = [abs(float(jump)) for jump in jumps]
    return (
        min(sizes)
        if all(math.isclose(size / min(sizes), round(size / min(sizes))) for size in sizes)
        else None
    )


def unwrapped(sensor: sympy.Expr, states: Collection[str]) -> sympy.Expr:
    """The sensor without its outermost wrapping of the states."""
    parts = (part for part in sensor.atoms(Wrap) if any(s.name in states for s in part.free_symbols))
    return sensor.xreplace({part: part.args[0] for part in parts})
