"""Each unit's remaining useful life, from its readings so far and a fitted law."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.fitting import futures, kernels, paths
from hac.fitting.fitted import FittedLaw
from hac.fitting.fleet import check_signals
from hac.fitting.histories import History, levels, read_histories
from hac.fitting.laws import EFFECTS, MEAN_LIFE, pace
from hac.fitting.reading import listed, warn
from hac.fitting.run import generator
from hac.fitting.wild import WILD, without_wild
from hac.prognosis import metrics
from hac.tables.table import Source

if TYPE_CHECKING:
    import pandas as pd

LEVELS = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
_SAMPLES = 8192
_MOST_READINGS, _MOST_WARNINGS = 2000, 10
_UNLIKE = 10.0  # the mean square of a unit's whitened residuals at which it is not of the fleet
_OFF = f"is over {WILD:g} standard deviations off the law"
_PAST = "the last reading is past the threshold, so no life is left"
_PAST_BEFORE = "an earlier reading was past the threshold. The life is to the next crossing."
Steady = tuple[float | None, float | None]
"""The load and the temperature from now on, where the user gave them."""


@dataclass(frozen=True, eq=False, repr=False)
class UnitLife:
    """One unit's remaining life, counted from its last reading at `time`.

    `samples` are equally likely lives: zero if it has already failed, and infinite if it never does.
    `load` and `temperature` are the steady ones that they assume. For dated readings, `time` counts from the
    unit's first.
    """

    unit: str
    time: float
    load: float | None
    samples: np.ndarray
    warnings: tuple[str, ...] = ()
    temperature: float | None = None

    @property
    def rul(self) -> dict[str, float]:
        """The 5, 50 and 95 % quantiles."""
        return {name: float(metrics.quantile(self.samples, level)) for name, level in LEVELS.items()}

    def __repr__(self) -> str:
        low, middle, high = self.rul.values()
        return f"Unit {self.unit} has {middle:.5g} left after time {self.time:.10g} (90 %: {low:.5g} to {high:.5g})."

    def facts(self) -> dict[str, Any]:
        facts = {"unit": self.unit, "time": self.time, "load": self.load, "temperature": self.temperature}
        return {name: value for name, value in facts.items() if value is not None}


@dataclass(frozen=True, repr=False)
class UnitLives:
    """What `hac.predict` gives: `lives.units`, or `lives["pump 7"]` for one of them."""

    units: tuple[UnitLife, ...]
    time_unit: str

    def __getitem__(self, unit: object) -> UnitLife:
        return {life.unit: life for life in self.units}[str(unit)]

    def __iter__(self) -> Iterator[UnitLife]:
        return iter(self.units)

    def summary(self) -> dict[str, Any]:
        """What `hac predict --json` prints."""
        rows = [life.facts() | {"rul": life.rul, "warnings": list(life.warnings)} for life in self]
        return {"format": 1, "time_unit": self.time_unit, "units": rows}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each unit, with the quantiles of its remaining life."""
        import pandas as pd

        return pd.DataFrame([life.facts() | life.rul for life in self]).set_index("unit")

    def __repr__(self) -> str:
        rows = [[*self.units[0].facts(), "5 %", "median", "95 %"]]
        for life in self:
            ruls = [f"{rul:.5g}" if math.isfinite(rul) else "never" for rul in life.rul.values()]
            load = [f"{value:.4g}" for value in (life.load, life.temperature) if value is not None]
            rows.append([life.unit, f"{life.time:.10g}", *load, *ruls])
        width = max(len(row[0]) for row in rows)
        lines = [row[0].ljust(width) + "".join(f" {cell:>12}" for cell in row[1:]) for row in rows]
        return "\n".join([f"Remaining life after each unit's last reading, in {self.time_unit}", *lines])


def predict(
    model: FittedLaw | str | os.PathLike[str],
    data: Source,
    *,
    load: float | None = None,
    temperature: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    seed: int = 0,
) -> UnitLives:
    """The distribution of each unit's remaining life, with the uncertainty of the fit included.

    Parameters
    ----------
    model : a fitted law, or the path of its file.
    data : the readings so far, under the column names that the law was fitted with.
    load, temperature : the steady ones from now on. Without them, each unit goes on ageing at its average pace so far.
    decimal, seed : as for `fit`.
    date_order : as for `fit`. Without it, the one that `fit` was given holds.
    """
    law = model if isinstance(model, FittedLaw) else FittedLaw.load(model)
    if load is not None and not law.form.load_law:
        raise InputError("a future load was given, but the law was fitted without a load column")
    if temperature is not None and not law.columns.temperature:
        hint = f". Its load is {law.columns.load!r}: give that as the load" * (
            law.form.load_law == "arrhenius"
        )
        raise InputError(
            f"a future temperature was given, but the law was fitted without --temperature{hint}"
        )
    columns = replace(law.columns, date_order=date_order or law.columns.date_order, failed=None)
    units, _ = read_histories(data, columns, decimal)
    needed = [share > 0 for share in law.signals.values()]
    check_signals(units, columns.signals, [needed[0] or law.form.given, *needed[1:]])
    if law.form.load_law:
        loads = np.concatenate([*(unit.load for unit in units), [] if load is None else [load]])
        if not np.isfinite(loads).all() or (law.form.load_law == "power" and loads.min() < 0):
            raise InputError(f"a load of {loads.min():g} does not suit a {law.form.load_law} law of the load")
        _check_range("load", loads, law.load_range)
    if columns.temperature:
        heats = np.concatenate([unit.temperatures for unit in units])
        _check_range(
            "temperature", np.append(heats, [] if temperature is None else temperature), law.temperature_range
        )
    if law.law == MEAN_LIFE:
        warn("this law is the mean life: it goes by each unit's age, and not by its readings")
    doubts: dict[str, list[str]] = {}
    lives = tuple(_life(law, unit, (load, temperature), generator(seed)) for unit in units)
    for life in lives:
        for doubt in life.warnings:
            doubts.setdefault(doubt, []).append(repr(life.unit))
    # Those that name a row are seldom the same for two units, and are the least grave.
    told = sorted(doubts, key=lambda doubt: "trust" not in doubt and " row " in doubt)
    for doubt in told[:_MOST_WARNINGS]:
        warn(f"unit {listed(doubts[doubt])}: {doubt}")
    if len(told) > _MOST_WARNINGS:
        warn(f"{len(told) - _MOST_WARNINGS} more warnings are in the units' `warnings`, which --json prints")
    return UnitLives(lives, law.columns.unit_of_time)


def _check_range(name: str, values: Floats, fitted: tuple[float, float] | None) -> None:
    low, high = fitted or (-math.inf, math.inf)
    if len(beyond := values[(values < low - (high - low) / 10) | (values > high + (high - low) / 10)]):
        warn(f"a {name} of {beyond[-1]:g} is outside those that were fitted, {low:g} to {high:g}")


def _life(law: FittedLaw, unit: History, steady: Steady, rng: np.random.Generator) -> UnitLife:
    form, doubts = law.form, []
    if law.shifts:
        if law.shifts.is_strange(unit, law.columns.conditions):
            doubts.append("its conditions are unlike any that were fitted: do not trust the life")
        unit = law.shifts.corrected(unit, law.columns.conditions)
    if law.paths or form.screened:
        (unit,), wild = without_wild([unit], [share > 0.02 for share in law.signals.values()])
        if wild:
            doubts.append(f"wild readings are left out, in row {listed([str(row) for row in wild])}")
    samples = (_by_paths if law.paths else _by_formula)(law, unit, steady, doubts, rng)
    load, temperature = _assumed(law, unit, steady)
    time = float(unit.time[-1] - (unit.time[0] if law.columns.dated else 0))
    return UnitLife(unit.name, time, load, samples, tuple(doubts), temperature)


def _beyond(law: FittedLaw, unit: History) -> Bools:
    """At each time, whether the unit read past the level at which any has failed."""
    if (certain := law.form.certain) is None:
        return np.zeros(1, bool)
    return law.form.sign * (levels(unit.time, unit.signal)[1] - certain) >= 0


def _by_paths(
    law: FittedLaw, unit: History, steady: Steady, doubts: list[str], rng: np.random.Generator
) -> Floats:
    assert law.paths is not None
    learnt, p, draws = law.paths, law.values, law.draws
    if (beyond := _beyond(law, unit))[-1]:
        doubts.append(_PAST)
        return np.zeros(_SAMPLES)
    views = [paths.outlook(law.form, p, draws, learnt, unit)]
    if learnt.ways and len(unit.read) > 4:
        table = unit.signals
        table[unit.read[-1]] = np.nan
        calm = paths.outlook(law.form, p, draws, learnt, unit.with_signals(table))
        if _leaps(views[0], calm, learnt):
            views.append(calm)
            doubts.append(f"the last reading {_OFF}. The interval allows for a real jump and for a mistake.")
    if views[-1].misfit > _UNLIKE:
        doubts.append(
            "its readings are unlike those of the failed units at any stage. Is it new at its first row, and in "
            "the same units? Do not trust the life."
        )
    if beyond.any():
        doubts.append(_PAST_BEFORE)
    for name, share in law.signals.items():
        times = unit.time[~np.isnan(unit.signals[:, law.columns.signals.index(name)])]
        if share and unit.time[-1] - times[-1] > max(
            0.1 * np.ptp(unit.time), 2 * np.diff(times).max(initial=0)
        ):
            doubts.append(f"{name!r} has not been read for long, so the life may be too long")
    ages = [paths.remaining_ages(view, learnt, law.drift, _SAMPLES // len(views), rng) for view in views]
    # The error of the effects is already in those ages, as far as the unit goes on as it has so far.
    past = np.nan_to_num(law.form.mean_stress(p, unit), neginf=0.0)
    paces = _paces(law, draws, unit, steady)[0] / pace(draws - p, *past)
    return _in_time(np.concatenate(ages), np.resize(paces, _SAMPLES))


def _leaps(view: paths.Outlook, calm: paths.Outlook, learnt: paths.Paths) -> bool:
    """Whether the last reading fits no life, or alone moves the life far outside what it would have been."""
    if view.size * view.misfit - calm.size * calm.misfit > WILD**2 * max(calm.misfit, 1) * 1.5:
        return True
    low, high = calm.quantiles(calm.trusted(*learnt.trust), np.array([1e-3, 1 - 1e-3]))
    return not low - 0.5 < view.quantiles(view.trusted(*learnt.trust), np.array([0.5]))[0] < high + 0.5


def _by_formula(
    law: FittedLaw, unit: History, steady: Steady, doubts: list[str], rng: np.random.Generator
) -> Floats:
    unit = unit.thinned(_MOST_READINGS)
    beyond, (surprise, at) = _beyond(law, unit), _surprise(law, unit)
    if beyond[-1]:
        doubts.append(_PAST)
        if surprise > WILD and beyond.sum() == 1:
            doubts.append(f"that reading {_OFF}: check it")
        return np.zeros(_SAMPLES)

    accounts = [unit]
    if surprise > WILD:
        culprit = _culprit(law, unit, at)
        if culprit is None:
            doubts.append(
                f"the reading in row {unit.rows[at]} {_OFF}, and it is not alone: do not trust the life"
            )
        elif culprit < len(unit.time) - 1:
            accounts = [_without(unit, culprit)]
            doubts.append(f"the reading in row {unit.rows[culprit]} {_OFF}, and is left out")
        else:
            # Only the next reading can tell a jump from a mistake.
            accounts.append(_without(unit, culprit))
            doubts.append(f"the last reading {_OFF}. The interval allows for a real jump and for a mistake.")
    parts = [_samples(law, account, steady, _SAMPLES // len(accounts), rng) for account in accounts]
    samples = np.concatenate([samples for samples, _ in parts])
    if np.isnan(samples).any():
        raise InputError(f"unit {unit.name!r}: the {law.law} law cannot explain its readings")
    if any(odd for _, odd in parts):
        doubts.append(
            "the first reading is unlike those of the fitted units. Is it new, and in the same units?"
        )
    if _beyond(law, accounts[0]).any():
        doubts.append(_PAST_BEFORE)
    if _frozen(law, unit):
        doubts.append("the last readings are all the same, as from a frozen sensor: do not trust the life")
    return samples


def _samples(
    law: FittedLaw, unit: History, steady: Steady, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Remaining lives, and whether the unit starts unlike the fitted ones."""
    draws, evidence, odd = futures.examine(law.form, law.draws, unit)
    each = max(count // len(draws), 1)
    states = futures.sample_states(law.form, draws, evidence, law.drift, each, rng)
    paces, spans = _paces(law, draws, unit, steady)
    ages = futures.remaining_age(law.form, futures.under(law.form, states, *spans), rng)
    return _in_time(ages, np.repeat(paces, each)), odd


def _in_time(ages: Floats, paces: Floats) -> Floats:
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(ages, paces, where=ages > 0, out=ages)


def _paces(law: FittedLaw, draws: Floats, unit: History, steady: Steady) -> tuple[Floats, Floats]:
    """The mean pace from now on under each draw, and rows of the load, heat and length of the spans that make it.

    A unit goes on as it has so far, but for what the user gave.
    """
    form, data = law.form, law.form.pack([unit])
    spans = np.array([data.load, data.heat, data.elapsed])
    if not data.elapsed.sum():
        spans = np.vstack([form.stress(unit.load[-1:], unit.temperatures[-1:]), [1.0]])
    usual = (form.reference_load, form.reference_temperature or 0.0)
    given = form.stress(
        *(np.array([float(b if a is None else a)]) for a, b in zip(steady, usual, strict=True))
    )
    for k in range(2):
        if steady[k] is not None:
            spans[k] = given[k]
    if not form.effects:
        return np.ones(len(draws)), spans
    return pace(draws[:, None], spans[0], spans[1]) @ spans[2] / spans[2].sum(), spans


def _assumed(law: FittedLaw, unit: History, steady: Steady) -> Steady:
    """What the user gave, or else the constant load and temperature that age the unit as its own did."""
    form, p, data = law.form, law.values, law.form.pack([unit])
    assumed = list(steady)
    for k, (index, values) in enumerate(zip(EFFECTS, (unit.load, unit.temperatures), strict=True)):
        if index not in form.effects or steady[k] is not None:
            continue
        assumed[k] = float(values[-1])
        if data.elapsed.sum() and np.ptp(values) and p[index]:
            factors = pace(p, data.load, 0.0) if k == 0 else pace(p, 0.0, data.heat)
            with np.errstate(divide="ignore", over="ignore"):
                stress = np.log(factors @ data.elapsed / data.elapsed.sum()) / p[index]
                assumed[k] = float(np.clip(form.unstressed(stress, heat=k == 1), values.min(), values.max()))
    return assumed[0], assumed[1]


def _surprise(law: FittedLaw, unit: History) -> tuple[float, int]:
    """The largest innovation in standard deviations, and the index of its row."""
    evidence = futures.examine(law.form, law.draws[:15], unit)[1]
    middle = np.argsort(evidence.surprise)[len(law.draws[:15]) // 2]
    return float(np.asarray(evidence.surprise)[middle]), int(np.asarray(evidence.surprise_at)[middle])


def _culprit(law: FittedLaw, unit: History, at: int) -> int | None:
    """The one reading without which the rest fit the law. It may have shown only a reading or two later."""
    suspects = unit.read[(unit.read <= at) & (len(unit.read) > 2)][-3:]
    left = {int(index): _surprise(law, _without(unit, index))[0] for index in suspects}
    return min((index for index in left if left[index] < WILD - 2), key=left.__getitem__, default=None)


def _without(unit: History, index: int) -> History:
    return replace(unit, signal=np.where(np.arange(len(unit.time)) == index, np.nan, unit.signal))


def _frozen(law: FittedLaw, unit: History) -> bool:
    """Whether the last four or more readings are equal, while a typical unit would have moved clearly."""
    form, p, read = law.form.switches, law.values, unit.read
    changes = np.flatnonzero(np.diff(unit.signal[read]))
    run = read[changes[-1] + 1 :] if len(changes) else read
    if len(run) < 4:
        return False
    ages, last = law.form.ages(p, unit), float(unit.signal[-1])
    clock = kernels.clock(form, p, ages[-1]) - kernels.clock(form, p, ages[run[0]])
    move = abs(kernels.level(form, p, kernels.damage(form, p, last) + law.parameters["rate"] * clock) - last)
    steps = np.abs(np.diff(np.unique(unit.signal[read])))  # a coarse sensor repeats itself honestly
    noise = abs(kernels.sensor_noise(form, p, last))
    return bool(move > max(3 * noise, 2 * steps.min() if len(steps) else 0.0))
