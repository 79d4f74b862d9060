"""A mission whose future is not known: a Markov process that may change at regular times."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from hac.aliases import Bools, Floats, Ints
from hac.errors import InputError, about
from hac.missions.base import MOST_PIECES, Mission, Rows, listed
from hac.missions.schedule import Schedule
from hac.model.distributions import as_law, to_table, to_uncertain
from hac.model.units import to_time
from hac.settings import NonNegative, Number, Span

_MOST_NUMBERS = 20_000_000
Chances = Annotated[tuple[NonNegative, ...], Field(fail_fast=True), BeforeValidator(listed)]


def _laws(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return tuple(map(to_uncertain, listed(value)))
    return None if value is None else to_uncertain(value)


def _tables(value: Any) -> Any:
    return list(map(to_table, value)) if isinstance(value, tuple) else to_table(value)


@dataclass(frozen=True)
class Futures(Schedule):
    """Futures of a random mission. It has no memory but its present value, so each can go on in many ways."""

    onward: Callable[..., Schedule]
    """As many futures again, from `now` and a `present` value for each."""

    def branched(self, which: Ints, time: float, rng: np.random.Generator) -> Schedule:
        piece, values = self.piece(time), self.values[which]
        values[:, piece:] = self.onward(now=self.times[piece], present=values[:, piece], rng=rng).values
        return replace(self, values=values)


class Random(Mission):
    """A demand that is drawn anew at regular times. Predictions know its law and its present value only.

    Attributes
    ----------
    every
        The time between draws.
    value
        The distribution to draw from, or a list with one a channel.
    levels, probabilities
        In place of `value`: the demands that can occur, and the chance of each (by default equal).
    transitions
        With `levels`: row i holds the chances of each level after level i. `probabilities` is then for
        the first draw only.
    persistence
        The chance that the demand stays as it is, in place of a draw.
    low, high
        Limits to which draws are clipped.
    weight
        How much the mission counts in the tracking cost.
    """

    every: Span
    value: Annotated[Any, PlainValidator(_laws), PlainSerializer(_tables)] = None
    levels: Rows | None = None
    probabilities: Chances | None = None
    transitions: Annotated[tuple[Chances, ...], Field(fail_fast=True), BeforeValidator(listed)] | None = None
    persistence: NonNegative = Field(0.0, le=1)
    low: Number | None = None
    high: Number | None = None
    weight: NonNegative = 1.0

    @model_validator(mode="after")
    def _match(self) -> Self:
        if (self.value is None) == (self.levels is None):
            raise InputError("give either value, a distribution, or levels, a list")
        if self.low is not None and self.high is not None and self.low > self.high:
            raise InputError(f"low ({self.low:g}) is above high ({self.high:g})")
        if self.levels is None:
            if self.probabilities is not None or self.transitions is not None:
                raise InputError("probabilities and transitions go with levels, not with value")
            return self
        count = len(self.levels)
        if self.transitions is not None and len(self.transitions) != count:
            raise InputError(f"transitions needs one row for each of the {count} levels")
        if self.transitions is not None and len(np.unique(self._levels(), axis=0)) < count:
            raise InputError("with transitions, the levels must differ: the present one has to be recognised")
        rows = [("probabilities", self.probabilities), *(("transitions", r) for r in self.transitions or ())]
        for key, row in rows:
            if row is not None and (len(row) != count or abs(sum(row) - 1) > 1e-3):
                raise InputError(f"{key}: expected {count} chances that add up to 1, not {list(row)}")
        return self

    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        return self.forecast(0.0, until, None, 1, unit, rng)

    def forecast(
        self,
        now: float,
        until: float,
        present: Floats | None,
        count: int,
        unit: str,
        rng: np.random.Generator,
    ) -> Schedule:
        with about("every"):
            every = to_time(self.every, unit)
        if (until - now) / every > min(MOST_PIECES, _MOST_NUMBERS / count):
            raise InputError(
                f"a random mission that changes every {every:g} {unit} is too much to hold for {count:,} "
                f"sample(s) to the time {until:g}. Lengthen its `every`, or lower predictor.samples or horizon."
            )
        first = math.floor(now / every + 1e-9)
        times = np.arange(first, max(math.floor(until / every), first) + 1) * every
        times[0] = now
        # Each quantity has its own stream, filled in order of time, so a longer run extends a shorter one.
        shape, (staying, drawing) = (len(times), count), rng.spawn(2)
        stays = staying.random(shape) < self.persistence
        values = (self._drawn if self.levels is None else self._chained)(stays, present, drawing)
        values = np.ascontiguousarray(values.transpose(1, 0, 2))
        onward = functools.partial(self.forecast, until=until, count=count, unit=unit)
        return Futures(times, values, np.zeros_like(values), np.full(len(times), self.weight), onward)

    def _levels(self) -> Any:
        assert self.levels
        return self._clipped(np.reshape(self.levels, (len(self.levels), -1)))

    def _clipped(self, values: Floats) -> Floats:
        return values if self.low is None and self.high is None else np.clip(values, self.low, self.high)

    def _drawn(self, stays: Bools, present: Floats | None, rng: np.random.Generator) -> Floats:
        """Values by piece, future and channel."""
        laws: Any = self.value if isinstance(self.value, tuple) else (self.value,)
        draws = [
            as_law(law).sample(own, stays.size) for law, own in zip(laws, rng.spawn(len(laws)), strict=True)
        ]
        values = self._clipped(np.column_stack(draws).reshape(*stays.shape, -1))
        if present is not None:
            values[0] = present
        latest = np.maximum.accumulate(np.where(stays, 0, np.arange(len(stays))[:, None]), axis=0)
        return np.take_along_axis(values, latest[..., None], axis=0)

    def _chained(self, stays: Bools, present: Floats | None, rng: np.random.Generator) -> Floats:
        levels, luck = self._levels(), rng.random(stays.shape)
        start = np.array(self.probabilities or np.ones(len(levels)))
        sums = np.cumsum([*(self.transitions or [start] * len(levels)), start], axis=1)
        edges = sums[:, :-1] / sums[:, -1:]
        path = np.empty(stays.shape, int)
        if present is None:
            path[0] = np.searchsorted(edges[-1], luck[0], side="right")
        else:
            path[0] = np.abs(levels - np.atleast_2d(present)[:, None]).sum(axis=2).argmin(axis=1)
        for k in range(1, len(path)):
            path[k] = np.where(stays[k], path[k - 1], (edges[path[k - 1]] <= luck[k, :, None]).sum(axis=1))
        return levels[path]
