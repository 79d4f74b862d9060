"""Choosing the law by cross-validated prediction, and the details of its form by likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.fitting import futures, kernels
from hac.fitting.histories import History
from hac.fitting.laws import LAWS, SHAPED, Form
from hac.fitting.posterior import Mode, Posterior
from hac.prognosis import metrics

FRACTIONS = (0.3, 0.5, 0.7)
_FOLDS = 6
_MOST_SCORED = 120
_MARGIN = 2.0  # the log-likelihood by which a less usual form must win


@dataclass(frozen=True)
class Options:
    """The forms that the data and the user allow. In each tuple the usual one comes first."""

    base: Form
    laws: tuple[str, ...]
    details: dict[str, tuple[Any, ...]]


@dataclass(frozen=True, eq=False)
class Candidate:
    """A law in its likeliest form, with its error on each held-out unit."""

    mode: Mode
    errors: np.ndarray
    merit: float  # the log-likelihood, less a charge for being less simple


def best_form(options: Options, law: str, units: Sequence[History]) -> Mode:
    """Change one detail at a time, for as long as that makes the data clearly likelier."""

    def merit(mode: Mode) -> float:
        unusual = [
            name for name in options.details if getattr(mode.form, name) != getattr(options.base, name)
        ]
        # A few large steps late in life look like noise that grows, and a gamma process makes them.
        proof = 10 if law == "gamma" else 3
        return mode.log_likelihood - sum(_MARGIN * (proof if name == "sensor" else 1) for name in unusual)

    best = Posterior(replace(options.base, law=law), units).mode()
    tried = {best.form}
    for _ in range(2):  # a detail may have won only by making up for another that was still wrong
        for name, values in options.details.items():
            for value in values:
                if (form := replace(best.form, **{name: value})) not in tried:
                    tried.add(form)
                    best = max(
                        best, Posterior(form, units).mode(None if name == "origin" else best), key=merit
                    )
        if not options.base.load_law:
            break
    return best


def choose(options: Options, units: Sequence[History]) -> tuple[Mode, list[Candidate], str]:
    """The chosen law, all that were compared (those that did as well come first), and the reason.

    A dozen units seldom separate the best few laws by prediction. So of those within two standard errors
    of the best, the likeliest is taken.
    """
    modes = [best_form(options, law, units) for law in options.laws]
    modes = [mode for mode in modes if np.isfinite(mode.log_density)]
    if not modes:
        raise InputError(f"the readings cannot be fitted by the law {' or '.join(options.laws)}")
    if len(modes) == 1:
        return modes[0], [], "It was asked for."
    candidates = [Candidate(mode, _held_out_errors(mode), _merit(mode)) for mode in modes]
    candidates.sort(key=lambda candidate: candidate.errors.mean())
    best, close = candidates[0], equals(candidates)
    chosen = max(close, key=lambda candidate: candidate.merit)
    others = ", ".join(candidate.mode.form.law for candidate in close if candidate is not chosen)
    if not others:
        reason = "It predicted held-out units clearly better than any other law."
    elif chosen is best:
        reason = f"It predicted held-out units best. Near it, but less likely or simple: {others}."
    else:
        reason = (
            f"It predicted held-out units as well as {others}, within chance, and is likelier or simpler."
        )
    return chosen.mode, candidates, reason


def equals(candidates: Sequence[Candidate]) -> list[Candidate]:
    """Those whose error is within chance, or 2 %, of the first's."""
    from scipy.special import stdtrit

    best = candidates[0].errors
    chance = stdtrit(len(best) - 1, 0.975) / np.sqrt(len(best))
    gaps = [candidate.errors - best for candidate in candidates]
    return [
        candidate
        for candidate, gap in zip(candidates, gaps, strict=True)
        if gap.mean() <= max(chance * gap.std(ddof=1), 0.02 * best.mean())
    ]


def _held_out_errors(mode: Mode) -> np.ndarray:
    """Each unit's error in predicting its own later readings, with parameters fitted to other units.

    The target is readings, not lives, so that units which never failed count too.
    """
    units = [unit for unit in mode.posterior.units if len(unit.read) > 1]
    folds = min(_FOLDS, len(units))
    errors = []
    for fold in range(folds):
        others = [unit for i, unit in enumerate(units) if i % folds != fold]
        p = Posterior(mode.form, others, like=mode.posterior).mode(mode).values
        errors += [_error(mode, p, unit, fold) for unit in units[fold:_MOST_SCORED:folds]]
    return np.array(errors)


def _error(mode: Mode, p: np.ndarray, unit: History, seed: int) -> float:
    """The mean CRPS of the readings in the last quarter of a history, from three earlier points in it."""
    form, rng, read = mode.form, np.random.default_rng(seed), unit.read
    reach = abs(mode.posterior.far - mode.posterior.start)  # caps the cost of a path that runs away
    targets = read[3 * len(read) // 4 :]
    targets = targets[:: -max(len(targets) // 4, 1)][::-1]
    ages, errors = kernels.ages(form.switches, p, form.pack([unit]))[targets], []
    for fraction in FRACTIONS:
        known = read[max(int(fraction * len(read)), 1) - 1] + 1
        evidence = kernels.weigh(form.switches, p[None], form.pack([unit.select(slice(known))]))
        states = futures.sample_states(form, p[None], kernels.Evidence(*evidence[:, :, 0]), 0.0, 300, rng)
        samples = futures.future_readings(form.switches, states, ages, seed)
        misses = np.nan_to_num(samples - unit.signal[targets, None], nan=reach).clip(-reach, reach)
        errors.append(metrics.crps(misses, np.zeros(len(targets))).mean())
    return float(np.mean(errors))


def _merit(mode: Mode) -> float:
    law = mode.form.law
    # The likelihood cannot tell gamma steps from normal ones, since it uses two moments. The third can.
    charge = -_MARGIN if law == "gamma" and _skewed(mode) else _MARGIN * (law != LAWS[0])
    return mode.log_likelihood - charge + 0.5 * (law in SHAPED)


def _skewed(mode: Mode) -> bool:
    """Whether steps towards the threshold have a long tail, by three standard errors of the skewness."""
    form, steps = mode.form, []
    for unit in mode.posterior.units:
        age = np.diff(kernels.ages(form.switches, mode.values, form.pack([unit]))[unit.read])
        rise, age = form.sign * np.diff(unit.signal[unit.read])[age > 0], age[age > 0]
        if len(age) > 1:
            steps += list((rise - age * rise.sum() / age.sum()) / np.sqrt(age))
    z = np.array(steps)
    return len(z) > 0 and bool(np.mean(z**3) > 3 * np.sqrt(6 / len(z)) * np.mean(z**2) ** 1.5)
