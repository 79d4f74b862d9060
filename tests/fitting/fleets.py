"""Fleets simulated from each law, written from the equations and sharing no code with the fit."""

import numpy as np
import pandas as pd

COLUMNS = {"unit": "unit", "time": "t", "signal": "x"}
_COMMON = {"spread": 0.2, "initial": 1.0, "initial_std": 0.05, "sensor_noise": 0.08}
THRESHOLD = 10.0
# Each reaches the threshold at about t = 100.
TRUTH = {
    "linear": _COMMON | {"rate": 0.09, "process_noise": 0.04},
    "exponential": _COMMON | {"rate": 0.034, "process_noise": 0.015, "shape": 0.5},
    "power": _COMMON | {"rate": 0.0023, "process_noise": 0.006, "shape": 1.8},
    "logarithmic": _COMMON | {"rate": 0.24, "process_noise": 0.05, "shape": 20.0},
    "paris": _COMMON | {"rate": 0.0137, "process_noise": 0.006, "shape": 1.5},
    "wiener": _COMMON | {"rate": 0.09, "process_noise": 0.12},
    "gamma": _COMMON | {"rate": 0.09, "process_noise": 0.2},
}


def fleet(law, rng, units=12, step=8.0, stop=np.inf, loads=None, **changes):
    """Readings each `step` until a unit fails or `stop`, and each unit's true life."""
    p = TRUTH[law] | changes
    fine, shape, x0 = 40, p.get("shape"), p["initial"]
    t = np.arange(0, 600, step / fine)
    frames, lives = [], []
    for unit in range(units):
        normal = p["spread"] * rng.standard_normal()
        rate = p["rate"] * (1 + normal if law == "wiener" else np.exp(normal))
        load = (
            np.ones_like(t) if loads is None else np.repeat(loads(unit, len(t) // fine + 1), fine)[: len(t)]
        )
        age = np.append(0, np.cumsum(load[:-1] ** p.get("load_effect", 0) * np.diff(t)))
        clock = (
            age**shape if law == "power" else shape * np.log1p(age / shape) if law == "logarithmic" else age
        )
        dc, noise = np.diff(clock), p["process_noise"]
        if law == "gamma":
            dz = rng.gamma((rate / noise) ** 2 * dc, noise**2 / rate)
        else:
            dz = rate * dc + noise * np.sqrt(dc) * rng.standard_normal(len(dc))
        z = np.cumsum(np.append(p["initial_std"] * rng.standard_normal(), dz))
        x = x0 + z
        if law == "exponential":
            x = x0 + np.expm1(shape * z) / shape
        elif law == "paris":
            x = x0 * np.maximum(1 + (1 - shape) * z / x0, 1e-3) ** (1 / (1 - shape))
        lives.append(t[np.argmax(x >= THRESHOLD)] if (x >= THRESHOLD).any() else np.inf)
        reading = x[::fine] + p["sensor_noise"] * rng.standard_normal(len(x[::fine]))
        # A row's load is that of the interval which ends at it.
        frame = pd.DataFrame({"unit": unit, "t": t[::fine], "x": reading, "load": np.roll(load[::fine], 1)})
        over = frame.x.cummax().shift(fill_value=0) >= THRESHOLD
        frames.append(frame[~over & (frame.t <= stop)])
    return pd.concat(frames, ignore_index=True), np.array(lives)


NOISES = ("speed", "amount", "time", "sensor", "relative sensor")


def accelerated(noise, rng, units=12, effect=2.0):
    """Linear wear to 1 at loads of 1, 2 and 4, in which the noise follows one of `NOISES`."""
    frames, t = [], np.arange(21.0)
    for unit in range(units):
        load = 2 ** (unit % 3)
        step = 0.004 * load**effect * rng.lognormal(0, 0.2)
        deviation = {"speed": 0.2 * step, "amount": 0.03 * np.sqrt(step), "time": 0.003}.get(noise, 0)
        x = np.cumsum(np.append(0, rng.normal(step, deviation, len(t) - 1)))
        x += rng.normal(0, {"sensor": 0.01, "relative sensor": 0.05 * x + 1e-4}.get(noise, 0.001), len(t))
        frames.append(pd.DataFrame({"unit": unit, "t": t, "x": x, "load": load}))
    return pd.concat(frames, ignore_index=True)
