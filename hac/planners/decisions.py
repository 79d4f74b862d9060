"""What a planner may decide: the `decide` table as users write it, and a `Decision` as planners get it."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from pydantic import PlainValidator

from hac.errors import InputError, about, unknown
from hac.missions.schedule import Schedule
from hac.model.distributions import to_number

REFERENCE = "reference"
_MOST_CORNERED = 3
_FORMS = "[low, high], or { low = ..., high = ..., rate = ... }"


@dataclass(frozen=True)
class Decision:
    """A parameter of the controller, or an input that no controller drives, which a plan may set.

    Attributes
    ----------
    name
        As in `decide`, such as "controller.kp" or "plant.derating".
    low, high
        Its bounds.
    rate
        The fastest that it may change, per unit of time; None if it may jump.
    initial
        The scenario's own value, brought within the bounds. It holds wherever a plan does not name the decision.
    """

    name: str
    low: float
    high: float
    rate: float | None
    initial: float


class Entry(NamedTuple):
    """What is stated of one decision. Only a channel of the reference may lack a bound."""

    low: float | None = None
    high: float | None = None
    rate: float | None = None


def entries(table: Mapping[str, Any] | None) -> dict[str, Entry]:
    """The entries of a `decide` table by dotted name."""
    if not isinstance(table, Mapping | None):
        raise InputError(f"expected a table, such as {{ controller.kp = [0.1, 2.0] }}, but got {table!r}")
    found = {}
    for name, value in flattened(table or {}):
        with about(name):
            found[name] = _entry(value)
    return found


def corners(decisions: Sequence[Decision]) -> list[dict[str, float]]:
    """Each way to have all decisions at a bound; for many decisions, all at the lower and all at the upper."""
    ends = [(decision.low, decision.high) for decision in decisions]
    rows = itertools.product(*ends) if len(ends) <= _MOST_CORNERED else zip(*ends, strict=True)
    return [dict(zip((d.name for d in decisions), row, strict=True)) for row in dict.fromkeys(rows)]


def unplanned(mission: Schedule, decisions: Sequence[Decision]) -> Schedule:
    """All channels before any plan: the mission's own, and each decision at its initial value."""
    initial = np.broadcast_to([d.initial for d in decisions], (*mission.values.shape[:2], len(decisions)))
    values, slopes = np.dstack([mission.values, initial]), np.dstack([mission.slopes, 0 * initial])
    return Schedule(mission.times, values, slopes, mission.weights)


def flattened(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    """Each dotted name with what is given for it. `controller.low = [0, 1]` is a decision, and `low = 0` a bound."""
    for key, value in table.items():
        if (
            isinstance(value, Mapping)
            and value
            and not (value.keys() & set(Entry._fields) and _is_flat(value))
        ):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def nested(flat: Mapping[str, object]) -> dict[str, Any]:
    """Dotted names as the nested tables that TOML makes of them."""
    table: dict[str, Any] = {}
    for name, value in flat.items():
        *path, last = name.split(".")
        holder = table
        for depth, step in enumerate(path, 1):
            if (whole := ".".join(path[:depth])) in flat:
                raise InputError(f"give {whole} or {name}, not both")
            holder = holder.setdefault(step, {})
        holder[last] = value
    return table


def _is_flat(table: Mapping[str, object]) -> bool:
    return not any(isinstance(x, Mapping | list | tuple | np.ndarray) for x in table.values())


def _entry(value: object) -> Entry:
    if isinstance(value, list | tuple | np.ndarray) and np.shape(np.array(value, object)) == (2,):
        value = dict(zip(Entry._fields, value, strict=False))
    if not isinstance(value, Mapping) or not value:
        raise InputError(f"expected {_FORMS}, but got {value!r}")
    for key in value:
        if key not in Entry._fields:
            raise unknown("key", key, Entry._fields)
    entry = Entry(**{key: to_number(x) for key, x in value.items() if x is not None})
    if entry.low is not None and entry.high is not None and entry.low > entry.high:
        raise InputError(f"the bounds are empty: low ({entry.low:g}) is above high ({entry.high:g})")
    if entry.rate is not None and entry.rate <= 0:
        raise InputError(f"rate must be above 0, not {entry.rate:g}")
    return entry


def _table(value: Mapping[str, Any] | None) -> dict[str, Any] | None:
    given = {name: entry._asdict() for name, entry in entries(value).items()}
    return nested({name: {k: x for k, x in e.items() if x is not None} for name, e in given.items()}) or None


def _by_channel(value: Any) -> float | tuple[float, ...] | None:
    if not isinstance(value, list | tuple) and not np.ndim(value):
        return None if value is None else to_number(value)
    if not len(value):
        raise InputError("expected a number, or a list with one number a channel")
    return tuple(map(to_number, value))


def _rates(value: object) -> float | tuple[float, ...] | None:
    rates = _by_channel(value)
    if rates is not None and np.min(rates) <= 0:
        raise InputError(f"should be greater than 0, not {value!r}")
    return rates


Table = Annotated[Any, PlainValidator(_table)]
"""Held as nested tables, so that a dotted key reaches each bound."""
ByChannel = Annotated[Any, PlainValidator(_by_channel)]
"""One number, or a tuple with one for each channel of the reference."""
Rates = Annotated[Any, PlainValidator(_rates)]
