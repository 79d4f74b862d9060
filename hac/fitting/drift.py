"""How far units stray from the law over long spans, which the likelihood, led by short steps, understates.

Real units differ in more than one rate: in the shape of their path, say. So a unit's rate over the rest of
its life is taken to be its rate so far times

    exp(drift × sqrt(share of the damage still to come) × N(0, 1))

and `drift` is the value that best explains the errors of long-range predictions in the data. It is zero
when the law's own noise explains them.
"""

from collections.abc import Sequence

import numpy as np

from hac.fitting import kernels
from hac.fitting.futures import sample_states, under
from hac.fitting.histories import History
from hac.fitting.laws import PROCESS, Form

FRACTIONS = (0.3, 0.5, 0.7)
_DRIFTS = np.append(0, np.geomspace(0.005, 1, 60))


def estimate_drift(form: Form, p: np.ndarray, units: Sequence[History]) -> float:
    rng = np.random.default_rng(0)
    rows = [row for unit in units for row in _errors(form, p, unit, rng)]
    rows = [row for row in rows if np.isfinite(row).all()]
    if not rows:
        return 0.0
    error, variance, leverage = np.array(rows).T
    total = variance + _DRIFTS[:, None] ** 2 * leverage
    return float(f"{_DRIFTS[np.argmin((error**2 / total + np.log(total)).sum(axis=1))]:.2g}")


def _errors(
    form: Form, p: np.ndarray, unit: History, rng: np.random.Generator
) -> list[tuple[float, float, float]]:
    """Errors in the last reading's damage, with their variance by the law, and what unit drift would add."""
    switches, read = form.switches, unit.read
    end = kernels.clock(switches, p, form.ages(p, unit)[-1])
    last = unit.last_level
    observed, whole = kernels.damage(switches, p, last), kernels.damage(switches, p, form.threshold)
    if len(read) < 4 or not np.isfinite(observed):
        return []
    noise = kernels.sensor_noise(switches, p, last) / kernels.slope(switches, p, last, observed)
    rows, data = [], form.pack([unit])
    for fraction in FRACTIONS:
        past = unit.select(slice(read[int(fraction * len(read)) - 1] + 1))
        evidence = kernels.Evidence(*kernels.weigh(switches, p[None], form.pack([past]))[:, :, 0])
        states = sample_states(form, p[None], evidence, 0.0, 200, rng)
        states = under(
            form, states, *(part[len(past.time) :] for part in (data.load, data.heat, data.elapsed))
        )
        span = end - kernels.clock(switches, p, states.age[0])
        growth, predicted = states.rate.mean() * span, states.damage + states.rate * span
        variance = predicted.var() + states.p[0, PROCESS] ** 2 * span + noise**2
        rows.append((observed - predicted.mean(), variance, growth**2 * min(abs(growth / whole), 1)))
    return rows
