"""The lives of a fleet, with no regard to its readings: lognormal or Weibull, and shortened by stress."""

from collections.abc import Sequence

import numpy as np

from hac.aliases import Floats
from hac.fitting.censored import regress
from hac.fitting.histories import History
from hac.fitting.laws import EFFECTS, PARAMETERS, RATE, SPREAD, Form

LATE_ENTRY = 0.25  # the share of a typical life after which a first reading is late
SCORES = np.sinh(np.linspace(-4, 4, 81))
"""The values of log(life / median) / spread at which the density of a new unit's life is tabulated."""


def can_learn(form: Form, units: Sequence[History], spare: int) -> bool:
    """Whether the failed units are so many more than the unknowns, and met enough different stresses."""
    failed = [unit for unit in units if unit.end is not None and unit.end > form.birth(unit)]
    if len(failed) < 1 + len(form.effects) + spare:
        return False
    rows, ages = _design(form, np.zeros(len(PARAMETERS)), failed)
    if not form.effects:
        return True
    if not (np.isfinite(rows).all() and (ages > 0).all()):
        return False
    # Loads that average to nearly the same in every life say nothing of their effect on lives.
    data = form.pack(units)
    stresses = np.array([data.load, data.heat])[[EFFECTS.index(i) for i in form.effects]]
    scales = np.array([stress[np.isfinite(stress)].std() for stress in stresses])
    return bool(scales.all() and np.linalg.svd((rows - rows.mean(axis=0))[:, 1:] / scales)[1].min() > 0.3)


def fit_lives(
    form: Form, units: Sequence[History], count: int, rng: np.random.Generator, lent: Floats | None = None
) -> tuple[Floats, Floats]:
    """A row of `laws.PARAMETERS`, in which `rate` is one over the median life, and so many draws of it.

    The log of a unit's age is nearly linear in the effects, and exactly so under a steady stress. So a few
    regressions find them. Units that still run count as having lived at least as long. Where lives cannot
    show the effects, they are `lent`: so many draws of another law's parameters.
    """
    p = np.zeros(len(PARAMETERS))
    learnt = form.effects if lent is None else []
    if lent is not None:
        p[form.effects] = np.median(lent[:, form.effects], axis=0)
    for _ in range(20):
        rows, ages = _design(form, p, units)
        used = (ages > 0) & np.isfinite(rows).all(axis=1)
        exact = np.array([unit.end is not None for unit in units])[used]
        rows, stress = rows[:, : 1 + len(learnt)], -rows[used][exact, 1:].mean(axis=0)
        fit = regress(rows[used], np.log(ages[used]), exact, _least(exact.sum()))
        p[learnt] += fit.coefficients[1:]
        if np.abs(rows[used, 1:] @ fit.coefficients[1:]).max() < 1e-4:
            break
    p[RATE], p[SPREAD] = np.exp(-fit.coefficients[0]), fit.deviation
    wider = np.sqrt(fit.freedom / rng.chisquare(fit.freedom, count)).clip(max=30)
    errors = (
        rng.multivariate_normal(0 * fit.coefficients, fit.covariance, count, method="eigh") * wider[:, None]
    )
    draws = np.tile(p, (count, 1))
    draws[:, RATE] *= np.exp(-errors[:, 0].clip(-50, 50))
    draws[:, SPREAD] *= wider
    draws[:, learnt] += errors[:, 1:]
    if lent is not None:
        # Whatever the effects are, the lives are known at the stress that the failed units met.
        draws[:, form.effects] = lent[:, form.effects]
        draws[:, RATE] *= np.exp(-((draws - p)[:, form.effects] @ stress).clip(-50, 50))
    return p, draws


def borne_out(form: Form, units: Sequence[History], draws: Floats, rng: np.random.Generator) -> Floats:
    """Another law's draws, picked again by how well their effects of stress suit the lives.

    Units that outlived the failed ones at a lower stress bound the effects. A few draws from far around are
    offered too, in case that law's are all wrong.
    """
    from scipy.special import log_ndtr

    p, data = np.median(draws, axis=0), form.pack(units)
    scales = np.array([part[np.isfinite(part)].std() for part in (data.load, data.heat)])
    offered = np.tile(draws, (5, 1))
    wide = rng.normal(0, 1.5, (4 * len(draws), len(form.effects)))
    offered[len(draws) :, form.effects] = wide / scales[[EFFECTS.index(i) for i in form.effects]]
    rows, ages = _design(form, p, units)
    used = (ages > 0) & np.isfinite(rows).all(axis=1)
    exact = np.array([unit.end is not None for unit in units])[used]
    y = np.log(ages[used]) - (offered - p)[:, form.effects] @ rows[used, 1:].T
    spread = np.hypot(y[:, exact].std(axis=1, keepdims=True), _least(exact.sum()))
    z = (y - y[:, exact].mean(axis=1, keepdims=True)) / spread
    logs = log_ndtr(-z[:, ~exact]).sum(axis=1) - (exact.sum() - 1) * np.log(spread[:, 0])
    weights = np.exp(logs - logs.max()) * np.where(np.arange(len(offered)) < len(draws), 1, 0.005)
    return rng.choice(offered, len(draws), p=weights / weights.sum())


def life_density(form: Form, p: Floats, units: Sequence[History]) -> tuple[float, Floats]:
    """The log of the median life over 1 / rate, and the log of the density at `SCORES` about that median.

    The lognormal and Weibull laws differ most in their tails, which few lives cannot show. So this is the
    average of both over their posterior, on a grid of their location and scale. A unit may have failed before
    its first reading, and one that was first read late in life is known to have lasted until then.
    """
    from scipy.special import log_ndtr, logsumexp

    if len(units) > 400:  # a fair sample shows the tails as well
        units = sorted(units, key=lambda unit: (unit.end is None, unit.last_alive - form.birth(unit)))
        units = units[len(units) // 800 :: len(units) // 400]
    ages, entries = np.array(
        [[form.age(p, u, t) for t in (u.last_alive, u.time[u.read[0]])] for u in units]
    ).T
    exact, before = np.array([(unit.end is not None, form.failed_unseen(unit)) for unit in units]).T
    ages[before] = entries[before]
    # A record that has no unit which failed before its first reading may have been made without them.
    entries = entries[(entries * p[RATE] > LATE_ENTRY) & (not before.any())]
    y, late = (np.log(part * p[RATE]) / p[SPREAD] for part in (ages[ages > 0], entries))
    exact, before = exact[ages > 0], before[ages > 0]
    n, unseen = max(exact.sum(), 1), len(late) / len(units) + 3 * before.mean()
    scale = np.exp(np.linspace(-1, 1.4, 31) * min(0.5 + 3 / np.sqrt(n) + unseen / 2, 2.2))[:, None, None]
    place = np.linspace(-1, 1, 41)[:, None] * (0.6 + 4 / np.sqrt(n) + unseen) * scale
    z, new = (y - place) / scale, (SCORES - place) / scale
    # The prior is flat in the log of the scale, but allows for fitted effects, and for lives alike by chance.
    prior = (1 + len(form.effects) - n) * np.log(scale) - (_least(n) / p[SPREAD] / scale) ** 2 / 2

    def normal(z: Floats) -> tuple[Floats, Floats]:
        return -(z**2 + np.log(2 * np.pi)) / 2, log_ndtr(-z)

    def weibull(z: Floats) -> tuple[Floats, Floats]:
        hazard = np.exp(np.minimum(z, 30))
        return z - hazard, -hazard

    parts = []
    for law in (normal, weibull):
        at, beyond = law(z)
        seen = np.where(exact, at, np.where(before, np.log(1e-300 - np.expm1(beyond)), beyond))
        seen = seen.sum(axis=2, keepdims=True) - law((late - place) / scale)[1].sum(axis=2, keepdims=True)
        parts.append(prior + seen + law(new)[0] - np.log(scale))
    density = logsumexp(parts, axis=(0, 1, 2))
    heights = np.exp(density - density.max())
    mass = np.append(0, np.cumsum((heights[1:] + heights[:-1]) / 2 * np.diff(SCORES)))
    median = float(np.interp(mass[-1] / 2, mass, SCORES))
    density = np.interp(SCORES + median, SCORES, density - density.max() - np.log(mass[-1]))
    return median * p[SPREAD], density.clip(min=-200).round(3)


def _least(failures: int) -> float:
    """The least spread that is believed, since a few lives may be close together by chance."""
    return max(0.3 / failures**2, 1e-3)


def _design(form: Form, p: Floats, units: Sequence[History]) -> tuple[Floats, Floats]:
    """The rows of the regression, and each unit's age when it was last alive."""
    which = [EFFECTS.index(index) for index in form.effects]
    rows = np.array([[1.0, *(-form.mean_stress(p, unit)[which] if which else [])] for unit in units])
    return rows, np.array([form.age(p, unit, unit.last_alive) for unit in units])
