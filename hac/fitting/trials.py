"""Predictions of units whose later history is known, by which laws are chosen and back-tested."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.fitting import futures, paths
from hac.fitting.fitted import FittedLaw
from hac.fitting.histories import History
from hac.fitting.laws import Packed, pace
from hac.prognosis import metrics

EARLY, LATE = (0.3, 0.5, 0.7), 0.9
STAGES = (*EARLY, LATE)
_MOST_READINGS = 1000
_WORST = np.log(30)  # an error by a larger factor counts as this


class Question(NamedTuple):
    """How long did `unit` live after `past`? If it never failed, `truth` is only how long it was seen to."""

    unit: History
    past: History
    fraction: float
    truth: float


def questions(unit: History, birth: float, fractions: tuple[float, ...]) -> Iterator[Question]:
    """From the last reading before each share of a unit's life, or of its record."""
    for fraction in fractions:
        past = unit.until(birth + fraction * (unit.last_alive - birth))
        if len(past.time):
            yield Question(unit, past, fraction, unit.last_alive - float(past.time[-1]))


def answer(law: FittedLaw, question: Question, count: int, rng: np.random.Generator) -> Floats:
    """Samples of the time from the last known row until the unit is seen to fail, under the loads that it met."""
    form, past = law.form, question.past
    if law.paths:
        view = paths.outlook(form, law.values, law.draws, law.paths, past)
        return in_time(law, question, paths.remaining_ages(view, law.paths, law.drift, count, rng))
    draws, evidence, _ = futures.examine(form, law.draws, past.thinned(2000))
    states = futures.sample_states(form, draws, evidence, law.drift, max(count // len(draws), 1), rng)
    future = _future(law, question)
    states = futures.under(form, states, future.load, future.heat, future.elapsed)
    if form.threshold_std:
        return in_time(law, question, futures.remaining_age(form, states, rng))
    return futures.first_crossings(form.switches, states, past.last_level, future, int(rng.integers(2**31)))


def in_time(law: FittedLaw, question: Question, ages: Floats) -> Floats:
    """How long a unit took, or would have taken, to age by so much more."""
    if not law.form.effects:
        return ages
    future = _future(law, question)
    aged = np.append(0, np.cumsum(pace(law.values, future.load, future.heat) * future.elapsed))
    return np.interp(ages, aged, np.append(0, np.cumsum(future.elapsed)), right=np.inf)


def _future(law: FittedLaw, question: Question) -> Packed:
    """The unit's own schedule, then its usual step, and then steps that grow until nothing is left to fail."""
    unit = question.unit.thinned(_MOST_READINGS)
    data, now = law.form.pack([unit]), question.past.time[-1]
    known = int(np.searchsorted(unit.time, now, "right"))
    elapsed = np.diff(unit.time[known:], prepend=now)
    times = len(np.unique(unit.time[unit.read]))
    usual = (np.ptp(unit.time) or question.truth) / max(times - 1, 1)
    more = usual * np.append(np.ones(min(times, 100)), 1.2 ** np.arange(60))
    load, heat = (
        np.append(part[known:], np.resize(part[-max(len(part) - 1, 1) :], len(more))) for part in data[3:]
    )
    # Replicates count as one reading.
    signal = np.where(np.append(np.diff(unit.time) > 0, True), data.signal, np.nan)
    return Packed(data.starts, np.append(elapsed, more), np.append(signal[known:], 0 * more), load, heat)


def error(question: Question, samples: Floats) -> Floats:
    """The CRPS of the log of the remaining life, which weighs a factor of two alike at any stage and scale.

    For a unit that never failed, it counts only the chance that was given to lives shorter than its record.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.nan_to_num(np.log(samples / question.truth), nan=_WORST).clip(-_WORST, _WORST)
    return metrics.crps(logs, 0.0, horizon=0.0 if question.unit.end is None else np.inf)
