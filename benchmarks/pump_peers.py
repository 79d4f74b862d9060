"""The pump as users of NumPy, JAX and ProgPy would have it."""

from typing import Any

import numpy as np
from progpy.models import CentrifugalPump

STATES = ("w", "Q", "Tt", "Tr", "To", "A", "rThrust", "rRadial", "wA", "wThrust", "wRadial")
"""ProgPy's names for hac's states."""
SENSORS = ("w", "Qout", "Tt", "Tr", "To")
LOAD = {"Tamb": 290.0, "V": 471.2389, "wsync": 376.99112, "pdisch": 928654.0, "psuc": 239179.0}
PROCESS_NOISE = {"w": 0.01, "Tt": 1e-3, "Tr": 1e-3}
SENSOR_NOISE = np.array([0.1, 5e-4, 0.1, 0.1, 0.1])
LEAK = 1e-10 * (LOAD["pdisch"] - LOAD["psuc"]) ** 0.5


def step(x: Any, xp: Any = np) -> list[Any]:
    """One second of Euler's method."""
    w, Qi, T_t, T_r, T_o, A, r_t, r_r, w_A, w_t, w_r = x
    slip = xp.minimum(xp.maximum(1 - w / LOAD["wsync"], -1), 1)
    torque = 3 * 0.076 * 1.25**2 * LOAD["wsync"] * slip
    torque /= (0.36 * slip + 0.076) ** 2 + (LOAD["wsync"] * 6.3e-4 * slip) ** 2
    Q, rise = xp.maximum(Qi - LEAK, 0), LOAD["psuc"] - LOAD["pdisch"] + A * w**2 + 17984.6 * w * Qi
    load = 0.00149204 * w**2 + 5.77703 * w * Q - 9179.4 * Q**2
    return [
        w + (torque - (0.008 + r_t + r_r) * w - load) / 50,
        Qi + (8.24123e-5 * xp.copysign(xp.sqrt(abs(rise)), rise) - Qi) / 5,
        T_t + (r_t * w**2 - 0.0026 * (T_t - T_o) - 0.0034 * (T_t - 290)) / 7.3,
        T_r + (r_r * w**2 - 0.020 * (T_r - T_o) - 0.0018 * (T_r - 290)) / 2.4,
        T_o + (T_t - T_o + 3 * (T_r - T_o) - 1.5 * (T_o - 290)) / 8000,
        A - w_A * Qi**2,
        r_t + w_t * r_t * w**2,
        r_r + w_r * r_r * w**2,
        w_A,
        w_t,
        w_r,
    ]


def sense(x: Any) -> Any:
    return np.array([x[0], max(x[1] - LEAK, 0), x[2], x[3], x[4]])


def progpy_pump(noisy: bool) -> Any:
    return CentrifugalPump(process_noise=PROCESS_NOISE if noisy else 0, measurement_noise=0)


def progpy_samples(model: Any, states: Any) -> Any:
    """ProgPy's form of a set of states, given one to a column."""
    from progpy.uncertain_data import UnweightedSamples

    rest = {name: 0.0 for name in model.states if name not in STATES}
    return UnweightedSamples(
        [model.StateContainer(rest | dict(zip(STATES, x, strict=True))) for x in states.T]
    )
