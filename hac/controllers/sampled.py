"""A linearised plant and its controller, from one of the controller's samples to the next."""

import math

import numpy as np

from hac.aliases import Floats

ORDER = {"euler": 1, "rk4": 4}
"""Of the explicit methods. On a linear plant, a step of each is the exponential's series up to this power."""


def held(slopes: Floats, dt: float, steps: int, method: str = "exact") -> Floats:
    """The slopes of the states after so many steps with the inputs held, by the states and the inputs.

    `slopes` are those of the rates, or of the next values if the method is "discrete".
    """
    from scipy.linalg import expm

    n, size = slopes.shape
    square = np.vstack([slopes, np.eye(size)[n:] * (method == "discrete")])
    if not np.isfinite(square).all():
        return np.full(slopes.shape, math.nan)
    with np.errstate(all="ignore"):
        if method in ORDER:
            terms = (
                np.linalg.matrix_power(square * dt, k) / math.factorial(k) for k in range(ORDER[method] + 1)
            )
            square = np.sum(list(terms), axis=0)
        elif method != "discrete":
            square, steps = expm(square * dt * steps), 1
        return np.linalg.matrix_power(square, steps)[:n]


def closed(plant: Floats, gains: Floats) -> Floats:
    """The matrix that takes (plant's states, controller's states, inputs) on by one period.

    `plant` is from `held`. `gains` are the slopes of the controller's next states and of its commands, by those three.
    A reading shows the inputs of the period before it.
    """
    n, size = len(plant), gains.shape[1]
    commands = gains[len(gains) - (plant.shape[1] - n) :]
    with np.errstate(all="ignore"):
        return np.vstack([plant @ np.vstack([np.eye(n, size), commands]), gains])
