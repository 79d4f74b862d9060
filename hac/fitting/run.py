"""Fitting a degradation law to the histories of several units."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from hac.errors import InputError
from hac.fitting import kernels, selection, stresses
from hac.fitting.fitted import FittedLaw
from hac.fitting.fleet import Fleet, read_fleet
from hac.fitting.histories import is_destructive
from hac.fitting.laws import MEAN_LIFE, RATE
from hac.fitting.learning import DRAWS
from hac.fitting.lifetimes import LATE_ENTRY
from hac.fitting.posterior import Mode
from hac.fitting.reading import listed, named, warn
from hac.fitting.selection import Choice
from hac.fitting.wild import WILD
from hac.tables.table import Source


def fit(
    data: Source,
    *,
    unit: str | None,
    time: str,
    signal: str | Sequence[str] | None,
    threshold: float | None = None,
    failed: str | None = None,
    law: str | None = None,
    load: str | None = None,
    temperature: str | None = None,
    temperature_unit: str | None = None,
    condition: str | Sequence[str] | None = None,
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
    unit, time, signal : the columns that name the unit and give the time and the reading. `signal` may be a
        list of several. For a wide table, which has a column for each unit, `unit` and `signal` may be None.
    threshold : the level of the signal, or of the first of several, at which a unit has failed.
    failed : "all" if every unit failed at its last row, or a column that marks those that did. The
        threshold may then be left out.
    law : linear, exponential, power, logarithmic, paris, wiener, gamma, paths or mean-life. Without it, the
        law is chosen by cross-validated prediction.
    load : a column on which the rate of wear depends.
    temperature : a column on which it depends by Arrhenius's law.
    temperature_unit : "C", "K" or "F", where the column's heading does not say.
    condition : a column, or a list of columns, that shift the signals without being wear.
    origin : the time at which units were new, or "first" for each unit's first row. Without it, the
        likelier is taken.
    time_unit : the unit of the times, such as "h" or "cycle". Dates are counted in it, by default in hours.
    decimal : "." or ",", for a table that does not show which is its decimal mark.
    date_order : "dmy", "mdy" or "ymd", for dates such as 01/02/03 that do not show it.
    seed : fixes the draws that carry the uncertainty of the fit.
    """
    stated = {
        "load": load,
        "temperature": temperature,
        "temperature_unit": temperature_unit,
        "failed": failed,
    }
    columns = named(unit, time, signal, condition, time_unit=time_unit, date_order=date_order, **stated)
    rng, fleet = generator(seed), read_fleet(data, columns, threshold, law, origin, decimal)
    choice = selection.choose(fleet.options, fleet.units)
    fitted = choice.chosen.fitted(fleet.options.columns, fleet.units, DRAWS, rng)
    _warn_of_doubts(fitted, fleet, choice)
    loads = np.concatenate([history.load for history in fleet.units])
    heats = np.concatenate([history.temperatures for history in fleet.units])
    return replace(
        fitted,
        reason=choice.reason,
        comparison={one.form.law: float(f"{one.error:.4g}") for one in choice.compared},
        load_range=(float(loads.min()), float(loads.max())) if load else None,
        temperature_range=(float(heats.min()), float(heats.max())) if temperature else None,
        shifts=fleet.shifts,
    )


def generator(seed: int) -> np.random.Generator:
    if seed < 0:
        raise InputError(f"the seed must not be negative, but is {seed}")
    return np.random.default_rng(seed)


def _warn_of_doubts(law: FittedLaw, fleet: Fleet, choice: Choice) -> None:
    form, p, mode = law.form, law.values, choice.chosen.mode
    failed = [unit for unit in fleet.units if unit.end is not None]
    if (count := len(fleet.units if mode else failed)) < 5:
        warn(
            f"{count} {'' if mode else 'failed '}units say little of how units differ, so the intervals are wide"
        )
    if form.law == MEAN_LIFE and choice.compared:
        warn(
            "no law predicted better than the mean life, so predictions use a unit's age and not its readings"
        )
    if mode and choice.compared and count >= 5 > len(failed) >= 2:
        warn(
            f"the law was chosen on only {len(failed)} failed units, and its intervals assume that it is right"
        )
    ages = np.array([np.subtract((u.time[u.read[0]], u.last_alive), form.birth(u)) for u in failed])
    if failed and np.median(ages[:, 0]) > LATE_ENTRY * np.median(ages[:, 1]):
        warn(
            "most units were first read late in their lives. If those that failed earlier are not in the table, "
            "the lives of young units are unsure, and may be too long."
        )
    marked = [unit.end for unit in failed if unit.broke]
    if len(marked) > 2 and max(Counter(marked).values()) > max(len(marked) / 2, 2):
        warn(
            "most marked units failed at the same time. If that is only when the test stopped, do not mark them."
        )
    if choice.chosen.lent is not None:
        warn(
            "the failed units met too few different stresses for their lives to show the effect. It is taken from "
            "the likeliest formula, and is less sure than its interval says."
        )
    if mode is None:
        if form.effects:
            with np.errstate(divide="ignore"):
                lives = np.log([form.age(p, unit, unit.last_alive) for unit in failed])
            if len(failed) == len(fleet.units):  # else the longest lives are missing
                stresses.check_effects(form, p, failed, lives, law.columns)
        return
    units = mode.posterior.units
    if is_destructive(units):
        warn(
            "with one reading a unit, the noise of the test cannot be told from the scatter of the units, and "
            "the intervals allow for either"
        )
    elif form.effects:
        stresses.check_effects(form, p, units, stresses.own_lives(form, p, units), law.columns)
    if sum(len(unit.read) for unit in fleet.units) > 10_000 >= sum(len(unit.read) for unit in units):
        warn(
            f"the fit uses at most {max(len(unit.read) for unit in units)} evenly spread readings of each unit"
        )
    evidence = kernels.Evidence(*kernels.weigh(form.switches, p[None], mode.posterior.data)[:, 0])
    rows = np.concatenate([unit.rows for unit in units])[np.asarray(evidence.surprise_at, int)]
    if wild := [str(row) for row in sorted(rows[np.asarray(evidence.surprise) > WILD])]:
        warn(
            f"readings jump by over {WILD:g} standard deviations at row {listed(wild)}. They are used: "
            "if they are mistakes or repairs, remove them or start a new unit there."
        )
    if not failed and max(np.nanmax(form.sign * unit.signal) for unit in units) < form.sign * form.threshold:
        typical = {rival.form.law: _typical_life(rival.mode) for rival in choice.equals if rival.mode}
        others = ", ".join(f"{life:.4g} ({name})" for name, life in typical.items())
        warn(
            "no unit reached the threshold, so lives rest on the law holding beyond the data"
            + (f". Laws that predict as well give typical lives of {others}" if len(typical) > 1 else "")
        )


def _typical_life(mode: Mode) -> float:
    form, p = mode.form.switches, mode.values
    return kernels.age_at(form, p, max(kernels.damage(form, p, form.threshold), 0.0) / p[RATE])
