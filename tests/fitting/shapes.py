"""Fleets that no formula fits, simulated with no code of the fit. Every unit is run to failure."""

import numpy as np
import pandas as pd


def _knee(t, rng):
    life, knee = 200 * rng.lognormal(0, 0.2), rng.uniform(0.6, 0.8)
    u = t / life
    return life, [0.1 * (1 - np.exp(-t / 8)) + 0.3 * u + 0.6 * (np.maximum(u - knee, 0) / (1 - knee)) ** 2]


def _onset(t, rng):
    onset, rise = 20 + 150 * rng.weibull(2), 50 * rng.lognormal(0, 0.25)
    start = rng.normal(0, 0.04)
    return onset + rise, [start + (1 - start) * (np.maximum(t - onset, 0) / rise) ** 1.5]


def _own_powers(t, rng):
    life = 200 * rng.lognormal(0, 0.25)
    return life, [(t / life) ** (2 * rng.lognormal(0, 0.3))]


def _plateau(t, rng):
    life = 200 * rng.lognormal(0, 0.3)
    u = 2 * t / life - 1
    return life, [0.5 + 0.4 * u**3 + 0.1 * u + 0.04 * rng.normal() * np.maximum(1 - u**2, 0)]


def _random_walk(t, rng):
    x = np.cumsum(np.append(0, rng.normal(0.005 * rng.lognormal(0, 0.2), 0.01, len(t) - 1)))
    return t[np.argmax(x >= 1)], [x]


def _slow_or_sudden(t, rng):
    if rng.random() < 0.6:
        life = 250 * rng.lognormal(0, 0.12)
        return life, [t / life]
    life = 120 * rng.lognormal(0, 0.25)
    return life, [0.1 * t / life + 0.9 * np.exp(np.minimum(t - life, 20) / 10)]


def _silent(t, rng):
    return 200 * rng.lognormal(0, 0.2), [0 * t + rng.normal(0, 0.05)]


def _two_modes(t, rng):
    """Either of two parts wears out, and each shows in signals of its own. The last two show nothing."""
    lives = 230 * rng.lognormal(0, 0.3, 2)
    a, b = (t / lives[0]) ** 2, np.exp(np.minimum(t - lives[1], 20) / 35)
    wander = np.cumsum(rng.normal(0, 0.03, len(t)))
    clean = [a, -0.5 * a, b, 0.3 * b + 0.1 * a, 0 * t, wander]
    return lives.min(), [x + rng.normal(0, 0.03) for x in clean]


SHAPES = {
    function.__name__[1:]: function
    for function in (_knee, _onset, _own_powers, _plateau, _random_walk, _slow_or_sudden, _silent, _two_modes)
}


def run_to_failure(shape, rng, units, step=2, noise=0.02):
    """Readings of `x`, `x1` and so on, with the last at failure."""
    frames, t = [], np.arange(0.0, 1200)
    for unit in range(units):
        life, signals = SHAPES[shape](t, rng)
        rows = np.append(np.arange(0, int(life), step), int(life))
        columns = {f"x{k or ''}": x[rows] + rng.normal(0, noise, len(rows)) for k, x in enumerate(signals)}
        frames.append(pd.DataFrame({"unit": unit, "t": t[rows], **columns}))
    return pd.concat(frames, ignore_index=True)


def signals_of(data):
    return [name for name in data if name.startswith("x")]


def cut_short(data, rng):
    """Each unit's readings up to a random share of its life, and what it then had left."""
    lives = data.groupby("unit").t.max()
    now = data[data.t <= data.unit.map(lives * rng.uniform(0.15, 0.97, len(lives)))]
    return now, (lives - now.groupby("unit").t.max()).to_numpy()


def scores(lives, truth):
    """The mean error of the log of the median, and the share of intervals that held the truth."""
    table = lives.to_pandas()
    error = np.abs(np.log(table.p50.clip(lower=0.1) / truth)).mean()
    return error, ((table.p05 <= truth) & (truth <= table.p95)).mean()
