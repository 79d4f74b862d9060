"""A planner's limits, channel by channel. They are worked out once, since each plan of each life asks for them."""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hac.aliases import Bools, Floats
from hac.planners.decisions import REFERENCE, Decision, Entry, entries


@dataclass(frozen=True, eq=False)
class Channels:
    follows: tuple[str, ...]
    entries: tuple[Entry | None, ...]
    """For each channel of the reference, or for all alike. None is one that is not decided."""
    decisions: tuple[Decision, ...]

    @functools.cached_property
    def levels(self) -> tuple[Floats, Floats]:
        """`low` and `high`, with 0 for none."""
        stated = [entry or Entry() for entry in self.entries]
        return np.array([e.low or 0.0 for e in stated]), np.array([e.high or 0.0 for e in stated])

    @functools.cached_property
    def rates(self) -> Floats:
        own = [(entry and entry.rate) or math.inf for entry in self.entries]
        others = [decision.rate or math.inf for decision in self.decisions]
        rates = np.array([*np.broadcast_to(own, len(self.follows)), *others] if others else own)
        rates.flags.writeable = False
        return rates

    @functools.cached_property
    def limits_rate(self) -> bool:
        return bool(np.isfinite(self.rates).any())

    def limits(self, demand: Floats) -> tuple[Floats, Floats]:
        """A demand beyond a level is cut back to it, but never moved away from zero."""
        (low, high), (floor, ceiling), fixed = self.levels, self._cuts, self._fixed
        within = np.minimum(np.maximum(demand, floor), ceiling)
        least, most = np.minimum(within, low), np.maximum(within, high)
        return (
            (least, most)
            if fixed is None
            else (np.where(fixed, demand, least), np.where(fixed, demand, most))
        )

    @functools.cached_property
    def _cuts(self) -> tuple[Floats, Floats]:
        low, high = self.levels
        return np.where(low < 0, low, -np.inf), np.where(high > 0, high, np.inf)

    @functools.cached_property
    def _fixed(self) -> Bools | None:
        return np.array([entry is None for entry in self.entries]) if None in self.entries else None


def by_channel(
    low: object, high: object, rate: object, table: Mapping[str, Any] | None, follows: Sequence[str]
) -> tuple[Entry | None, ...]:
    """The entry for each channel of the reference, or one for all. What `table` leaves unsaid is as in the others."""
    columns = [value if isinstance(value, tuple) else (value,) for value in (low, high, rate)]
    count = max(*map(len, columns), len(follows) if table else 1)
    stated = [Entry(*(column[k % len(column)] for column in columns)) for k in range(count)]
    if not table:
        return tuple(stated)
    given = entries({key: value for key, value in table.items() if key == REFERENCE})
    listed = [given.get(f"{REFERENCE}.{name}", given.get(REFERENCE)) for name in follows or [""]]
    return tuple(
        entry and Entry(*(b if a is None else a for a, b in zip(entry, otherwise, strict=True)))
        for entry, otherwise in zip(itertools.cycle(listed), stated)
    )
