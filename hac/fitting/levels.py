"""The level at which units fail, where it is learnt from units that were marked as failed."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.fitting import futures, kernels
from hac.fitting.censored import regress
from hac.fitting.histories import History
from hac.fitting.laws import Form


def with_level(form: Form, p: Floats, units: Sequence[History]) -> Form:
    """The form with the mean and deviation of the units' own levels, which are normal.

    A unit that still runs, or that ended by crossing the user's threshold, has a level beyond its last. The
    deviation is widened so that its 90 % interval is that of Student's t, which allows for few failures.
    """
    from scipy.special import ndtri, stdtrit

    broke = np.array([unit.broke for unit in units])
    if not broke.any():
        return form
    means, errors = np.array([_last_level(form, p, unit) for unit in units]).T
    travel = abs(np.mean(means[broke]) - np.median([unit.first_level for unit in units]))
    least = max(1e-3 * travel, 1e-9 * np.abs(means).max(), 1e-100)
    fit = regress(np.ones((len(units), 1)), form.sign * means, broke, least)
    variance = (
        max(fit.deviation**2 - np.mean(errors[broke] ** 2), fit.deviation**2 / 4) + fit.covariance[0, 0]
    )
    deviation = np.sqrt(variance) * stdtrit(fit.freedom, 0.95) / ndtri(0.95)
    digits = 4 - int(np.floor(np.log10(deviation)))
    mean = round(form.sign * float(fit.coefficients[0]), digits)
    return replace(form, threshold=mean, threshold_std=round(float(deviation), digits), limit=form.certain)


def _last_level(form: Form, p: Floats, unit: History) -> tuple[float, float]:
    """The mean and deviation of a unit's true level when its life, or its record, ended."""
    if unit.end is not None and not unit.broke:
        return form.threshold, 0.0
    data, switches = form.pack([unit]), form.switches
    evidence = kernels.Evidence(*kernels.weigh(switches, p[None], data)[:, :, 0])
    states = futures.sample_states(form, p[None], evidence, 0.0, 100, np.random.default_rng(0))
    now, then = states.age[0], form.age(p, unit, unit.last_alive)
    later = states.damage + states.rate * (kernels.clock(switches, p, then) - kernels.clock(switches, p, now))
    # Quantiles, since a curved law takes a few samples to infinity.
    low, middle, high = (kernels.level(switches, p, z) for z in np.quantile(later, [0.16, 0.5, 0.84]))
    return (middle, abs(high - low) / 2) if np.isfinite(high - low) else (unit.last_level, 0.0)
