"""What every controller has: its settings, and the law in symbols that they make."""

import functools
import math
import re
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar, NamedTuple

from pydantic import PlainSerializer, PlainValidator

from hac.errors import InputError, unknown
from hac.missions.base import dump_reference, read_reference
from hac.model.equations import Equations, names_in, symbol
from hac.settings import Part, Span

ESTIMATE, ERROR = "estimate.", ".error"
"""A law that reads the estimate of NAME has the state `estimate.NAME`, which the loop fills in. It adds the parameter
`estimate.NAME.error`, which is 0 but for measuring what an error would do."""


def reading(sensor: str) -> Any:
    """The symbol for a sensor's latest reading."""
    return symbol(f"sensor.{sensor}")


def reference(channel: int) -> Any:
    """The symbol for one channel of the reference, after the planner."""
    return symbol(f"reference.{channel}")


def own(name: str) -> Any:
    """The symbol for a state or a parameter of the controller. `own("dt")` is its period."""
    return symbol(f"controller.{name}")


@dataclass(frozen=True, eq=False)
class Law:
    """A discrete-time controller in the symbols `reading`, `reference`, `own` and `time`. It holds no values."""

    commands: dict[str, Any]
    """The new value of each input that it drives."""
    updates: dict[str, Any] = field(default_factory=dict)
    """The next value of each of its states."""
    parameters: tuple[str, ...] = ()
    follows: tuple[str, ...] = ()
    """For each channel of the reference, the sensor that should follow it; in open loop, the input."""
    exact: bool = False
    """Whether those sensors are sure to settle on the reference, so that a plant's `slow` model holds."""
    pure: bool = True
    """False if the law calls a Python object that keeps state, and so cannot be run ahead by a predictor."""
    stand_in: "Law | None" = None
    """What a predictor runs in place of a law that is not pure."""
    decided: tuple[str, ...] = ()
    """The decisions, such as "controller.kp", that take the channels after those of `follows`."""

    @functools.cached_property
    def driven(self) -> tuple[str, ...]:
        """The inputs that the controller itself drives. The other commands are decisions."""
        return tuple(name for name in self.commands if f"plant.{name}" not in self.decided)

    @functools.cached_property
    def sensors(self) -> tuple[str, ...]:
        """The sensors that it reads."""
        used = names_in([*self.commands.values(), *self.updates.values()])
        return tuple(sorted(name.removeprefix("sensor.") for name in used if name.startswith("sensor.")))

    @functools.cached_property
    def estimates(self) -> dict[str, str]:
        """For each of its states that holds an estimate, the state of the estimator's model."""
        found = (re.fullmatch(rf"(\d+\.)*{re.escape(ESTIMATE)}(.+)", name) for name in self.updates)
        return {match[0]: match[2] for match in found if match}

    @property
    def open_loop(self) -> bool:
        """A law with no feedback and no memory acts at once, without waiting for a sample."""
        return self.pure and not self.sensors and not self.updates

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return (
            tuple(self.commands.items()),
            tuple(self.updates.items()),
            self.parameters,
            self.follows,
            self.exact,
            self.stand_in,
            self.decided,
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Law) and self._key == other._key


class Knob(NamedTuple):
    """A setting of a controller that a planner may decide."""

    parameter: str
    """Its name among the parameters of the law from `Controller.tunable_for`."""
    low: float | None = None
    high: float | None = None
    unit: str = ""


class Integrator(NamedTuple):
    """An integrating mode that is spread over states. Each part names the parameters that are its weights."""

    direction: dict[str, str]
    """How the states move with the mode."""
    gauge: dict[str, str]
    """The sum of the states that is the mode."""
    shares: dict[str, str]
    """By input, how far the mode must move for the command to rise by 1, when all such modes move together."""


Bounds = Mapping[str, tuple[float, float]]
"""The lowest and the highest value of each of some settings."""


@dataclass(frozen=True)
class Control:
    """A law with its values."""

    law: Law
    values: dict[str, float]
    """The initial states and the parameters, by the names given to `own`."""
    period: float
    start: dict[str, dict[str, float]] = field(default_factory=dict, kw_only=True)
    """For a state, what each unit of a sensor's first reading adds to its initial value."""
    integrators: tuple[Integrator, ...] = field(default=(), kw_only=True)
    """Those that its formulas do not show, for a bumpless change of parameters."""

    def first_memory(self, readings: Mapping[str, float]) -> list[float]:
        """The controller's state when it has had its first readings. A silent sensor counts as 0."""
        heard = {name: value for name, value in readings.items() if math.isfinite(value)}
        return [
            self.values[name]
            + sum(k * heard.get(sensor, 0.0) for sensor, k in self.start.get(name, {}).items())
            for name in self.law.updates
        ]

    def known(self, memory: Sequence[float], inputs: Mapping[str, float]) -> dict[str, float]:
        """The values of the controller's symbols for a prediction, given its state and the present inputs."""
        names = (*constant_names(self.law), *state_names(self.law))
        return dict(zip(names, (*self.constants(), *memory), strict=True))

    def constants(self) -> list[float]:
        """The values of `constant_names(law)`."""
        return [self.period, *(self.values[name] for name in self.law.parameters)]


def constant_names(law: Law) -> list[str]:
    return [own(name).name for name in ("dt", *law.parameters)]


def state_names(law: Law) -> list[str]:
    return [own(name).name for name in law.updates]


def reference_names(law: Law) -> list[str]:
    """What the channels of the reference are called in tables and in an estimator's model."""
    return ["reference"] if len(law.follows) == 1 else [f"reference_{name}" for name in law.follows]


class Controller(Part):
    """Settings that all controllers share.

    Attributes
    ----------
    reference
        What the mission asks for: a number, a list with one number a channel, or a profile.
    every
        The controller's period, a multiple of `dt`; by default `dt`.
    """

    kinds: ClassVar[Mapping[str, str]] = {
        "pi": "hac.controllers.pi:PI",
        "linear": "hac.controllers.linear:LinearController",
        "equations": "hac.controllers.control_law:EquationController",
        "python": "hac.controllers.python:PythonController",
        "loops": "hac.controllers.loops:Loops",
        "none": "hac.controllers.base:OpenLoop",
    }

    reference: Annotated[Any, PlainValidator(read_reference), PlainSerializer(dump_reference)] = None
    every: Span | None = None

    @abstractmethod
    def control_for(self, plant: Equations, period: float) -> Control:
        """The law for this plant. It is asked for once a life, and sees no value of the plant."""

    def knobs(self, plant: Equations, period: float) -> dict[str, Knob]:
        """The settings that a planner may decide, by name."""
        law = self.control_for(plant, period).law
        return {name: Knob(name) for name in law.parameters if law.pure and not name.endswith(ERROR)}

    def tunable_for(self, plant: Equations, period: float, bounds: Bounds) -> Control:
        """The law in which each of these knobs is a parameter from which no other parameter was worked out."""
        return self.control_for(plant, period)


class OpenLoop(Controller):
    """No feedback: the reference, if there is one, goes straight to an input.

    Attributes
    ----------
    input
        The input that takes the reference, or a list of them. It may be left out if the plant has only one.
    """

    input: Any = None

    def control_for(self, plant: Equations, period: float) -> Control:
        if self.reference is None:
            return Control(Law({}), {}, period)
        chosen = self.input if isinstance(self.input, list | tuple) else [self.input]
        inputs = tuple(choose("input", name, plant.inputs) for name in chosen)
        return Control(Law({name: reference(i) for i, name in enumerate(inputs)}, follows=inputs), {}, period)


def choose(what: str, name: str | None, names: Sequence[str]) -> str:
    """The named sensor or input, or the only one."""
    if name is None and len(names) == 1:
        return names[0]
    if name is None:
        raise InputError(f"say which {what} to use: the plant has {', '.join(names) or 'none'}")
    if name not in names:
        raise unknown(what, name, names)
    return name
