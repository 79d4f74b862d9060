"""Fitting the laws that are learnt from failed units, and setting how far they trust a unit's readings."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.fitting import lifetimes, paths, trials
from hac.fitting.fitted import FittedLaw, from_draws
from hac.fitting.fleet import Options, origin_of_lives
from hac.fitting.histories import History
from hac.fitting.laws import MEAN_LIFE, RATE, SPREAD, Form
from hac.fitting.reading import Columns
from hac.fitting.trials import Question

_TRUSTS = (1.0, 0.7, 0.5, 0.35, 0.25, 0.17, 0.1, 0.05, 0.02)
_DRIFTS = (0.0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.4, 0.5)
_SAMPLES = 200


class Tuning(NamedTuple):
    """What held-out units decide."""

    trust: float = 1.0
    drift: float = 0.0
    apart: bool = True


def form_of_lives(options: Options, units: Sequence[History]) -> Form | None:
    """The form in which lives scatter least, or None if too few units failed to learn from."""
    origin: dict = {"origin": origin_of_lives(options, units)}
    base = replace(options.base, law=MEAN_LIFE, noise="age", **origin)
    if not lifetimes.can_learn(base, units, spare=1):
        return None
    failures, best, least = sum(unit.end is not None for unit in units), base, np.inf
    for acts in options.details.get("load_acts", (base.load_acts,)):
        for law in options.details.get("load_law", (base.load_law,)):
            form = replace(base, load_acts=acts, load_law=law)
            if form == base or lifetimes.can_learn(form, units, spare=1):
                spread = lifetimes.fit_lives(form, units, 1, np.random.default_rng(0))[0][SPREAD]
                if (cost := failures * np.log(spread) + 2.0 * (form != base)) < least:
                    best, least = form, cost
    return best


def learn(
    columns: Columns,
    form: Form,
    units: Sequence[History],
    tuning: Tuning,
    rng: np.random.Generator,
) -> FittedLaw:
    p, draws = lifetimes.fit_lives(form, units, 256, rng)
    shift, density = lifetimes.life_density(form, p, units)
    p[RATE], draws[:, RATE] = p[RATE] * np.exp(-shift), draws[:, RATE] * np.exp(-shift)
    law = from_draws(columns, form, p, draws, tuning.drift)
    learnt = paths.Paths(sum(unit.end is not None for unit in units), density)
    if form.law != MEAN_LIFE:
        indices, ways = paths.learn_ways(form, law.values, units, tuning.apart)
        learnt = replace(learnt, trust=tuning.trust, indices=indices, ways=ways)
    return replace(law, paths=learnt)


def calibrate(asked: Sequence[tuple[FittedLaw, Question]]) -> tuple[Tuning, Floats]:
    """The tuning that serves held-out units best, and the error of each answer with it.

    Ways of failing are learnt apart only where that is surely better. The drift then widens the
    intervals until nine in ten hold.
    """
    rng = np.random.default_rng(0)
    levels, noise = (np.arange(_SAMPLES) + 0.5) / _SAMPLES, rng.standard_normal(_SAMPLES // 2)
    noise = rng.permutation(np.append(noise, -noise))
    samples = np.empty((2 * len(_TRUSTS), len(asked), _SAMPLES))
    for i, (law, question) in enumerate(asked):
        assert law.paths is not None
        view = paths.outlook(law.form, law.values, law.draws, law.paths, question.past)
        logs = [one.quantiles(trust, levels) for one in (view.pooled(), view) for trust in _TRUSTS]
        samples[:, i] = trials.in_time(law, question, np.exp(logs))
    questions = [question for _, question in asked]
    errors = np.array([trials.error(question, samples[:, i]) for i, question in enumerate(questions)])
    names = np.array([question.unit.name for question in questions])
    pooled, apart = np.split(
        np.array([errors[names == name].mean(axis=0) for name in np.unique(names)]), 2, axis=1
    )
    best, other = _cautious(pooled), _cautious(apart)
    if _surely_above(pooled[:, best], apart[:, other], 2):
        best = len(_TRUSTS) + other
    failed = np.array([question.unit.end is not None for question in questions])
    truth = np.array([question.truth for question in questions])
    for drift in _DRIFTS:
        widened = samples[best] * np.exp(drift * noise)
        low, high = np.quantile(widened.clip(max=1e300), [0.05, 0.95], axis=1)
        if np.mean(((low <= truth) & (truth <= high))[failed]) >= 0.88 or not failed.any():
            break
    errors = np.array([trials.error(*pair) for pair in zip(questions, widened, strict=True)])
    return Tuning(_TRUSTS[best % len(_TRUSTS)], drift, best >= len(_TRUSTS)), errors


def _cautious(errors: Floats) -> int:
    """The least trust that is within a standard error of the best, from errors by unit and trust."""
    best = errors[:, np.argmin(errors.mean(axis=0))]
    return max(k for k, column in enumerate(errors.T) if not _surely_above(column, best, 1))


def _surely_above(errors: Floats, others: Floats, margin: float) -> bool:
    """Whether the mean error is larger by so many standard errors, or by a tenth for each."""
    gap = errors - others
    return bool(gap.mean() > margin * min(gap.std(ddof=1) / np.sqrt(len(gap)), 0.1 * others.mean()))
