"""What every mission profile has."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from hac.missions.schedule import Schedule
from hac.model.distributions import to_number
from hac.settings import Part, dump_part, part


class Mission(Part):
    """A reference that changes with time. Its times count from the start of the run."""

    kinds: ClassVar[Mapping[str, str]] = {}

    @abstractmethod
    def _realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        """What is asked for in one life, from time 0 to `until`. `unit` is the plant's unit of time."""

    def _forecast(
        self, now: float, until: float, present: Any, count: int, unit: str, rng: np.random.Generator
    ) -> Schedule:
        """What may be asked for from `now` on, knowing only the `present` value of each channel.

        A random mission overrides this and gives `count` futures.
        """
        return self._realise(until, unit, rng).between(now, until)


class Constant(Mission):
    """The mission that a plain number stands for."""

    value: tuple[float, ...]

    def _realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        return Schedule.constant(self.value)


def read_reference(value: Any) -> Any:
    """A number, a tuple of numbers or a `Mission`, from what a user gave."""
    if isinstance(value, Mapping | Mission):
        return part(Mission)[0].func(value)
    if isinstance(value, list | tuple | np.ndarray):
        return tuple(to_number(item) for item in value)
    return None if value is None else to_number(value)


def dump_reference(value: Any) -> Any:
    return dump_part(value) if isinstance(value, Mission) else value


def as_mission(value: Any) -> Mission:
    """The mission for a result of `read_reference`."""
    if isinstance(value, Mission):
        return value
    return Constant(value=() if value is None else value if isinstance(value, tuple) else (value,))
