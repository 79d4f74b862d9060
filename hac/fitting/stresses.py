"""How a load and a temperature may speed up ageing, and a check of what was fitted."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.fitting import kernels, temperatures
from hac.fitting.histories import History
from hac.fitting.laws import EFFECTS, PARAMETERS, RATE, Form
from hac.fitting.reading import Columns, warn

_CHANCE = 0.005  # of a false alarm from each test
_MATTERS = 0.15  # the least error of a log life that is worth a warning


def with_stresses(
    form: Form, units: Sequence[History], columns: Columns
) -> tuple[Form, dict[str, tuple[object, ...]]]:
    """The form with its references, and the details of it that are left to the data."""
    details: dict[str, tuple[object, ...]] = {}
    if columns.temperature:
        values = _varying(np.concatenate([unit.temperatures for unit in units]), columns.temperature)
        scale = temperatures.scale_of(columns.temperature, values, columns.temperature_unit)
        form = replace(form, reference_temperature=float(f"{np.median(values):.4g}"), temperature_unit=scale)
    if columns.load:
        loads = _varying(np.concatenate([unit.load for unit in units]), columns.load)
        working = loads[loads > 0] if loads.min() >= 0 else loads
        details["load_law"] = ("power", "exponential")[int(loads.min() < 0) :]
        form = replace(form, reference_load=float(f"{np.median(working):.4g}"))
        if not columns.temperature and (
            columns.temperature_unit or temperatures.is_temperature(columns.load)
        ):
            try:
                scale = temperatures.scale_of(columns.load, loads, columns.temperature_unit)
                temperatures.coldness(loads, scale)
            except InputError as error:
                if columns.temperature_unit:
                    raise
                warn(f"Arrhenius's law was not tried, since {error}")
            else:
                details["load_law"] = ("arrhenius", *details["load_law"])
                form = replace(form, temperature_unit=scale)
    elif columns.temperature_unit and not columns.temperature:
        raise InputError("a unit of temperature was given, but no column of temperatures")
    if columns.load and columns.temperature:
        pairs = {pair for unit in units for pair in zip(unit.load, unit.temperatures, strict=True)}
        if len(pairs) < 3 or abs(np.corrcoef(np.array(list(pairs)).T)[0, 1]) > 0.9999:
            raise InputError(
                f"{columns.load!r} and {columns.temperature!r} only change together, so their effects "
                "cannot be told apart. Give one of them."
            )
    if any(np.ptp(unit.load) or np.ptp(unit.temperatures) for unit in units):
        details["load_acts"] = ("before", "after")
    return replace(form, noise="free" if columns.load or columns.temperature else "age"), details


def _varying(values: Floats, column: str) -> Floats:
    if np.ptp(values) == 0:
        raise InputError(f"{column!r} is {values[0]:g} in every row, so its effect cannot be learnt")
    return values


def own_lives(form: Form, p: Floats, units: Sequence[History]) -> Floats:
    """The log of each unit's life in age, at the rate that its readings alone show. NaN if they show none."""
    evidence = kernels.Evidence(*kernels.weigh(form.switches, p[None], form.pack(units))[:, 0])
    best, known = np.asarray(evidence.best), np.asarray(evidence.best) * np.sqrt(evidence.precision) > 2
    # Up to the damage that the units really reached, so that the law's shape beyond the data has no part.
    reached = p[RATE] * np.median([kernels.clock(form.switches, p, age) for age in np.asarray(evidence.age)])
    with np.errstate(all="ignore"):
        ages = [kernels.age_at(form.switches, p, reached / abs(rate)) for rate in best]
        return np.where(known, np.log(ages), np.nan)


def check_effects(
    form: Form, p: Floats, units: Sequence[History], log_lives: Floats, columns: Columns
) -> None:
    """Warn if the units' own lives still depend on their stress, once its fitted effect is taken out."""
    stresses = np.array([form.mean_stress(p, unit) for unit in units])
    known = np.isfinite(log_lives) & np.isfinite(stresses).all(axis=1)
    for k, (index, column) in enumerate(zip(EFFECTS, (columns.load, columns.temperature), strict=True)):
        if not column:
            continue
        x, y = stresses[known, k], log_lives[known]
        line = np.column_stack([np.ones(len(x)), stresses[known, 1 - k], x])
        if slope := _clear_term(line, y):
            warn(
                f"the units' own rates give a {PARAMETERS[index]} of {p[index] - slope:.3g}, but the fit has "
                f"{p[index]:.3g}. Do not trust lives at another {column!r}: try another law."
            )
        elif _clear_term(np.column_stack([line, x**2]), y):
            warn(
                f"the units' own rates do not follow the fitted law of {column!r} over its whole range, as when "
                "another kind of wear sets in. Fit only the units near the value that you need."
            )


def _clear_term(X: Floats, y: Floats) -> float:
    """The last coefficient of a regression if it is both sure and large, and else zero."""
    from scipy.special import stdtrit

    if len(y) < 5:
        return 0.0
    x, rest = (v - X[:, :-1] @ np.linalg.lstsq(X[:, :-1], v)[0] for v in (X[:, -1], y))
    if np.ptp(x) <= 1e-6 * np.ptp(X[:, -1]) or not np.ptp(X[:, -1]):
        return 0.0
    slope, freedom = x @ rest / (x @ x), len(y) - np.linalg.matrix_rank(X)
    error = np.sqrt(np.sum((rest - slope * x) ** 2) / freedom / (x @ x))
    clear = abs(slope) > stdtrit(freedom, 1 - _CHANCE / 2) * error and abs(slope) * np.ptp(x) > _MATTERS
    return float(slope) if clear else 0.0
