"""A table made ready for fitting: each unit's history and end, and the forms of law that suit them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hac.errors import InputError, unknown
from hac.fitting.conditions import Shifts, fit_shifts
from hac.fitting.histories import History, is_destructive, levels, read_histories
from hac.fitting.laws import LAWS, LEARNT, Form
from hac.fitting.reading import Columns, listed, warn
from hac.fitting.stresses import with_stresses
from hac.fitting.wild import WILD, without_absurd, without_wild
from hac.tables.table import Source

_MOST_READINGS = 10_000


@dataclass(frozen=True)
class Options:
    """The forms that the data and the user allow. In each tuple the usual one comes first."""

    columns: Columns
    base: Form
    laws: tuple[str, ...]
    details: dict[str, tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class Fleet:
    """`units` have their ends and no wild readings. `raw` are the same units as a prediction would get them."""

    options: Options
    units: list[History]
    raw: list[History]
    shifts: Shifts | None


def read_fleet(
    data: Source,
    columns: Columns,
    threshold: float | None,
    law: str | None,
    origin: float | str | None,
    decimal: str | None,
) -> Fleet:
    """Refuse histories that no law could be fitted to."""
    if law is not None and (law := law.strip().lower()) not in (*LAWS, *LEARNT):
        raise unknown("law", law, (*LAWS, *LEARNT))
    if threshold is None and not columns.failed:
        raise InputError(
            "say when a unit has failed: give --threshold, or --failed for units that were run to failure"
        )
    if threshold is not None and not math.isfinite(threshold):
        raise InputError(f"the threshold must be a finite number, not {threshold}")
    if law in LAWS and columns.other_signals:
        raise InputError(
            f"the {law} law follows one signal. For several, leave the law out or ask for 'paths'."
        )
    raw, columns = read_histories(data, columns, decimal, origin)
    _check_units(raw, columns, threshold)
    shifts = fit_shifts(raw, columns.conditions) if columns.conditions else None
    raw = [shifts.corrected(unit, columns.conditions) for unit in raw] if shifts else raw
    units, wild = without_wild(raw)
    units, absurd = without_absurd(units, threshold is not None)
    units = [unit.select(slice(unit.read[-1] + 1)) for unit in units]
    if wild := sorted(wild + absurd):
        warn(
            f"readings are over {WILD:g} standard deviations from their neighbours at row "
            f"{listed([str(row) for row in wild])}, and are left out"
        )
    sign = 1 if columns.other_signals and threshold is None else _direction(units, columns, threshold)
    units = [unit.ended(threshold, sign) for unit in units]
    level = np.mean([u.last_level for u in units if u.broke]) if threshold is None else threshold
    base = Form(LAWS[0], float(level), "rising" if sign > 0 else "falling")
    base, stresses = with_stresses(
        replace(base, screened=bool(wild), given=threshold is not None), units, columns
    )
    details: dict[str, tuple[Any, ...]] = stresses | {"origin": _origins(units, columns, origin)}
    signal = np.concatenate([unit.signal[unit.read] for unit in units])
    if signal.min() > 0 and signal.max() > 2 * signal.min():
        details["sensor"] = ("absolute", "relative")
    elif not is_destructive(units):
        details["sensor"] = ("absolute", "growing")
    base = replace(base, **{name: values[0] for name, values in details.items()})
    return Fleet(Options(columns, base, _laws(units, base, law), details), units, raw, shifts)


def usable(units: Sequence[History], form: Form) -> list[History]:
    """The part of each history that the fit of a plain law uses."""
    used = [unit if form.certain is None else unit.until_failed(form.certain, form.sign) for unit in units]
    used = [unit.select(slice(unit.read[-1] + 1)) for unit in used]
    if sum(len(unit.read) for unit in used) <= _MOST_READINGS:
        return used
    return [unit.thinned(max(_MOST_READINGS // len(used), 20)) for unit in used]


def _check_units(units: Sequence[History], columns: Columns, threshold: float | None) -> None:
    if columns.failed and threshold is None and sum(unit.end is not None for unit in units) < 2:
        raise InputError(
            f"with no threshold, a fit needs two or more failed units, and {columns.failed!r} marks "
            f"{sum(unit.end is not None for unit in units)}"
        )
    check_signals(units, columns.signals)
    if not is_destructive(units):
        single = [repr(unit.name) for unit in units if len(unit.read) == 1]
        if 0 < len(single) < len(units) / 2:
            warn(f"unit {listed(single)}: only one reading. Is the name misspelt?")
    elif (
        len(units) < 6
        or len({unit.time[unit.read[0]] for unit in units}) < 2
        or columns.dated
        or columns.failed
    ):
        longer = sum(unit.time[-1] > unit.time[unit.read[0]] for unit in units)
        raise InputError(
            f"a fit needs two or more units that were each read at two or more times, to learn how units "
            f"differ. Of the {len(units)} in column {columns.unit!r}, {longer} are. A destructive test, with one "
            "reading a unit, needs six or more units, two or more ages that are not dates, and no --failed."
        )


def check_signals(
    units: Sequence[History], names: Sequence[str], needed: Sequence[bool] | None = None
) -> None:
    for unit in units:
        lacking = np.isnan(unit.signals).all(axis=0) & (True if needed is None else np.array(needed))
        if lacking.any():
            raise InputError(
                f"unit {unit.name!r} has no reading of {names[int(np.argmax(lacking))]!r}. Leave out the unit, or "
                "fit without that signal."
            )


def _laws(units: Sequence[History], form: Form, law: str | None) -> tuple[str, ...]:
    starts = np.array([unit.first_level for unit in units])
    if law == "paris" and min(form.threshold, np.nanmedian(np.concatenate([u.signal for u in units]))) <= 0:
        raise InputError("the paris law needs a signal and a threshold above zero")
    if law is not None:
        return (law,)
    if units[0].others is not None:
        return LEARNT
    # From a start at zero the Paris law only mimics the power law.
    positive = form.threshold > 0 and np.mean(starts > 0) >= 0.9
    return (*(name for name in LAWS if name != "paris" or positive), *LEARNT)


def _direction(units: Sequence[History], columns: Columns, threshold: float | None) -> int:
    paths = [levels(unit.time, unit.signal) for unit in units]
    if is_destructive(units):
        time, level = (np.concatenate(part) for part in zip(*paths, strict=True))
        paths = [levels(np.sort(time), level[np.argsort(time)])]
    paths = [(time, level) for time, level in paths if len(time) > 1]
    starts, trend = np.array([level[0] for _, level in paths]), 0.0
    for _, level in paths:
        if threshold is not None:
            # Only up to the first crossing, since a unit may be renewed or switched off after it.
            past = (level - threshold) * (1 if level[0] < threshold else -1) >= 0
            stops = np.flatnonzero((past[1:] & past[:-1])[3:])
            level = level[: stops[0] + 5] if len(stops) else level
        trend += level[len(level) // 2 :].mean() - level[: len(level) // 2].mean()
    if trend == 0 or all(np.ptp(level) == 0 for _, level in paths):
        raise InputError(f"{columns.signal!r} neither rises nor falls, so there is no wear to fit")
    sign = 1 if trend > 0 else -1
    if threshold is not None and np.mean(sign * (threshold - starts) > 0) < 0.5:
        # A signal may go the other way for most of a life, and turn only at its end.
        if np.mean([sign * (threshold - level[-1]) >= 0 for _, level in paths]) >= 0.5:
            return -sign
        raise InputError(
            f"{columns.signal!r} {'rises' if sign > 0 else 'falls'} from about {np.median(starts):.4g}, away "
            f"from the threshold {threshold:g}. Check the threshold and its unit."
        )
    return sign


def _origins(units: Sequence[History], columns: Columns, origin: float | str | None) -> tuple[Any, ...]:
    starts = [float(unit.time[0]) for unit in units]
    earliest, span = min(starts), max(np.ptp(unit.time) for unit in units)
    if origin is None and is_destructive(units):
        return (0.0 if 0 < earliest < 10 * (max(starts) - earliest) else earliest,)
    if origin == "first" and is_destructive(units):
        raise InputError(
            "units that were read once cannot each be new at their first row. Give a time as the origin."
        )
    if origin == "first" or (origin is None and columns.dated):
        return ("first",)
    if origin is None:
        ages = bool(0 < earliest < 10 * span)
        return (*[0.0] * ages, earliest, *["first"] * (max(starts) > earliest))
    if isinstance(origin, str) or columns.dated or not -math.inf < origin <= earliest:
        limit = "" if columns.dated else f", or a time no later than the first reading ({earliest:g})"
        raise InputError(f"the origin must be 'first'{limit}, not {origin!r}")
    return (float(origin),)


def origin_of_lives(options: Options, units: Sequence[History]) -> float | str:
    """When lives began. Times that look like ages count from zero, unless units plainly started one by one."""
    origins: tuple[Any, ...] = options.details["origin"]
    failed = [unit for unit in units if unit.end is not None] or units
    starts, ends = np.array([(unit.time[0], unit.last_alive) for unit in failed]).T
    if "first" in origins and (len(origins) == 1 or np.std(ends - starts) < 0.8 * np.std(ends)):
        return "first"
    late = len(origins) > 1 and origins[1] != "first" and starts.min() > 0.25 * np.median(ends)
    return origins[1 if late else 0]
