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

A load and a temperature T make a unit age faster, at the pace

    d(age)/dt = exp(load_effect × stress + activation_energy × (1 / k T_reference - 1 / k T))

where the stress is log(load / reference) or load - reference. This is the cumulative-exposure model of Nelson
(1980). The variance of dW is dc × pace^noise_effect. Were that power fixed, the size of the noise would count
as evidence of the load's effect, and bias it. The random rate follows Lu and Meeker (1993), and the Wiener
process with measurement error Whitmore (1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from hac.aliases import Bools, Floats
from hac.fitting.histories import History
from hac.fitting.temperatures import coldness, degrees

LAWS = ("linear", "exponential", "power", "logarithmic", "paris", "wiener", "gamma")
LINEAR, EXPONENTIAL, POWER, LOGARITHMIC, PARIS, WIENER, GAMMA = range(len(LAWS))
LEARNT = PATHS, MEAN_LIFE = "paths", "mean-life"
"""The laws with no formula, which are learnt from failed units. See `paths`."""
PARAMETERS = (
    "rate",
    "spread",
    "initial",
    "initial_std",
    "process_noise",
    "sensor_noise",
    "shape",
    "load_effect",
    "activation_energy",
    "noise_effect",
    "sensor_growth",
)
RATE, SPREAD, INITIAL, INITIAL_STD, PROCESS, SENSOR, SHAPE = range(7)
LOAD_EFFECT, ENERGY, NOISE_EFFECT, GROWTH = range(7, len(PARAMETERS))
EFFECTS = [LOAD_EFFECT, ENERGY]
SHAPED = ("exponential", "power", "logarithmic", "paris")

EQUATIONS = {
    "linear": "x = initial ± r age",
    "exponential": "dx/d(age) = ± r (1 + shape (x - initial))",
    "power": "x = initial ± r age^shape",
    "logarithmic": "x = initial ± r shape log(1 + age / shape)",
    "paris": "dx/d(age) = ± r (x / initial)^shape",
    "wiener": "dx = ± r d(age) + process_noise dW",
    "gamma": "dx = ± a gamma variable with mean r d(age) and variance process_noise² d(age)",
    "paths": "x follows the paths of the failed units, over a life of 1 / r",
    "mean-life": "the life is 1 / r, whatever x does",
}


class Switches(NamedTuple):
    """A form as compiled code takes it."""

    law: int
    sign: float
    threshold: float
    relative: bool
    slowest: float
    fastest: float


class Packed(NamedTuple):
    """Histories laid end to end for compiled code. Unit `i` has the rows `starts[i]:starts[i + 1]`."""

    starts: np.ndarray
    elapsed: np.ndarray  # since the row before, or since the unit was new
    signal: np.ndarray
    load: np.ndarray  # the stress of the load during `elapsed`, and minus infinity at rest
    heat: np.ndarray  # that of the temperature


@dataclass(frozen=True)
class Form:
    """All of a law but its parameters."""

    law: str
    threshold: float
    direction: Literal["rising", "falling"]
    origin: float | Literal["first"] = 0.0
    """The time at which units are new, or "first" for each unit's first row."""
    sensor: Literal["absolute", "relative", "growing"] = "absolute"
    load_law: Literal["power", "exponential", "arrhenius"] | None = None
    load_acts: Literal["before", "after"] = "before"
    """Whether a row's load acted since the row before, or acts until the next."""
    reference_load: float = 1.0
    reference_temperature: float | None = None
    temperature_unit: str = "C"
    """That of the temperature, or of a load that follows Arrhenius's law."""
    noise: Literal["age", "free"] = "age"
    """Whether the variance of the wear grows with age alone, or also as pace^noise_effect."""
    paces: tuple[float, float] | None = None
    """The range of the pace in the data. Beyond it, the noise grows with age alone."""
    threshold_std: float = 0.0
    """Above zero, each unit fails at a level of its own, which is normal about `threshold`."""
    limit: float | None = None
    """With such levels, the user's threshold, at which any unit has failed."""
    screened: bool = False
    """Whether the fit left out wild readings, so that predictions must too."""
    given: bool = True
    """Whether the user gave a threshold."""

    @property
    def certain(self) -> float | None:
        """The level at which any unit has failed, if there is one."""
        return self.limit if self.threshold_std else self.threshold if self.given else None

    @property
    def effects(self) -> list[int]:
        """The indices of the effects of stress that this form uses."""
        return [LOAD_EFFECT] * bool(self.load_law) + [ENERGY] * (self.reference_temperature is not None)

    @property
    def sign(self) -> int:
        return 1 if self.direction == "rising" else -1

    @property
    def free(self) -> list[int]:
        """The indices of the parameters that this form uses."""
        if self.law in LEARNT:
            return [RATE, SPREAD, *self.effects]
        noise = [NOISE_EFFECT] * (self.noise == "free") + [GROWTH] * (self.sensor == "growing")
        return [*range(SHAPE), *[SHAPE] * (self.law in SHAPED), *self.effects, *noise]

    @property
    def positive(self) -> Bools:
        """Which of those must be above zero."""
        signed = [*EFFECTS, NOISE_EFFECT, *[INITIAL] * (self.law != "paris")]
        signed += [SHAPE] * (self.law in ("exponential", "paris"))
        return np.array([i not in signed for i in self.free])

    @property
    def equation(self) -> str:
        return EQUATIONS[self.law].replace("±", "+" if self.sign > 0 else "-").replace("= + ", "= ")

    @property
    def switches(self) -> Switches:
        law, (slowest, fastest) = LAWS.index(self.law), self.paces or (1e-6, 1e6)
        relative = self.sensor == "relative"
        return Switches(
            law, float(self.sign), float(self.threshold), relative, float(slowest), float(fastest)
        )

    def birth(self, unit: History) -> float:
        """The time at which a unit was new."""
        return float(unit.time[0] if self.origin == "first" else min(self.origin, unit.time[0]))

    def failed_unseen(self, unit: History) -> bool:
        """Whether a unit was past the threshold from its first reading, so that its life is not known."""
        return (
            unit.end is None
            and self.certain is not None
            and self.sign * (unit.first_level - self.certain) >= 0
        )

    def stress(self, load: Floats, temperature: Floats) -> Floats:
        """Two rows, for the load and the temperature, which are zero at the references."""
        out, scale = np.zeros((2, len(load))), self.temperature_unit
        if self.load_law == "power":
            with np.errstate(divide="ignore"):
                out[0] = np.log(np.maximum(load, 0) / self.reference_load)
        elif self.load_law == "arrhenius":
            out[0] = coldness(self.reference_load, scale) - coldness(load, scale)
        elif self.load_law:
            out[0] = load - self.reference_load
        if self.reference_temperature is not None:
            out[1] = coldness(self.reference_temperature, scale) - coldness(temperature, scale)
        return out

    def unstressed(self, stress: float, heat: bool) -> float:
        """The load, or the temperature, that has a stress."""
        if heat or self.load_law == "arrhenius":
            reference = (self.reference_temperature if heat else self.reference_load) or 0.0
            return degrees(float(coldness(reference, self.temperature_unit)) - stress, self.temperature_unit)
        return (
            self.reference_load * np.exp(stress) if self.load_law == "power" else self.reference_load + stress
        )

    def pack(self, units: Sequence[History]) -> Packed:
        stresses = [self.stress(unit.load, unit.temperatures) for unit in units]
        if self.load_acts == "after":
            stresses = [np.hstack([stress[:, :1], stress[:, :-1]]) for stress in stresses]
        return Packed(
            np.cumsum([0, *(len(unit.time) for unit in units)]),
            np.concatenate([np.diff(unit.time, prepend=self.birth(unit)) for unit in units]),
            np.concatenate([unit.signal for unit in units]),
            *np.hstack(stresses),
        )

    def ages(self, p: Floats, unit: History) -> Floats:
        """A unit's age at each of its rows: the time at the reference stress that wears as much."""
        data = self.pack([unit])
        return np.cumsum(pace(p, data.load, data.heat) * data.elapsed)

    def age(self, p: Floats, unit: History, time: float) -> float:
        """Its age at any time. After its last row it keeps its average pace."""
        ages, birth = self.ages(p, unit), self.birth(unit)
        if time > unit.time[-1] > birth:
            return float(ages[-1] * (time - birth) / (unit.time[-1] - birth))
        return float(np.interp(time, np.append(birth, unit.time), np.append(0, ages)))

    def mean_stress(self, p: Floats, unit: History) -> Floats:
        """The two stresses, averaged over a unit's age. They are the slopes of its log in the two effects."""
        data = self.pack([unit])
        weights = pace(p, data.load, data.heat) * data.elapsed
        stress = np.array([data.load, data.heat])
        return (
            stress[:, weights > 0] @ weights[weights > 0] / weights.sum() if weights.sum() else stress[:, -1]
        )


def pace(p: Floats, load: Floats | float, heat: Floats | float) -> Floats:
    """How many times faster than at the references a unit ages, for one or many `p`, or many stresses."""
    with np.errstate(all="ignore"):
        return np.where(np.isneginf(load), 0.0, np.exp(p[..., LOAD_EFFECT] * load + p[..., ENERGY] * heat))
