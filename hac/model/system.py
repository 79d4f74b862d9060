"""A model's equations together with its values."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import astuple, dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import sympy

from hac.errors import InputError, unknown
from hac.model.delay import dead_time, window
from hac.model.distributions import Distribution, Gamma, Uncertain, Uniform, as_law, mean_of
from hac.model.equations import Equations, shock_noises, symbol
from hac.model.redundancy import owner
from hac.model.vectors import Shape, by_entry
from hac.native.functions import Quantise
from hac.native.random import CHANCE, SPAN

T = TypeVar("T")


class Share(NamedTuple):
    """What belongs to one part of an assembly, or to a whole plant."""

    states: tuple[str, ...]
    """With the hidden ones: putting each back to its value in `System.values`, drawn anew, renews the part."""
    parameters: tuple[str, ...]
    hazards: tuple[str, ...]
    modes: tuple[str, ...]
    """Those of `Equations.failures`. A part that may fail without ending the life has none, but a flag."""


@dataclass(frozen=True)
class System:
    """A traced model, ready to simulate or to estimate."""

    model: type
    """The class that was traced."""
    name: str
    equations: Equations
    values: dict[str, Uncertain]
    """Initial states, parameters, and the inputs' resting values."""
    declared: dict[str, Uncertain]
    """Those values as the model's class has them."""
    noises: dict[str, Distribution]
    units: dict[str, str]
    priors: dict[str, Distribution]
    process_variance: dict[str, float]
    time_unit: str
    method: str
    dt: float = 1.0
    noise_scale: float = 1.0
    """A factor on the spread of every process noise."""
    shapes: dict[str, Shape] = field(default_factory=dict)
    """The shape of each quantity that is declared as an array."""
    sensor_shapes: dict[str, Shape] = field(default_factory=dict)
    parts: tuple[str, ...] = ()
    """The parts of an assembly."""
    common: frozenset[str] = frozenset()
    """The quantities and modes that it adds to theirs, whatever their names start with."""

    def share_of(self, part: str | None = None) -> Share:
        """What belongs to a part, or with none, all that there is."""
        if part is not None and part not in self.parts:
            raise unknown(f"part of {self.name}:", part, self.parts)
        eq = self.equations
        groups = (eq.states, eq.parameters, eq.hazards, eq.failures)
        theirs = {
            x: owner(x, self.parts) for names in groups for x in names if x.split(".")[0] not in self.common
        }
        return Share(*(tuple(x for x in names if part in (None, theirs.get(x))) for names in groups))

    @property
    def noisy(self) -> bool:
        """Whether there is any noise in the dynamics."""
        return any(self.noises[name].std * self.noise_scale for name in self.equations.process_noises)

    def by_entry(self, values: Mapping[str, T]) -> dict[str, T]:
        """Users' values by the names of single numbers. That of a delay is also its past."""
        found, delays = by_entry(values, self.shapes), self.equations.delays
        return {cell: found[name] for name in delays if name in found for cell in delays[name]} | found

    def check_delays(self) -> None:
        """Refuse a dead time that does not suit the step."""
        for name, line in self.equations.delays.items():
            law, steps = as_law(self.values[dead_time(name)]), self._longest(name) / self.dt
            length = law.low if isinstance(law, Uniform) else law.mean
            if length < self.dt * (1 - 1e-9):
                raise InputError(f"the dead time of {name}, {length:g}, is shorter than dt = {self.dt:g}")
            if self.equations.discrete and steps > len(line) - 2 + 1e-9:
                raise InputError(
                    f"the dead time of {name} lasts up to {steps:.4g} steps. With step(), give its Delay "
                    "that many cells."
                )

    def _longest(self, delay: str) -> float:
        law = as_law(self.values[dead_time(delay)])
        return float(law.high if isinstance(law, Uniform) else law.mean + 4 * law.std)

    def with_values(self, values: Mapping[str, Uncertain], among: Iterable[str], what: str) -> "System":
        """A copy with other values, each of which must be one of the `what` named in `among`."""
        for name, value in values.items():
            if name not in among and name in self.values:
                raise InputError(
                    f"{name!r} is no {what} of {self.name}. States go under initial, parameters under parameters."
                )
            if name not in among:
                raise unknown(
                    f"{what} of {self.name}:", name, (x for x in among if x not in self.equations.hidden)
                )
            self.check_limits(name, value)
        return replace(self, values=self.values | dict(values))

    def check_limits(self, name: str, value: Uncertain) -> None:
        centre, (low, high) = mean_of(value), self.equations.limit(name)
        if low is not None and centre < low:
            raise InputError(f"{name} = {centre:g} is below its lower limit of {low:g}")
        if high is not None and centre > high:
            raise InputError(f"{name} = {centre:g} is above its upper limit of {high:g}")

    def with_noises(self, noises: Mapping[str, Distribution]) -> "System":
        for name in noises:
            if name not in self.noises:
                raise unknown(f"noise of {self.name}:", name, self.noises)
        return replace(self, noises=self.noises | dict(noises))

    def for_estimation(self, learn: Iterable[str]) -> "System":
        """The model as filters see it: learnt parameters are constant states, and rounding is a noise."""
        equations = _for_estimation(self.equations, tuple(learn))
        rounding = {name: Uniform(-0.5, 0.5) for name in equations.noises if name not in self.noises}
        return replace(self, equations=equations, noises=self.noises | rounding)

    def means(self, names: Iterable[str]) -> Any:
        return np.array([mean_of(self.values[name]) for name in names], float)

    def limits(self, names: Iterable[str]) -> tuple[Any, Any]:
        """The lower and upper limits as arrays, infinite where there is none."""
        pairs = np.array([self.equations.limit(name) for name in names], float).reshape(-1, 2)
        return np.fmax(pairs[:, 0], -np.inf), np.fmin(pairs[:, 1], np.inf)

    def constants(self) -> Any:
        """The values of `equations.constants`."""
        values = [self.dt, *self.means(self.equations.parameters)]
        for name in self.equations.noises:
            law = self.noises[name]
            variance = (law.std * self._scale(name)) ** 2
            values += [law.mean, variance, 0.0 if isinstance(law, Gamma) else variance]
        values += [window(self._longest(name), self.dt, line) for name, line in self.equations.delays.items()]
        for law in (self.noises[name] for name in self.equations.shocks):
            values += [self.noise_scale, law.code, *astuple(law)]
        return np.array(values, float)

    def laws(self, names: Iterable[str]) -> Any:
        """The table from which `random.draw` draws the named noises."""
        rows, kinds = [], dict[str, int]()
        for chance, span in map(shock_noises, self.equations.shocks):
            kinds |= {chance: CHANCE, span: SPAN} if span in self.equations.process_noises else {}
        for name in names:
            law = self.noises[name]
            white = not self.equations.discrete and name not in self.equations.sensor_noises
            rows.append((kinds.get(name, law.code), *astuple(law), law.mean, self._scale(name), white))
        return np.array(rows, float).reshape(-1, 6)

    def _scale(self, noise: str) -> float:
        return 1.0 if noise in self.equations.sensor_noises else self.noise_scale


@functools.lru_cache(maxsize=64)
def _for_estimation(equations: Equations, learn: tuple[str, ...]) -> Equations:
    constant = {name: symbol(name) if equations.discrete else sympy.S.Zero for name in learn}
    noises = list(equations.noises)

    def as_noise(x: sympy.Expr, step: sympy.Expr) -> sympy.Expr:
        noises.append(f"rounding.{len(noises)}")
        return x + step * symbol(noises[-1])

    sensors = {name: e.replace(Quantise, as_noise) for name, e in equations.sensors.items()}
    return replace(
        equations,
        dynamics=equations.dynamics | constant,
        parameters=tuple(name for name in equations.parameters if name not in learn),
        noises=tuple(noises),
        sensors=sensors,
    )
