"""Each unit's remaining useful life, from its readings so far and a fitted law."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.errors import InputError
from hac.fitting import futures, kernels
from hac.fitting.fitted import FittedLaw
from hac.fitting.histories import History, read_histories
from hac.fitting.laws import SENSOR
from hac.fitting.reading import listed, warn
from hac.fitting.run import WILD, generator
from hac.prognosis import metrics
from hac.tables.table import Source

if TYPE_CHECKING:
    import pandas as pd

LEVELS = {"p05": 0.05, "p50": 0.5, "p95": 0.95}
_SAMPLES = 8192
_MOST_READINGS = 2000


@dataclass(frozen=True, eq=False, repr=False)
class UnitLife:
    """One unit's remaining life, counted from its last reading at `time`.

    `samples` are equally likely lives: zero if it has already failed, and infinite if it never does.
    `load` is the steady load that they assume. For dated readings, `time` counts from the unit's first.
    """

    unit: str
    time: float
    load: float | None
    samples: np.ndarray
    warnings: tuple[str, ...] = ()

    @property
    def rul(self) -> dict[str, float]:
        """The 5, 50 and 95 % quantiles."""
        return {name: float(metrics.quantile(self.samples, level)) for name, level in LEVELS.items()}

    def __repr__(self) -> str:
        low, middle, high = self.rul.values()
        return f"Unit {self.unit} has {middle:.5g} left after time {self.time:.10g} (90 %: {low:.5g} to {high:.5g})."

    def facts(self) -> dict[str, Any]:
        return {"unit": self.unit, "time": self.time} | ({} if self.load is None else {"load": self.load})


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
            load = [] if life.load is None else [f"{life.load:.4g}"]
            rows.append([life.unit, f"{life.time:.10g}", *load, *ruls])
        width = max(len(row[0]) for row in rows)
        lines = [row[0].ljust(width) + "".join(f" {cell:>12}" for cell in row[1:]) for row in rows]
        return "\n".join([f"Remaining life after each unit's last reading, in {self.time_unit}", *lines])


def predict(
    model: FittedLaw | str | os.PathLike[str],
    data: Source,
    *,
    load: float | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    seed: int = 0,
) -> UnitLives:
    """The distribution of each unit's remaining life, with the uncertainty of the fit included.

    Parameters
    ----------
    model : a fitted law, or the path of its file.
    data : the readings so far, under the column names that the law was fitted with.
    load : the steady load from now on. Without it, each unit goes on ageing at its average pace so far.
    decimal, seed : as for `fit`.
    date_order : as for `fit`. Without it, the one that `fit` was given holds.
    """
    law = model if isinstance(model, FittedLaw) else FittedLaw.load(model)
    if load is not None and not law.form.load_law:
        raise InputError("a future load was given, but the law was fitted without a load column")
    columns = replace(law.columns, date_order=date_order or law.columns.date_order)
    units, _ = read_histories(data, columns, decimal)
    if law.form.load_law:
        _check_loads(law, np.concatenate([*(unit.load for unit in units), [] if load is None else [load]]))
    doubts: dict[str, list[str]] = {}
    lives = tuple(_life(law, unit.thinned(_MOST_READINGS), load, generator(seed)) for unit in units)
    for life in lives:
        for doubt in life.warnings:
            doubts.setdefault(doubt, []).append(repr(life.unit))
    for doubt, names in doubts.items():
        warn(f"unit {listed(names)}: {doubt}")
    return UnitLives(lives, law.columns.unit_of_time)


def _check_loads(law: FittedLaw, loads: np.ndarray) -> None:
    if not np.isfinite(loads).all() or (law.form.load_law == "power" and loads.min() < 0):
        raise InputError(f"a load of {loads.min():g} does not suit a {law.form.load_law} law of the load")
    low, high = law.load_range or (-math.inf, math.inf)
    if len(beyond := loads[(loads < low - (high - low) / 10) | (loads > high + (high - low) / 10)]):
        warn(f"a load of {beyond[-1]:g} is outside those that were fitted, {low:g} to {high:g}")


def _life(law: FittedLaw, unit: History, load: float | None, rng: np.random.Generator) -> UnitLife:
    form, doubts = law.form, []
    steady = _steady_load(law, unit) if form.load_law and load is None else load
    time = float(unit.time[-1] - (unit.time[0] if law.columns.dated else 0))
    beyond = form.sign * (unit.signal - form.threshold) >= 0
    surprise, at = _surprise(law, unit)
    wild = f"is over {WILD:g} standard deviations off the law"
    if beyond[-1]:
        doubts.append("the last reading is past the threshold, so no life is left")
        if surprise > WILD and beyond.sum() == 1:
            doubts.append(f"that reading {wild}: check it")
        return UnitLife(unit.name, time, steady, np.zeros(_SAMPLES), tuple(doubts))

    accounts = [unit]
    if surprise > WILD:
        culprit = _culprit(law, unit, at)
        if culprit is None:
            doubts.append(
                f"the reading in row {unit.rows[at]} {wild}, and it is not alone: do not trust the life"
            )
        elif culprit < len(unit.time) - 1:
            accounts = [_without(unit, culprit)]
            doubts.append(f"the reading in row {unit.rows[culprit]} {wild}, and is left out")
        else:
            # Only the next reading can tell a jump from a mistake.
            accounts.append(_without(unit, culprit))
            doubts.append(f"the last reading {wild}. The interval allows for a real jump and for a mistake.")
    parts = [_samples(law, account, load, _SAMPLES // len(accounts), rng) for account in accounts]
    samples = np.concatenate([samples for samples, _ in parts])
    if np.isnan(samples).any():
        raise InputError(f"unit {unit.name!r}: the {law.law} law cannot explain its readings")
    if any(odd for _, odd in parts):
        doubts.append(
            "the first reading is unlike those of the fitted units. Is it new, and in the same units?"
        )
    if (form.sign * (accounts[0].signal - form.threshold) >= 0).any():
        doubts.append("an earlier reading was past the threshold. The life is to the next crossing.")
    if _frozen(law, unit):
        doubts.append("the last readings are all the same, as from a frozen sensor: do not trust the life")
    return UnitLife(unit.name, time, steady, samples, tuple(doubts))


def _samples(
    law: FittedLaw, unit: History, load: float | None, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Remaining lives, and whether the unit starts unlike the fitted ones."""
    draws, evidence, odd = futures.examine(law.form, law.draws, unit)
    each = max(count // len(draws), 1)
    states = futures.sample_states(law.form, draws, evidence, law.drift, each, rng)
    samples = futures.remaining_age(law.form, states, rng)
    if law.form.load_law:
        span = unit.time[-1] - law.form.birth(unit)
        if load is None and span > 0:
            pace = states.age / span
        else:
            load = float(unit.load[-1] if load is None else load)
            pace = np.repeat([kernels.load_factor(law.form.switches, p, load) for p in draws], each)
        with np.errstate(divide="ignore", over="ignore"):
            np.divide(samples, pace, where=samples > 0, out=samples)
    return samples, odd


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


def _steady_load(law: FittedLaw, unit: History) -> float:
    """The constant load that would have aged the unit as much as its own loads did."""
    form, data, effect = law.form, law.form.pack([unit]), law.parameters["load_effect"]
    if data.elapsed.sum() == 0 or np.ptp(unit.load) == 0 or effect == 0:
        return float(unit.load[-1])
    pace = kernels.ages(form.switches, law.values, data)[-1] / data.elapsed.sum()
    with np.errstate(divide="ignore", over="ignore"):
        shift = np.log(pace) / effect
        load = (
            form.reference_load * np.exp(shift) if form.load_law == "power" else form.reference_load + shift
        )
    return float(np.clip(load, unit.load.min(), unit.load.max()))


def _frozen(law: FittedLaw, unit: History) -> bool:
    """Whether the last four or more readings are equal, while a typical unit would have moved clearly."""
    form, p, read = law.form.switches, law.values, unit.read
    changes = np.flatnonzero(np.diff(unit.signal[read]))
    run = read[changes[-1] + 1 :] if len(changes) else read
    if len(run) < 4:
        return False
    ages, last = kernels.ages(form, p, law.form.pack([unit])), float(unit.signal[-1])
    clock = kernels.clock(form, p, ages[-1]) - kernels.clock(form, p, ages[run[0]])
    move = abs(kernels.level(form, p, kernels.damage(form, p, last) + law.parameters["rate"] * clock) - last)
    steps = np.abs(np.diff(np.unique(unit.signal[read])))  # a coarse sensor repeats itself honestly
    noise = p[SENSOR] * (abs(last) if form.relative else 1)
    return bool(move > max(3 * noise, 2 * steps.min() if len(steps) else 0.0))
