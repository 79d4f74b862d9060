"""Settings with one entry a signal: which sensors and inputs a controller uses, and its limits."""

import math
import numbers
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from hac.controllers.base import choose, own
from hac.errors import InputError
from hac.model.distributions import to_number
from hac.model.equations import Equations
from hac.native.functions import clip


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) or np.ndim(value) else [value]


def _names(value: Any) -> tuple[str, ...]:
    names = _listed(value)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"expected a name or a list of names, but got {value!r}")
    if len(set(names)) < len(names):
        raise InputError(f"a name comes twice in {names}")
    return tuple(names)


def _limit(value: Any) -> float:
    return float(value) if isinstance(value, numbers.Real) and abs(value) == math.inf else to_number(value)


Names = Annotated[Any, PlainValidator(lambda value: None if value is None else _names(value))]
"""A name or a list of names, held as a tuple."""
Numbers = Annotated[Any, PlainValidator(lambda value: tuple(map(to_number, _listed(value))))]
"""One number for all inputs, or a list with one for each."""
Limits = Annotated[
    Any, PlainValidator(lambda value: None if value is None else tuple(map(_limit, _listed(value))))
]
"""The same, where an infinite entry is no limit."""


def choose_all(what: str, names: Sequence[str] | None, among: Sequence[str]) -> tuple[str, ...]:
    """The named sensors or inputs, or the only one."""
    return (choose(what, None, among),) if names is None else tuple(choose(what, n, among) for n in names)


def each(key: str, values: Sequence[float], inputs: Sequence[str]) -> list[float]:
    """One value for each input."""
    if len(values) not in (1, len(inputs)):
        raise InputError(
            f"{key} has {len(values)} entries for the {len(inputs)} input(s) {', '.join(inputs)}"
        )
    return list(values) * (len(inputs) if len(values) == 1 else 1)


def limited(
    wanted: dict[str, Any], low: Sequence[float] | None, high: Sequence[float] | None, plant: Equations
) -> tuple[dict[str, Any], dict[str, float]]:
    """The commands within the controller's limits and the plant's, and the values of those limits."""
    lows, highs = (
        each("low", low or [-math.inf], list(wanted)),
        each("high", high or [math.inf], list(wanted)),
    )
    commands, values = {}, dict[str, float]()
    for name, least, most in zip(wanted, lows, highs, strict=True):
        floor, ceiling = plant.limit(name)
        least, most = (
            least if floor is None else max(least, floor),
            most if ceiling is None else min(most, ceiling),
        )
        if least > most or least == math.inf or most == -math.inf:
            raise InputError(f"the limits of {name} leave no room: low is {least:g} and high is {most:g}")
        ends = {f"low.{name}": least, f"high.{name}": most}
        values |= {key: end for key, end in ends.items() if math.isfinite(end)}
        commands[name] = clip(wanted[name], *(own(key) if key in values else None for key in ends))
    return commands, values
