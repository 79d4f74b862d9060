"""A user's controller as a plain Python object, called back from the compiled loop.

One callback serves every such controller. Which object it calls is a number among the law's parameters, so a
new life brings a new object but no new code, and the object is dropped with the life's `Control`.
"""

import copy
import functools
import inspect
import itertools
import math
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from hac.controllers.base import Control, Controller, Law, own, reading, reference, state_names
from hac.controllers.bumpless import bumpless
from hac.controllers.control_law import Readings, as_reference, tracked
from hac.controllers.wiring import Limits, Names, choose_all, limited
from hac.errors import InputError, about, from_users_code
from hac.locate import find, place_of
from hac.model.equations import Equations, symbol
from hac.native import callbacks
from hac.native.functions import External
from hac.settings import part

_callers: weakref.WeakValueDictionary[int, "_Caller"] = weakref.WeakValueDictionary()
_numbers = itertools.count()


def _found(source: Any) -> Any:
    found = find(source, {}, "object") if isinstance(source, str) else source
    if not (callable(found) and any("__call__" in vars(base) for base in _class_of(found).__mro__)):
        raise InputError(
            f"{source!r} cannot be called. Give it a method __call__(self, time, reference, readings)."
        )
    return found


def _class_of(item: Any) -> Any:
    return item if inspect.isclass(item) else type(item)


def _checked(source: Any) -> Any:
    _found(source)
    return source


def _storable(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_storable(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _storable(item) for key, item in value.items()}
    if not isinstance(value, str | int | float):
        raise InputError(
            f"a scenario file cannot hold a {type(value).__name__}. Use numbers, text, lists and tables, "
            "or make the object yourself and give that."
        )
    return value


class PythonController(Controller):
    """Calls `object(time, reference, readings)` exactly once a sample, on a fresh copy for each life.

    It returns the command: a number, or for several inputs a sequence or a dictionary by name.

    Attributes
    ----------
    object, arguments
        A function, a callable object, a class with the keyword arguments to make one, or "file.py:NAME".
    sensor
        The sensors in `readings`; by default all. While one is silent, there is no call and the inputs hold.
    input
        What is driven. It may be left out if the plant has only one.
    low, high
        Limits on the commands, besides the plant's own.
    tracks
        The sensors that should follow the reference. It may be left out if the plant has only one.
    settles
        Your word that they settle exactly on it, which lets the predictor use the plant's `slow` model.
    stand_in
        A controller of another kind that acts much like the object. Predictions run it in the object's place.
    """

    object: Annotated[
        Any, PlainValidator(_checked), PlainSerializer(lambda x: x if isinstance(x, str) else place_of(x))
    ]
    arguments: dict[str, Annotated[Any, PlainValidator(_storable)]] = Field(default_factory=dict)
    sensor: Names = None
    input: Names = None
    low: Limits = None
    high: Limits = None
    tracks: Names = None
    settles: bool = False
    stand_in: Annotated[Controller, *part(Controller)] = None  # type: ignore[assignment]

    def with_changes(self, **changes: Any) -> Self:
        if changes.keys() - {"reference"}:
            raise InputError("only the reference of a Python object can change during a life")
        return super().with_changes(**changes)

    def control_for(self, plant: Equations, period: float) -> Control:
        source, driven = _found(self.object), choose_all("input", self.input, plant.inputs)
        if self.arguments and not inspect.isclass(source):
            raise InputError("arguments are for making an object, so object must be a class")
        names = list(plant.sensors)
        sensors = tuple(names) if self.sensor is None else choose_all("sensor", self.sensor, names)
        with about("stand_in"):
            twin = self._twin(plant, period, driven)
        tracks = twin.law.follows if twin and self.tracks is None else tracked(self, plant)
        if twin and twin.law.follows != tracks:
            raise InputError(f"stand_in must track {', '.join(tracks)}, as the object does")
        wanted = [reference(i) for i in range(len(tracks))]
        given = [own("object"), symbol("time"), *wanted, *map(reading, sensors)]
        calls = {name: External(_callback(), len(driven), i, *given) for i, name in enumerate(driven)}
        commands, values = limited(calls, self.low, self.high, plant)
        # The state keeps the signals from which the stand-in takes over, with tracked sensors free of noise.
        seen = {signal.name: signal for signal in wanted}
        for name in twin.law.sensors if twin else ():
            seen[reading(name).name] = wanted[tracks.index(name)] if name in tracks else reading(name)
        updates = {f"seen.{name}": e for name, e in seen.items()} if twin else {}
        exact = self.settles or bool(twin and twin.law.exact and not values)
        law = Law(commands, updates, ("object", *values), tracks, exact, False, twin.law if twin else None)
        caller = _Caller(source, self.arguments, len(tracks), sensors, driven)
        return _Called(
            law, values | dict.fromkeys(updates, 0.0) | {"object": caller.number}, period, caller, twin
        )

    def _twin(self, plant: Equations, period: float, driven: tuple[str, ...]) -> Control | None:
        stand_in: Any = self.stand_in
        if stand_in is None:
            return None
        if isinstance(stand_in, PythonController):
            raise InputError("it must be of a kind that compiles, not another Python object")
        if stand_in.reference is not None:
            raise InputError("it takes its reference from the controller that it stands for")
        twin: Control = stand_in.with_changes(reference=self.reference).control_for(plant, period)
        if twin.law.commands.keys() != set(driven):
            raise InputError(f"it must drive {', '.join(driven)}, as the object does")
        if twin.law.estimates:
            raise InputError("it cannot read the estimate, since the object does not")
        return twin


class _Caller:
    """One life's copy of the object. It is made at the first sample, since most controls are only checked."""

    def __init__(
        self,
        source: Any,
        arguments: dict[str, Any],
        channels: int,
        sensors: tuple[str, ...],
        driven: tuple[str, ...],
    ) -> None:
        self._source, self._arguments = source, arguments
        self._channels, self._sensors, self._driven = channels, sensors, driven
        self.number = next(_numbers)
        _callers[self.number] = self

    @functools.cached_property
    def _object(self) -> Any:
        source, arguments = copy.deepcopy((self._source, self._arguments))
        return source(**arguments) if inspect.isclass(source) else source

    def __call__(self, time: float, *signals: float) -> list[float]:
        wanted, readings = signals[: self._channels], signals[self._channels :]
        if not math.isfinite(sum(readings)):
            return [math.nan] * len(self._driven)  # the loop holds the inputs
        try:
            named = Readings(zip(self._sensors, readings, strict=True))
            return self._commands(self._object(time, as_reference(wanted), named))
        except Exception:
            with from_users_code(f"the controller at time {time:g}"):
                raise

    def _commands(self, returned: Any) -> list[float]:
        if isinstance(returned, float):
            values = [returned]
        elif isinstance(returned, Mapping):
            values = [returned[name] for name in self._driven] if returned.keys() == set(self._driven) else []
        else:
            values = [] if returned is None else list(np.ravel(returned))
        if len(values) != len(self._driven) or not all(map(math.isfinite, values)):
            raise InputError(f"it must return a finite value for {', '.join(self._driven)}, not {returned!r}")
        return values


@functools.cache
def _callback() -> int:
    return callbacks.register(lambda number, *values: _callers[int(number)](*values), "the controller")


@dataclass(frozen=True)
class _Called(Control):
    caller: _Caller
    stand_in: Control | None

    def known(self, memory: Sequence[float], inputs: Mapping[str, float]) -> dict[str, float]:
        """The stand-in takes over without a bump: from the state that rests and gives the present inputs."""
        if self.stand_in is None:
            return super().known(memory, inputs)
        law = self.stand_in.law
        start = np.array([self.stand_in.values[name] for name in law.updates], float)
        known = self.stand_in.known(start.tolist(), inputs)
        if law.updates:
            seen = zip((name.removeprefix("seen.") for name in self.law.updates), memory, strict=True)
            values = known | dict(seen) | {"time": 0.0}
            state = bumpless(law, start, inputs, values, values, 1.0)[1]
            known |= dict(zip(state_names(law), state, strict=True))
        return known
