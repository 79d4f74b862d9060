"""Samples of a unit's future, given its readings and draws of a law's parameters."""

import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.fitting import kernels
from hac.fitting.histories import History
from hac.fitting.kernels import Evidence
from hac.fitting.laws import (
    GAMMA,
    INITIAL_STD,
    NOISE_EFFECT,
    PROCESS,
    RATE,
    SPREAD,
    Form,
    Packed,
    Switches,
    pace,
)
from hac.native.kernel import kernel

_GRID = np.sinh(np.linspace(-3.5, 3.5, 121))  # in widths of the posterior: fine at its peak, and far-reaching


class States(NamedTuple):
    """Equally likely accounts of one unit at its last reading."""

    p: np.ndarray  # a row of parameters each
    rate: np.ndarray
    damage: np.ndarray
    age: np.ndarray


def examine(form: Form, draws: np.ndarray, unit: History) -> tuple[np.ndarray, Evidence, bool]:
    """The draws, what the readings say under each, and whether the unit starts unlike the fitted ones.

    One unit in a thousand is allowed to start anywhere. Without that, a unit first seen in mid-life would
    be taken for a new one that wears very fast.
    """
    data = form.pack([unit])
    free = draws.copy()
    free[:, INITIAL_STD] += [3 * _reach(form, p, unit) for p in draws]
    usual, odd = (Evidence(*kernels.weigh(form.switches, p, data)[:, :, 0]) for p in (draws, free))
    usual_fit, odd_fit = (
        np.logaddexp.reduce(np.nan_to_num(e.log_likelihood, nan=-np.inf)) for e in (usual, odd)
    )
    return (free, odd, True) if odd_fit - usual_fit > math.log(1000) else (draws, usual, False)


def _reach(form: Form, p: np.ndarray, unit: History) -> float:
    """How far the damage at the first reading could be from the usual."""
    first = unit.read[0]
    sizes = [kernels.damage(form.switches, p, x) for x in (form.threshold, unit.signal[first])]
    sizes.append(p[RATE] * kernels.clock(form.switches, p, unit.time[first] - form.birth(unit)))
    return max(abs(size) for size in sizes if math.isfinite(size))


def sample_states(
    form: Form, draws: np.ndarray, evidence: Evidence, drift: float, each: int, rng: np.random.Generator
) -> States:
    """So many samples, under each draw, of the damage now and the rate from now on (see `drift`)."""
    best, precision, a, b, variance, age = (np.asarray(field)[:, None] for field in evidence[1:7])
    shape = (len(draws), each)
    if form.law == "wiener":
        prior = (draws[:, [SPREAD]] * draws[:, [RATE]]) ** -2
        total = prior + precision
        rate = (prior * draws[:, [RATE]] + precision * best) / total + rng.standard_normal(shape) / total**0.5
    else:
        levels = (np.arange(each) + rng.random(shape)) / each
        rate = _rate_quantiles(draws, best[:, 0].copy(), precision[:, 0].copy(), levels)
    damage = a + b * rate + np.sqrt(variance) * rng.standard_normal(shape)
    if drift:
        with np.errstate(all="ignore"):
            whole = _limits(form.switches, draws, np.full(len(draws), float(form.threshold)))
            to_come = np.nan_to_num(1 - damage / whole[:, None]).clip(0, 1)
        rate = rate * np.exp(drift * np.sqrt(to_come) * rng.standard_normal(shape))
    return States(np.repeat(draws, each, axis=0), rate.ravel(), damage.ravel(), np.repeat(age, each))


@kernel(allocates=True)
def _rate_quantiles(
    draws: np.ndarray, best: np.ndarray, precision: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    out, total = np.empty_like(levels), np.zeros(len(_GRID))
    for i in range(len(draws)):
        p = draws[i]
        mode, width = kernels.rate_mode(p, best[i], precision[i])
        peak = kernels.rate_misfit(p, best[i], precision[i], mode)
        for k in range(1, len(_GRID)):
            misfit = kernels.rate_misfit(
                p, best[i], precision[i], mode + width * (_GRID[k] + _GRID[k - 1]) / 2
            )
            total[k] = total[k - 1] + math.exp(min(0.5 * (peak - misfit), 50.0)) * (_GRID[k] - _GRID[k - 1])
        k = 1
        for j in range(levels.shape[1]):  # the levels rise
            wanted = levels[i, j] * total[-1]
            while total[k] < wanted:
                k += 1
            share = (total[k] - wanted) / (total[k] - total[k - 1])
            out[i, j] = p[RATE] * math.exp(mode + width * (_GRID[k] - share * (_GRID[k] - _GRID[k - 1])))
    return out


def under(form: Form, states: States, load: Floats, heat: Floats, elapsed: Floats) -> States:
    """The states with the process noise that they have, on average, through some spans of stress."""
    if form.noise == "age":
        return states
    p, switches = states.p.copy(), form.switches
    paces = pace(np.median(p, axis=0), load, heat)
    if (weights := paces * elapsed).sum() > 0:
        powers = np.linspace(p[:, NOISE_EFFECT].min(), p[:, NOISE_EFFECT].max(), 16)
        means = paces.clip(switches.slowest, switches.fastest) ** powers[:, None] @ weights / weights.sum()
        p[:, PROCESS] *= np.exp(np.interp(p[:, NOISE_EFFECT], powers, np.log(means)) / 2)
    return states._replace(p=p)


def _own_limits(form: Form, states: States, rng: np.random.Generator) -> Floats:
    """The damage at which each sample fails. A level of its own must lie beyond the one that it has survived."""
    from scipy.special import log_ndtr, ndtri_exp

    levels = np.full(len(states.rate), float(form.threshold))
    if form.threshold_std:
        reached = form.sign * (_levels(form.switches, states) - form.threshold) / form.threshold_std
        tail = log_ndtr(-reached.clip(-40, 40)) + np.log1p(-rng.random(len(levels)))
        levels -= form.sign * form.threshold_std * ndtri_exp(tail)
        if form.limit is not None:
            levels = form.sign * np.minimum(form.sign * levels, form.sign * form.limit)
    return _limits(form.switches, states.p, levels)


def remaining_age(form: Form, states: States, rng: np.random.Generator) -> np.ndarray:
    """How much each sample ages before its damage first reaches the threshold: infinite if it never does.

    The first passage is drawn exactly. It is inverse Gaussian for Brownian noise, and for a gamma process
    P(passage > c) = P(growth in c < distance).
    """
    from scipy.special import gdtrib

    distance = _own_limits(form, states, rng) - states.damage
    rate, noise, count = states.rate, states.p[:, PROCESS], len(states.rate)
    with np.errstate(all="ignore"):
        mean, steadiness = distance / abs(rate), distance * abs(rate) / noise**2
        # Michael, Schucany and Haas (1976), in a form that does not cancel when the noise is large.
        w = rng.standard_normal(count) ** 2 / (2 * steadiness)
        root, chance = 1 + w + np.sqrt(w * (w + 2)), rng.random(count)
        passage = np.where(chance < root / (1 + root), mean / root, mean * root)
        passage[(rate < 0) & (rng.random(count) > np.exp(-2 * steadiness))] = np.inf
        if form.law == "gamma":
            jumpy = (steadiness > 0) & (steadiness < 1e5)  # beyond, both are the same normal
            passage[jumpy] = gdtrib(1, chance[jumpy], steadiness[jumpy]) * (noise / rate)[jumpy] ** 2
    passage[np.isposinf(distance)] = np.inf
    passage[distance <= 0] = 0
    return _ageing(form.switches, states, passage)


@kernel(allocates=True)
def _limits(form: Switches, p: np.ndarray, levels: np.ndarray) -> np.ndarray:
    out = np.empty(len(p))
    for i in range(len(p)):
        out[i] = kernels.damage(form, p[i], levels[i])
    return out


@kernel(allocates=True)
def _levels(form: Switches, states: States) -> np.ndarray:
    out = np.empty(len(states.rate))
    for i in range(len(out)):
        out[i] = kernels.level(form, states.p[i], states.damage[i])
    return out


@kernel(allocates=True)
def _ageing(form: Switches, states: States, passage: np.ndarray) -> np.ndarray:
    out = np.zeros(len(passage))
    for i in range(len(passage)):
        if passage[i] != 0:
            p, age = states.p[i], states.age[i]
            out[i] = max(kernels.age_at(form, p, kernels.clock(form, p, age) + passage[i]) - age, 0.0)
    return out


@kernel(allocates=True)
def _advance(
    form: Switches, p: np.ndarray, rate: float, z: float, age: float, later: float, noise: float
) -> tuple[float, float]:
    """The damage at a later age, and a reading of it."""
    step = kernels.clock(form, p, later) - kernels.clock(form, p, age)
    if step > 0 and form.law == GAMMA:
        z += np.random.gamma((rate / noise) ** 2 * step, noise**2 / rate)
    elif step > 0:
        z += rate * step + noise * math.sqrt(step) * np.random.randn()
    x = min(max(kernels.level(form, p, z), -1e150), 1e150)
    return z, x + kernels.sensor_noise(form, p, x) * np.random.randn()


@kernel(allocates=True)
def future_readings(form: Switches, states: States, ages: np.ndarray, seed: int) -> np.ndarray:
    """A reading for each sample at each of some later ages, indexed [age, sample]."""
    np.random.seed(seed)  # Numba's own generator, apart from NumPy's
    out = np.empty((len(ages), len(states.rate)))
    for i in range(len(states.rate)):
        z, age = states.damage[i], states.age[i]
        for k in range(len(ages)):
            z, out[k, i] = _advance(form, states.p[i], states.rate[i], z, age, ages[k], states.p[i, PROCESS])
            age = ages[k]
    return out


@kernel(allocates=True)
def first_crossings(form: Switches, states: States, last: float, future: Packed, seed: int) -> np.ndarray:
    """When the line through readings at the rows of `future` meets the threshold, for each sample."""
    np.random.seed(seed)
    out = np.full(len(states.rate), np.inf)
    for i in range(len(out)):
        p, z, age = states.p[i], states.damage[i], states.age[i]
        later, now, then, before = age, 0.0, 0.0, last
        for k in range(len(future.elapsed)):
            later += kernels.pace(p, future.load[k], future.heat[k]) * future.elapsed[k]
            now += future.elapsed[k]
            if not math.isnan(future.signal[k]):
                z, reading = _advance(form, p, states.rate[i], z, age, later, p[PROCESS])
                if form.sign * (reading - form.threshold) >= 0:
                    out[i] = then + (now - then) * (form.threshold - before) / (reading - before)
                    break
                age, then, before = later, now, reading
    return out
