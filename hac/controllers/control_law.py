"""A user's controller, written as equations in the manner of a model, then traced and compiled."""

import inspect
from collections.abc import Iterable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainSerializer, PlainValidator

from hac.controllers.base import (
    ERROR,
    ESTIMATE,
    Control,
    Controller,
    Knob,
    Law,
    choose,
    own,
    reading,
    reference,
)
from hac.controllers.wiring import Names, choose_all
from hac.errors import InputError, about, unknown
from hac.locate import find, name_of
from hac.model.declare import Parameter, State
from hac.model.distributions import Distribution
from hac.model.equations import Equations, names_in
from hac.model.quantities import Traced
from hac.model.retrace import retraced
from hac.model.trace import declarations, formulas, symbolic_instance
from hac.native.functions import clip
from hac.settings import Number


class ControlLaw:
    """The equations of a controller. Subclass it, declare `State`s and `Parameter`s, and write its methods.

    Each method gets the `reference` (a number, an array if there are several channels, or None) and the
    `readings` by the sensor's name. It may use NumPy's functions, `self.time` and the period `self.dt`.
    `self.estimate["NAME"]` is the estimator's mean of a state, for gains that are scheduled on health.
    """

    time: Any
    dt: Any
    estimate: Any

    def commands(self, reference: Any, readings: dict[str, Any]) -> dict[str, Any]:
        """The value of each of the plant's inputs that the controller drives."""
        raise NotImplementedError

    def rates(self, reference: Any, readings: dict[str, Any]) -> dict[str, Any]:
        """The time derivative of each state, which is held over a period. Write this or `step`."""
        return {}

    def step(self, reference: Any, readings: dict[str, Any]) -> dict[str, Any]:
        """The value of each state one period later."""
        return {}


class Readings(dict[str, Any]):
    """Readings by name, with a helpful error for a wrong one."""

    def __missing__(self, name: str) -> Any:
        raise unknown("sensor", name, self)


class _Estimates:
    """Any name may be asked for. A run's setup checks them against the estimator's model."""

    def __getitem__(self, name: str) -> Traced:
        if not isinstance(name, str):
            raise InputError('an estimate is read by the name of a state, as in self.estimate["wear"]')
        return Traced(own(ESTIMATE + name) + own(ESTIMATE + name + ERROR))


def as_reference(channels: Iterable[Any]) -> Any:
    """The reference as a user's controller gets it."""
    values = list(channels)
    return np.array(values) if len(values) > 1 else next(iter(values), None)


def tracked(controller: Any, plant: Equations) -> tuple[str, ...]:
    """The sensors that a user's controller makes follow the reference."""
    if controller.tracks is None and controller.reference is None:
        return ()
    with about("tracks"):
        return choose_all("sensor", controller.tracks, list(plant.sensors))


def _law_class(source: Any) -> Any:
    found = find(source, {}, "control law") if isinstance(source, str) else source
    if isinstance(found, ControlLaw):
        raise InputError(f"give the class {type(found).__name__} itself, without brackets")
    if not (inspect.isclass(found) and issubclass(found, ControlLaw)):
        raise InputError(f"{source!r} is not a subclass of hac.ControlLaw")
    return found


def _checked(source: Any) -> Any:
    _law_class(source)
    return source


class EquationController(Controller):
    """Runs a `ControlLaw` in the compiled loop, and ahead of time in predictions.

    Attributes
    ----------
    model
        A `ControlLaw` subclass, or "file.py:Class".
    parameters, initial
        Values in place of the class's own. An event sets a parameter as `controller.NAME`.
    tracks
        The sensors that should follow the reference. It may be left out if the plant has only one.
    settles
        Your word that they settle exactly on it, which lets the predictor use the plant's `slow` model.
    """

    model: Annotated[
        Any, PlainValidator(_checked), PlainSerializer(lambda m: m if isinstance(m, str) else name_of(m, {}))
    ]
    parameters: dict[str, Number] = Field(default_factory=dict)
    initial: dict[str, Number] = Field(default_factory=dict)
    tracks: Names = None
    settles: bool = False

    def with_changes(self, **changes: Any) -> Self:
        named = {key: changes.pop(key) for key in changes.keys() - type(self).model_fields.keys()}
        return super().with_changes(**{"parameters": self.parameters | named} | changes)

    def control_for(self, plant: Equations, period: float) -> Control:
        model = _law_class(self.model)
        law = _trace(model, tuple(plant.sensors), plant.inputs, tracked(self, plant), self.settles)
        declared = declarations(model)
        values = {name: item.value for name, item in declared.items()}
        for what, given, among in (
            ("parameter", self.parameters, law.parameters),
            ("state", self.initial, law.updates),
        ):
            for name in given:
                if name not in among:
                    raise unknown(f"{what} of {model.__name__}:", name, among)
            values |= given
        for name, value in values.items():
            low, high = declared[name].low, declared[name].high
            if (low is not None and value < low) or (high is not None and value > high):
                raise InputError(f"{name} = {value:g} is outside the limits that {model.__name__} declares")
        unread = {name + part: 0.0 for name in law.estimates for part in ("", ERROR)}
        return Control(law, values | unread, period)

    def knobs(self, plant: Equations, period: float) -> dict[str, Knob]:
        declared, names = declarations(_law_class(self.model)), super().knobs(plant, period)
        return {
            name: Knob(name, declared[name].low, declared[name].high, declared[name].unit) for name in names
        }


@retraced
def _trace(
    model: Any, sensors: tuple[str, ...], inputs: tuple[str, ...], tracks: tuple[str, ...], settles: bool
) -> Law:
    title, declared = model.__name__, declarations(model)
    for name, item in declared.items():
        if not isinstance(item, State | Parameter) or isinstance(item.value, Distribution):
            raise InputError(
                f"{title}.{name}: a controller declares only states and parameters with fixed values"
            )
    if model.commands is ControlLaw.commands:
        raise InputError(f"{title} must define commands(self, reference, readings)")
    if model.step is not ControlLaw.step and model.rates is not ControlLaw.rates:
        raise InputError(f"{title} must define only one of rates() and step()")
    instance = symbolic_instance(model, "controller.")
    if not hasattr(instance, "estimate"):  # a law may have declared a state of that name
        instance.estimate = _Estimates()

    def run(method: str) -> Any:
        wanted = as_reference(Traced(reference(i)) for i in range(len(tracks)))
        return formulas(instance, method, wanted, Readings({name: Traced(reading(name)) for name in sensors}))

    commands = {choose("input", name, inputs): e for name, e in run("commands").items()}
    moved = run("step") | {name: own(name) + own("dt") * rate for name, rate in run("rates").items()}
    states = {name: item for name, item in declared.items() if isinstance(item, State)}
    for name in moved:
        if name not in states:
            raise unknown(f"state of {title}:", name, states)
    updates = {name: clip(moved.get(name, own(name)), item.low, item.high) for name, item in states.items()}
    used = sorted(
        name.removeprefix("controller.") for name in names_in([*commands.values(), *updates.values()])
    )
    read = [name for name in used if name.startswith(ESTIMATE) and not name.endswith(ERROR)]
    parameters = (*(name for name in declared if name not in states), *(name + ERROR for name in read))
    return Law(commands, updates | {name: own(name) for name in read}, parameters, tracks, settles)
