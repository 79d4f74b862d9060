"""The lives of a fleet, with no regard to its readings: lognormal, and shortened by stress."""

from collections.abc import Sequence

import numpy as np

from hac.aliases import Floats
from hac.fitting.censored import regress
from hac.fitting.histories import History
from hac.fitting.laws import EFFECTS, PARAMETERS, RATE, SPREAD, Form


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
    form: Form, units: Sequence[History], count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """A row of `laws.PARAMETERS`, in which `rate` is one over the median life, and so many draws of it.

    The log of a unit's age is nearly linear in the effects, and exactly so under a steady stress. So a few
    regressions find them. Units that still run count as having lived at least as long.
    """
    p = np.zeros(len(PARAMETERS))
    for _ in range(20):
        rows, ages = _design(form, p, units)
        used = (ages > 0) & np.isfinite(rows).all(axis=1)
        exact = np.array([unit.end is not None for unit in units])[used]
        # A few lives may be close together by chance.
        fit = regress(rows[used], np.log(ages[used]), exact, max(0.3 / exact.sum() ** 2, 1e-3))
        p[form.effects] += fit.coefficients[1:]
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
    draws[:, form.effects] += errors[:, 1:]
    return p, draws


def _design(form: Form, p: Floats, units: Sequence[History]) -> tuple[Floats, Floats]:
    """The rows of the regression, and each unit's age when it was last alive."""
    which = [EFFECTS.index(index) for index in form.effects]
    rows = np.array([[1.0, *(-form.mean_stress(p, unit)[which] if which else [])] for unit in units])
    return rows, np.array([form.age(p, unit, unit.last_alive) for unit in units])
