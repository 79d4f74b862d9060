"""Missions that are known in advance: piecewise, periodic, and read from a table."""

import functools
import math
import warnings
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, StrictBool, model_validator

from hac.aliases import Floats
from hac.errors import InputError, about
from hac.missions.base import MOST_PIECES, Mission, Rows, listed
from hac.missions.schedule import Schedule
from hac.model.units import to_time
from hac.settings import Instant, NonNegative, Span

Times = Annotated[tuple[Instant, ...], Field(fail_fast=True), BeforeValidator(listed)]
Weights = Annotated[tuple[NonNegative, ...], Field(fail_fast=True), BeforeValidator(listed)]


class _Points(Mission):
    times: Times | None = None
    values: Rows
    weights: Weights | None = None
    ramps: StrictBool = False

    @model_validator(mode="after")
    def _match(self) -> Self:
        for key in ("times", "weights"):
            given = getattr(self, key)
            if given is not None and len(given) != len(self.values):
                raise InputError(f"there are {len(self.values)} values but {len(given)} {key}")
        return self

    def _points(self, unit: str, period: float | None = None) -> tuple[Any, Any, Any]:
        count = len(self.values)
        if self.times is None:
            times = np.arange(count) * (period or 0.0) / count
        else:
            with about("times"):
                times = np.array([to_time(time, unit) for time in self.times])
        return times, np.reshape(self.values, (count, -1)), np.array(self.weights or np.ones(count))


class Piecewise(_Points):
    """Steps or ramps. The first value also holds before its time, and the last for ever.

    Attributes
    ----------
    times, values
        When each value is asked for. A value is a number, or a list with one number a channel.
    weights
        How much the stretch from each time to the next counts in the tracking cost; 1 by default.
    ramps
        Whether to move in a straight line from each value to the next. A time given twice makes a jump.
    """

    times: Times

    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        return _through(*self._points(unit), self.ramps)


class Periodic(_Points):
    """A cycle that repeats from time 0. It takes the keys of `Piecewise`, with `times` within one period.

    Attributes
    ----------
    period
        The length of the cycle. Without `times`, the values share it equally.
    """

    period: Span

    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        with about("period"):
            period = to_time(self.period, unit)
        return _through(*_repeated(*self._points(unit, period), period, until), self.ramps)


class Tabulated(Mission):
    """A profile in a file: CSV, other delimited text, or a workbook.

    Attributes
    ----------
    file
        Its path.
    time, value, weight
        The names of the columns; `value` is a list for several channels. A column called "weight" is
        used if there is one.
    time_unit
        The unit of the times, if it is not the plant's. Dates and clock times count from the first row.
    decimal
        The decimal mark, where the file leaves it in doubt.
    date_order
        "dmy", "mdy" or "ymd", for dates such as 01/02/03 that do not show it.
    period
        If given, the table is one cycle of this length.
    ramps
        As for `Piecewise`.
    """

    file: Annotated[str, BeforeValidator(lambda path: str(path) if isinstance(path, Path) else path)]
    time: str = "time"
    value: Annotated[str | Annotated[tuple[str, ...], Field(fail_fast=True)], Field(min_length=1)] = (
        "reference"
    )
    weight: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    period: Span | None = None
    ramps: StrictBool = False
    date_order: Literal["dmy", "mdy", "ymd"] | None = None

    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        try:
            status = Path(self.file).stat()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot read {self.file}: {getattr(error, 'strerror', error)}") from None
        points = _read(self, unit, (status.st_ino, status.st_mtime_ns, status.st_size))
        if self.period is not None:
            with about("period"):
                points = _repeated(*points, to_time(self.period, unit), until)
        return _through(*points, self.ramps)


@functools.lru_cache(maxsize=8)
def _read(mission: Tabulated, unit: str, version: tuple[int, ...]) -> tuple[Any, Any, Any]:
    """The times, values and weights. Every prediction asks for them, so each `version` is read once."""
    from hac.tables.table import read_table

    channels = [mission.value] if isinstance(mission.value, str) else list(mission.value)
    weight = mission.weight or "weight"
    required = dict.fromkeys([mission.time, *channels, *([weight] if mission.weight else [])])
    optional = [] if weight in required else [weight]
    table = read_table(
        Path(mission.file),
        list(required),
        optional=optional,
        decimal=mission.decimal,
        date_order=mission.date_order,
    )
    for note in table.notes:
        warnings.warn(note, stacklevel=1)
    if len(table) > MOST_PIECES:
        raise InputError(f"{mission.file} has {len(table):,} rows; a mission takes {MOST_PIECES:,}")

    if not table.is_dated(mission.time) and (first := table.take_as_dates(mission.time, serials=False)):
        warnings.warn(
            f"{mission.file}: the numbers in column {mission.time!r} were read as dates, from {first}",
            stacklevel=1,
        )
    times, values = table.times(mission.time), [table.numbers(name) for name in channels]
    weights = table.numbers(weight) if weight in table.columns else np.ones(len(table))
    given = mission.time_unit
    if table.is_dated(mission.time):
        times, given = times - times[0], "s"
    columns = zip([mission.time, *channels, weight], [times, *values, weights], strict=True)
    for name, wrong, problem in (
        *((name, np.isnan(column), "a number is missing") for name, column in columns),
        (mission.time, times < 0, "a time cannot come before the start"),
        (mission.time, np.diff(times, prepend=0.0) < 0, "the times must be in rising order"),
        (weight, weights < 0, "a weight cannot be negative"),
    ):
        if wrong.any():
            raise InputError(f"{table.where(int(wrong.argmax()), name)}: {problem}")
    with about("time_unit"):
        return times * to_time(f"1 {given or ''}", unit), np.column_stack(values), weights


def _repeated(
    times: Floats, values: Floats, weights: Floats, period: float, until: float
) -> tuple[Floats, Floats, Floats]:
    """The points of one cycle, repeated from the cycle before time 0 to the one after `until`."""
    if times.max() > period * (1 + 1e-12):
        raise InputError(f"the time {times.max():g} is beyond the period of {period:g}")
    _require_order(times)
    if until / period * len(times) > MOST_PIECES:
        raise InputError(f"a period of {period:g} makes over {MOST_PIECES:,} pieces by the time {until:g}")
    cycles = np.arange(-1, math.floor(until / period) + 2)
    # Rounding must not put the end of a cycle after the start of the next.
    times = np.maximum.accumulate((cycles[:, None] * period + times).ravel())
    return times, np.tile(values, (len(cycles), 1)), np.tile(weights, len(cycles))


def _require_order(times: Floats) -> None:
    if (falls := np.diff(times) < 0).any():
        k = falls.argmax()
        raise InputError(f"the times must be in rising order, but {times[k + 1]:g} follows {times[k]:g}")


def _through(times: Floats, values: Floats, weights: Floats, ramps: bool) -> Schedule:
    """The schedule from time 0 that passes through these points."""
    _require_order(times)
    if times[0] > 0:
        times, values, weights = (
            np.append(0.0, times),
            np.vstack([values[0], values]),
            np.r_[weights[0], weights],
        )
    lengths = np.diff(times, append=math.inf)
    kept = lengths > 1e-14 * np.abs(times)
    rises = np.diff(values, axis=0, append=values[-1:]) * ramps
    slopes = rises[kept] / lengths[kept, None]
    schedule = Schedule(times[kept], values[None, kept], slopes[None], weights[kept])
    return schedule.between(0.0, math.inf)
