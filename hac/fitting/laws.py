"""The degradation laws, as one model.

Each law is a straight line on the right axes. With `z` the damage and `c` the clock,

    dz = r dc + process_noise dW(c)          z(0) ~ N(0, initial_std²)
    reading = x(z) + sensor noise

where each unit has its own rate `r`, lognormal with median `rate` and log-deviation `spread`. The damage is
z = ∫ dx / f(x) from `initial` towards the threshold, so that dx/dc = ± r f(x).

    law           f(x)                          c(age)
    linear        1                             age
    exponential   1 + shape (x - initial)       age
    paris         (x / initial)^shape           age
    power         1                             age^shape
    logarithmic   1                             shape log(1 + age / shape)
    wiener        as linear, but r is normal, with deviation spread × rate, and may be negative
    gamma         as linear, but dz is gamma-distributed with the same mean and variance, so never negative

A load makes a unit age faster: d(age) = (load / reference)^load_effect dt, or
exp(load_effect (load - reference)) dt. This is the cumulative-exposure model of Nelson (1980). The random
rate follows Lu and Meeker (1993), and the Wiener process with measurement error Whitmore (1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hac.fitting.histories import History

LAWS = ("linear", "exponential", "power", "logarithmic", "paris", "wiener", "gamma")
LINEAR, EXPONENTIAL, POWER, LOGARITHMIC, PARIS, WIENER, GAMMA = range(len(LAWS))
PARAMETERS = (
    "rate",
    "spread",
    "initial",
    "initial_std",
    "process_noise",
    "sensor_noise",
    "shape",
    "load_effect",
)
RATE, SPREAD, INITIAL, INITIAL_STD, PROCESS, SENSOR, SHAPE, LOAD_EFFECT = range(len(PARAMETERS))
SHAPED = ("exponential", "power", "logarithmic", "paris")
NO_LOAD, POWER_LOAD, EXPONENTIAL_LOAD = range(3)

EQUATIONS = {
    "linear": "x = initial ± r age",
    "exponential": "dx/d(age) = ± r (1 + shape (x - initial))",
    "power": "x = initial ± r age^shape",
    "logarithmic": "x = initial ± r shape log(1 + age / shape)",
    "paris": "dx/d(age) = ± r (x / initial)^shape",
    "wiener": "dx = ± r d(age) + process_noise dW",
    "gamma": "dx = ± a gamma variable with mean r d(age) and variance process_noise² d(age)",
}


class Switches(NamedTuple):
    """A form as compiled code takes it."""

    law: int
    sign: float
    threshold: float
    relative: bool
    load: int
    reference_load: float


class Packed(NamedTuple):
    """Histories laid end to end for compiled code. Unit `i` has the rows `starts[i]:starts[i + 1]`."""

    starts: np.ndarray
    elapsed: np.ndarray  # since the row before, or since the unit was new
    signal: np.ndarray
    load: np.ndarray  # during `elapsed`


@dataclass(frozen=True)
class Form:
    """All of a law but its parameters."""

    law: str
    threshold: float
    direction: Literal["rising", "falling"]
    origin: float | Literal["first"] = 0.0
    """The time at which units are new, or "first" for each unit's first row."""
    sensor: Literal["absolute", "relative"] = "absolute"
    load_law: Literal["power", "exponential"] | None = None
    load_acts: Literal["before", "after"] = "before"
    """Whether a row's load acted since the row before, or acts until the next."""
    reference_load: float = 1.0

    @property
    def sign(self) -> int:
        return 1 if self.direction == "rising" else -1

    @property
    def free(self) -> list[int]:
        """The indices of the parameters that this form uses."""
        return [*range(SHAPE), *[SHAPE] * (self.law in SHAPED), *[LOAD_EFFECT] * bool(self.load_law)]

    @property
    def equation(self) -> str:
        return EQUATIONS[self.law].replace("±", "+" if self.sign > 0 else "-").replace("= + ", "= ")

    @property
    def switches(self) -> Switches:
        load = (None, "power", "exponential").index(self.load_law)
        relative = self.sensor == "relative"
        law, threshold = LAWS.index(self.law), float(self.threshold)
        return Switches(law, float(self.sign), threshold, relative, load, float(self.reference_load))

    def birth(self, unit: History) -> float:
        """The time at which a unit was new."""
        return float(unit.time[0] if self.origin == "first" else min(self.origin, unit.time[0]))

    def pack(self, units: Sequence[History]) -> Packed:
        loads = [u.load if self.load_acts == "before" else np.append(u.load[0], u.load[:-1]) for u in units]
        return Packed(
            np.cumsum([0, *(len(unit.time) for unit in units)]),
            np.concatenate([np.diff(unit.time, prepend=self.birth(unit)) for unit in units]),
            np.concatenate([unit.signal for unit in units]),
            np.concatenate(loads),
        )
