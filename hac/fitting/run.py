"""Fitting a degradation law to the histories of several units."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from hac.errors import InputError, unknown
from hac.fitting import kernels, selection
from hac.fitting.drift import estimate_drift
from hac.fitting.fitted import FittedLaw, positive
from hac.fitting.histories import History, read_histories
from hac.fitting.laws import LAWS, PARAMETERS, RATE, Form
from hac.fitting.posterior import Mode, draw
from hac.fitting.reading import Columns, listed, named, warn
from hac.fitting.selection import Candidate, Options
from hac.tables.table import Source

DRAWS = 256
WILD = 6.0  # standard deviations
_MOST_READINGS = 10_000


def fit(
    data: Source,
    *,
    unit: str | None,
    time: str,
    signal: str | None,
    threshold: float,
    law: str | None = None,
    load: str | None = None,
    origin: float | Literal["first"] | None = None,
    time_unit: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    seed: int = 0,
) -> FittedLaw:
    """Fit a degradation law, with its unit-to-unit spread, process noise and sensor noise.

    Parameters
    ----------
    data : a path, a DataFrame or a dict of columns, with a row for each reading.
    unit, time, signal : the columns that name the unit and give the time and the reading. For a wide table,
        which has a column for each unit, `unit` and `signal` may be None.
    threshold : the level of the signal, rising or falling, at which a unit has failed.
    law : linear, exponential, power, logarithmic, paris, wiener or gamma. Without it, the law is chosen
        by cross-validated prediction.
    load : a column on which the rate of wear depends.
    origin : the time at which units were new, or "first" for each unit's first row. Without it, the
        likelier is taken.
    time_unit : the unit of the times, such as "h" or "cycle". Dates are counted in it, by default in hours.
    decimal : "." or ",", for a table that does not show which is its decimal mark.
    date_order : "dmy", "mdy" or "ymd", for dates such as 01/02/03 that do not show it.
    seed : fixes the draws that carry the uncertainty of the fit.
    """
    units, columns = read_histories(
        data, named(unit, time, signal, load, time_unit, date_order), decimal, origin
    )
    options = allowed(units, columns, threshold, law, origin)
    used = usable(units, options.base)
    mode, candidates, reason = selection.choose(options, used)
    _warn_of_doubts(mode, candidates)
    values, free = mode.values[mode.form.free], mode.form.free
    draws = draw(mode, DRAWS, generator(seed))[:, free]
    # Digits far below the uncertainty would only make the file harder to read.
    digits = 4 - np.floor(np.log10(np.minimum(draws.std(axis=0), abs(values)) + 1e-300)).astype(int)
    values = np.array([round(float(value), int(n)) for value, n in zip(values, digits, strict=True)])
    with np.errstate(all="ignore"):
        deviations = np.where(positive(mode.form), np.log(draws / values), draws - values)
    loads = np.concatenate([history.load for history in used])
    return FittedLaw(
        columns,
        mode.form,
        {PARAMETERS[i]: value for i, value in zip(free, values.tolist(), strict=True)},
        np.array([[float(f"{value:.5g}") for value in row] for row in deviations]),
        estimate_drift(mode),
        reason,
        {candidate.mode.form.law: float(f"{candidate.errors.mean():.4g}") for candidate in candidates},
        (float(loads.min()), float(loads.max())) if load else None,
    )


def generator(seed: int) -> np.random.Generator:
    if seed < 0:
        raise InputError(f"the seed must not be negative, but is {seed}")
    return np.random.default_rng(seed)


def usable(units: Sequence[History], form: Form) -> list[History]:
    """The part of each history that the fit uses."""
    used = [unit.until_failed(form.threshold, form.sign) for unit in units]
    if sum(len(unit.read) for unit in used) <= _MOST_READINGS:
        return used
    most = max(_MOST_READINGS // len(used), 20)
    if any(len(unit.read) > most for unit in used):
        warn(f"the fit uses at most {most} evenly spread readings of each unit")
    return [unit.thinned(most) for unit in used]


def allowed(
    units: Sequence[History], columns: Columns, threshold: float, law: str | None, origin: float | str | None
) -> Options:
    """The forms worth trying on these histories. Refuse histories that no law could be fitted to."""
    if law is not None and (law := law.strip().lower()) not in LAWS:
        raise unknown("law", law, LAWS)
    if not math.isfinite(threshold):
        raise InputError(f"the threshold must be a finite number, not {threshold}")
    longer = [unit for unit in units if unit.time[-1] > unit.time[unit.read[0]]]
    if len(longer) < 2:
        raise InputError(
            f"a fit needs two or more units that were each read at two or more times, to learn how units "
            f"differ. Of the {len(units)} in column {columns.unit!r}, {len(longer)} are."
        )
    if single := [repr(unit.name) for unit in units if len(unit.read) == 1]:
        warn(f"unit {listed(single)}: only one reading. Is the name misspelt?")
    sign = _direction(longer, columns, threshold)
    signal = np.concatenate([unit.signal[unit.read] for unit in units])
    laws: tuple[str, ...] = LAWS if law is None else (law,)
    if law == "paris" and (threshold <= 0 or np.median(signal) <= 0):
        raise InputError("the paris law needs a signal and a threshold above zero")
    # From a start at zero the Paris law only mimics the power law.
    if law is None and (threshold <= 0 or np.mean([unit.signal[unit.read[0]] > 0 for unit in units]) < 0.9):
        laws = tuple(name for name in laws if name != "paris")
    details: dict[str, tuple[Any, ...]] = {"origin": _origins(units, columns, origin)}
    base = Form(laws[0], float(threshold), "rising" if sign > 0 else "falling")
    if columns.load:
        reference, more = _load_details(units, columns.load)
        base, details = replace(base, reference_load=reference), more | details
    if signal.min() > 0 and signal.max() > 2 * signal.min():
        details["sensor"] = ("absolute", "relative")
    return Options(replace(base, **{name: values[0] for name, values in details.items()}), laws, details)


def _direction(units: Sequence[History], columns: Columns, threshold: float) -> int:
    starts = np.array([unit.signal[unit.read[0]] for unit in units])
    trend = 0.0
    for unit in units:
        # Only up to the first crossing, since a unit may be renewed or switched off after it.
        signal = unit.until_failed(threshold, 1 if unit.signal[unit.read[0]] < threshold else -1).signal
        signal = signal[~np.isnan(signal)]
        trend += signal[len(signal) // 2 :].mean() - signal[: len(signal) // 2].mean()
    if trend == 0 or all(np.ptp(unit.signal[unit.read]) == 0 for unit in units):
        raise InputError(f"{columns.signal!r} neither rises nor falls, so there is no wear to fit")
    sign = 1 if trend > 0 else -1
    if np.mean(sign * (threshold - starts) > 0) < 0.5:
        raise InputError(
            f"{columns.signal!r} {'rises' if sign > 0 else 'falls'} from about {np.median(starts):.4g}, away "
            f"from the threshold {threshold:g}. Check the threshold and its unit."
        )
    return sign


def _origins(units: Sequence[History], columns: Columns, origin: float | str | None) -> tuple[Any, ...]:
    starts = [float(unit.time[0]) for unit in units]
    earliest, span = min(starts), max(np.ptp(unit.time) for unit in units)
    if origin == "first" or (origin is None and columns.dated):
        return ("first",)
    if origin is None:
        ages = 0 < earliest < 10 * span
        return (*[0.0] * int(ages), earliest, *["first"] * (max(starts) > earliest))
    if isinstance(origin, str) or columns.dated or not -math.inf < origin <= earliest:
        limit = "" if columns.dated else f", or a time no later than the first reading ({earliest:g})"
        raise InputError(f"the origin must be 'first'{limit}, not {origin!r}")
    return (float(origin),)


def _load_details(units: Sequence[History], column: str) -> tuple[float, dict[str, tuple[Any, ...]]]:
    loads = np.concatenate([unit.load for unit in units])
    if np.ptp(loads) == 0:
        raise InputError(f"{column!r} is {loads[0]:g} in every row, so its effect cannot be learnt")
    working = loads[loads > 0] if loads.min() >= 0 else loads
    details: dict[str, tuple[Any, ...]] = {"load_law": ("power", "exponential")[int(loads.min() < 0) :]}
    if any(np.ptp(unit.load) for unit in units):
        details["load_acts"] = ("before", "after")
    return float(f"{np.median(working):.4g}"), details


def _warn_of_doubts(mode: Mode, candidates: Sequence[Candidate]) -> None:
    form, units = mode.form, mode.posterior.units
    if len(units) < 5:
        warn(f"{len(units)} units say little of how units differ, so the intervals are wide")
    evidence = kernels.Evidence(*kernels.weigh(form.switches, mode.values[None], mode.posterior.data)[:, 0])
    rows = np.concatenate([unit.rows for unit in units])[np.asarray(evidence.surprise_at, int)]
    if wild := [str(row) for row in sorted(rows[np.asarray(evidence.surprise) > WILD])]:
        warn(
            f"readings jump by over {WILD:g} standard deviations at row {listed(wild)}. They are used: "
            "if they are mistakes or repairs, remove them or start a new unit there."
        )
    if max(np.nanmax(form.sign * unit.signal) for unit in units) < form.sign * form.threshold:
        rivals = [candidate.mode for candidate in selection.equals(candidates)] if candidates else []
        lives = {rival.form.law: _typical_life(rival) for rival in rivals}
        others = ", ".join(f"{life:.4g} ({law})" for law, life in lives.items())
        warn(
            "no unit reached the threshold, so lives rest on the law holding beyond the data"
            + (f". Laws that predict as well give typical lives of {others}" if len(lives) > 1 else "")
        )


def _typical_life(mode: Mode) -> float:
    form, p = mode.form.switches, mode.values
    return kernels.age_at(form, p, max(kernels.damage(form, p, form.threshold), 0.0) / p[RATE])
