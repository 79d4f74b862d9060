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

_TRUSTS = (0.7 ** np.arange(12)).round(3)
# Pairs of places among them, early and late, from the most trusting to the least.
_PAIRS = np.array([(early, late) for early in range(len(_TRUSTS)) for late in range(early + 1)])
_DRIFTS = (0.0, 0.02, 0.04, 0.06, 0.08, 0.1, 0.13, 0.16, 0.2, 0.25, 0.3, 0.4, 0.5)
DRAWS = 256
_SAMPLES = 200


class Tuning(NamedTuple):
    """What held-out units decide."""

    trust: tuple[float, float] = (1.0, 1.0)
    drift: float = 0.0
    apart: bool = True


def form_of_lives(options: Options, units: Sequence[History]) -> Form | None:
    """The form in which lives scatter least, or None if too few units failed to learn from."""
    origin: dict = {"origin": origin_of_lives(options, units)}
    base = replace(options.base, law=MEAN_LIFE, noise="age", **origin)
    units = [unit for unit in units if not base.failed_unseen(unit)]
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
    lent: Floats | None = None,
) -> FittedLaw:
    """`lent` are `DRAWS` draws of another law's parameters, whose effects of stress are taken over."""
    seen = [unit for unit in units if not form.failed_unseen(unit)]
    p, draws = lifetimes.fit_lives(form, seen, DRAWS, rng, lent)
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
    questions = [question for _, question in asked]
    samples, lateness = np.empty((2, len(asked), len(_TRUSTS), _SAMPLES)), np.empty((2, len(asked)))
    for i, (law, question) in enumerate(asked):
        assert law.paths is not None
        whole = paths.outlook(law.form, law.values, law.draws, law.paths, question.past)
        views = (whole.pooled(), whole)
        lateness[:, i] = [view.lateness for view in views]
        logs = [[view.quantiles(trust, levels) for trust in _TRUSTS] for view in views]
        samples[:, i] = trials.in_time(law, question, np.exp(logs))
    errors = np.stack([trials.error(question, samples[:, i]) for i, question in enumerate(questions)], axis=1)
    places = (_PAIRS[:, 0] + lateness[..., None] * (_PAIRS[:, 1] - _PAIRS[:, 0])).round().astype(int)
    errors, names = np.take_along_axis(errors, places, axis=2), np.array([q.unit.name for q in questions])
    by_unit = np.stack([errors[:, names == name].mean(axis=1) for name in np.unique(names)], axis=1)
    pairs = [_cautious(table) for table in by_unit]
    apart = int(_surely_above(by_unit[0, :, pairs[0]], by_unit[1, :, pairs[1]], 2))
    chosen = samples[apart, np.arange(len(asked)), places[apart, :, pairs[apart]]]
    failed = np.array([question.unit.end is not None for question in questions])
    truth = np.array([question.truth for question in questions])
    enough = 0.9 - 0.2 / np.sqrt(len(set(names[failed])) or 1)  # a few units show a coverage only roughly
    for drift in _DRIFTS:
        widened = chosen * np.exp(drift * noise)
        low, high = np.quantile(widened.clip(max=1e300), [0.05, 0.95], axis=1)
        if np.mean(((low <= truth) & (truth <= high))[failed]) >= enough or not failed.any():
            break
    errors = np.array([trials.error(*pair) for pair in zip(questions, widened, strict=True)])
    early, late = _TRUSTS[_PAIRS[pairs[apart]]].tolist()
    return Tuning((early, late), drift, bool(apart)), errors


def _cautious(errors: Floats) -> int:
    """From errors by unit and pair: the least early trust within a standard error of the best, at its best."""
    means = errors.mean(axis=0)
    near = np.array([not _surely_above(column, errors[:, np.argmin(means)], 1) for column in errors.T])
    return int(np.argmin(np.where(near & (_PAIRS[:, 0] == _PAIRS[near, 0].max()), means, np.inf)))


def _surely_above(errors: Floats, others: Floats, margin: float) -> bool:
    """Whether the mean error is larger by so many standard errors, or by a tenth for each."""
    gap = errors - others
    return bool(gap.mean() > margin * min(gap.std(ddof=1) / np.sqrt(len(gap)), 0.1 * others.mean()))
