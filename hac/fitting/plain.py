"""Fitting a law that has a formula: the details of its form by likelihood, and its parameters."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.fitting import futures, kernels
from hac.fitting.drift import FRACTIONS, estimate_drift
from hac.fitting.fitted import FittedLaw, from_draws
from hac.fitting.fleet import Options
from hac.fitting.histories import History, is_destructive
from hac.fitting.laws import LAWS, SHAPED, Form, pace
from hac.fitting.levels import with_level
from hac.fitting.posterior import Mode, Posterior
from hac.fitting.reading import Columns
from hac.fitting.stresses import own_lives
from hac.prognosis import metrics

_MARGIN = 2.0  # the log-likelihood by which a less usual form must win
_MOST_UNITS = 300  # from which the drift and the level of failure are learnt


def best_form(options: Options, law: str, units: Sequence[History]) -> Mode:
    """Change one detail at a time, for as long as that makes the data clearly likelier."""

    def merit(mode: Mode) -> float:
        unusual = [
            name for name in options.details if getattr(mode.form, name) != getattr(options.base, name)
        ]
        # A few large steps late in life look like noise that grows, and a gamma process makes them.
        proof = 10 if law == "gamma" else 3
        return mode.log_likelihood - sum(_MARGIN * (proof if name == "sensor" else 1) for name in unusual)

    def steadier(mode: Mode, other: Mode) -> bool:
        """Under steady loads only the units' own rates can tell the law of the load. Their noise must not."""
        if "load_acts" in options.details or is_destructive(units):
            return True
        lives = np.array([own_lives(one.form, one.values, units) for one in (mode, other)])
        lives = lives[:, np.isfinite(lives).all(axis=0)]
        return lives.shape[1] < 4 or bool(
            lives[0].var() < lives[1].var() * np.exp(-2 * _MARGIN / lives.shape[1])
        )

    best = Posterior(replace(options.base, law=law), units).mode()
    tried = {best.form}
    for _ in range(2):  # a detail may have won only by making up for another that was still wrong
        for name, values in options.details.items():
            for value in values:
                if (form := replace(best.form, **{name: value})) not in tried:
                    tried.add(form)
                    other = Posterior(form, units).mode(None if name == "origin" else best)
                    if merit(other) > merit(best) and (name != "load_law" or steadier(other, best)):
                        best = other
        if not options.base.effects:
            break
    return best


def refitted(mode: Mode, units: Sequence[History]) -> Mode:
    return Posterior(mode.form, units, like=mode.posterior).mode(mode)


def drift_of(mode: Mode, most: int = _MOST_UNITS) -> float:
    units = mode.posterior.units
    return estimate_drift(completed(mode), mode.values, units[:: 1 + len(units) // most])


def completed(mode: Mode) -> Form:
    """The form, with what follows from the fit: the range of the pace, and the units' levels of failure."""
    form, data, units = mode.form, mode.posterior.data, mode.posterior.units
    paces = pace(mode.values, data.load, data.heat)
    if form.noise == "free" and len(paces := paces[(paces > 1e-6) & (paces < 1e6)]):
        form = replace(form, paces=(float(f"{paces.min():.3g}"), float(f"{paces.max():.3g}")))
    many = sum(unit.broke for unit in units) > _MOST_UNITS
    return with_level(form, mode.values, units[:: 1 + many * len(units) // _MOST_UNITS])


def law_of(columns: Columns, mode: Mode, draws: Floats, drift: float) -> FittedLaw:
    return from_draws(columns, completed(mode), mode.values, draws, drift)


def reading_error(mode: Mode, unit: History, seed: int) -> float:
    """The mean CRPS of the readings in the last quarter of a history, from three earlier points in it.

    A unit of a destructive test has no earlier points, and is predicted from new.
    """
    form, p, rng, read = mode.form, mode.values, np.random.default_rng(seed), unit.read
    reach = abs(mode.posterior.far - mode.posterior.start)  # caps the cost of a path that runs away
    targets = read[3 * len(read) // 4 :]
    targets = targets[:: -max(len(targets) // 4, 1)][::-1]
    ages, errors = form.ages(p, unit)[targets], []
    data, once = form.pack([unit]), unit.time[read[0]] == unit.time[-1]
    for known in [0] if once else [read[max(int(share * len(read)), 1) - 1] + 1 for share in FRACTIONS]:
        evidence = kernels.weigh(form.switches, p[None], data._replace(starts=np.array([0, known])))
        states = futures.sample_states(form, p[None], kernels.Evidence(*evidence[:, :, 0]), 0.0, 300, rng)
        states = futures.under(form, states, data.load[known:], data.heat[known:], data.elapsed[known:])
        samples = futures.future_readings(form.switches, states, ages, seed)
        misses = np.nan_to_num(samples - unit.signal[targets, None], nan=reach).clip(-reach, reach)
        errors.append(metrics.crps(misses, np.zeros(len(targets))).mean())
    return float(np.mean(errors))


def merit_of(mode: Mode) -> float:
    """The log-likelihood, less a charge for being less simple."""
    law = mode.form.law
    # The likelihood cannot tell gamma steps from normal ones, since it uses two moments. The third can.
    charge = -_MARGIN if law == "gamma" and _skewed(mode) else _MARGIN * (law != LAWS[0])
    return mode.log_likelihood - charge + 0.5 * (law in SHAPED)


def _skewed(mode: Mode) -> bool:
    """Whether steps towards the threshold have a long tail, by three standard errors of the skewness."""
    form, steps = mode.form, []
    for unit in mode.posterior.units:
        age = np.diff(form.ages(mode.values, unit)[unit.read])
        rise, age = form.sign * np.diff(unit.signal[unit.read])[age > 0], age[age > 0]
        if len(age) > 1:
            steps += list((rise - age * rise.sum() / age.sum()) / np.sqrt(age))
    z = np.array(steps)
    return len(z) > 0 and bool(np.mean(z**3) > 3 * np.sqrt(6 / len(z)) * np.mean(z**2) ** 1.5)
