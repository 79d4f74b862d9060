"""What every mission profile has."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import PlainValidator

from hac.aliases import Floats
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.model.distributions import to_number
from hac.settings import Part, dump_part, part

MOST_PIECES = 1_000_000


def listed(value: Any) -> list[Any]:
    """The items of a list, an array or a column of a DataFrame."""
    items = value.tolist() if hasattr(value, "tolist") else value
    if not isinstance(items, list | tuple | range) or not len(items):
        raise InputError(f"expected a list with at least one item, not {value!r}")
    return list(items)


def _rows(value: Any) -> tuple[Any, ...]:
    rows = [
        tuple(map(to_number, listed(row))) if isinstance(row, list | tuple | np.ndarray) else to_number(row)
        for row in listed(value)
    ]
    if len({np.shape(row) for row in rows}) > 1:
        raise InputError("every item must have the same number of channels")
    return tuple(rows)


Rows = Annotated[tuple[Any, ...], PlainValidator(_rows)]
"""Values of a reference: numbers, or lists with one number a channel."""


class Mission(Part):
    """A reference that changes with time. Its times count from the start of the run."""

    kinds: ClassVar[Mapping[str, str]] = {
        "piecewise": "hac.missions.profiles:Piecewise",
        "periodic": "hac.missions.profiles:Periodic",
        "table": "hac.missions.profiles:Tabulated",
        "random": "hac.missions.markov:Random",
    }

    @abstractmethod
    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        """What is asked for in one life, from time 0 to `until`. `unit` is the plant's unit of time."""

    def forecast(
        self,
        now: float,
        until: float,
        present: Floats | None,
        count: int,
        unit: str,
        rng: np.random.Generator,
    ) -> Schedule:
        """What may be asked for from `now` on, knowing only the `present` value of each channel.

        A random mission overrides this and gives `count` futures.
        """
        return self.realise(until, unit, rng).between(now, until)


class Constant(Mission):
    """The mission that a plain number stands for."""

    value: tuple[float, ...]

    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        return Schedule.constant(self.value)


def read_reference(value: Any) -> Any:
    """A number, a tuple of numbers or a `Mission`, from what a user gave."""
    if isinstance(value, Mapping | Mission):
        return part(Mission)[0].func(value)
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        return tuple(to_number(item) for item in value)
    return None if value is None else to_number(value)


def dump_reference(value: Any) -> Any:
    return dump_part(value) if isinstance(value, Mission) else value


def as_mission(value: Any) -> Mission:
    """The mission for a result of `read_reference`."""
    if isinstance(value, Mission):
        return value
    return Constant(value=() if value is None else value if isinstance(value, tuple) else (value,))
