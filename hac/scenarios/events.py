"""A scenario's events, checked, with their times and values drawn for one life."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from hac.controllers.base import Controller
from hac.errors import InputError, about, unknown
from hac.model.distributions import Distribution, Uncertain, Uniform, split_table, to_number, to_uncertain
from hac.model.system import System
from hac.model.units import format_time, to_time
from hac.model.vectors import by_entry
from hac.model.vocabulary import wrap
from hac.native.random import stream
from hac.planners.base import NoPlanner
from hac.scenarios.setup import Setup

SENSOR_MODES = {"on": 0.0, "off": 1.0, "frozen": 2.0}
_DECIDED = (
    "the planner decides {}, so an event cannot set it. Take it out of planner.decide, or out of the event."
)
_SECTIONS = ("plant", "sensors", "controller", "estimator", "planner")


@dataclass(frozen=True)
class Change:
    """One value that an event sets."""

    time: float
    section: str
    name: str
    value: Any


class Draws:
    """The random values of one life. Each has a stream of its own, so other settings never shift it."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.values: dict[str, float] = {}

    def __call__(
        self, key: str, value: Uncertain, limits: tuple[float | None, float | None] = (None, None)
    ) -> float:
        if not isinstance(value, Distribution):
            return value
        drawn, (low, high) = float(value.sample(stream(self._seed, key))), limits
        drawn = drawn if low is None else max(drawn, low)
        self.values[key] = drawn if high is None else min(drawn, high)
        return self.values[key]


def draw_plant(plant: System, draw: Draws) -> System:
    """One plant out of those that the scenario allows."""
    eq = plant.equations
    tables = {"initial": eq.states, "parameters": eq.parameters, "inputs": eq.inputs}
    values = {
        name: draw(f"plant.{table}.{name}", plant.values[name], eq.limit(name))
        for table, names in tables.items()
        for name in names
    }
    for name in eq.hidden:  # no result shows them
        draw.values.pop(f"plant.initial.{name}", None)
    if hasattr(plant.model, "own_first_states"):  # an FMU works some out from its parameters
        values |= plant.model.own_first_states(values)
    drawn = plant.with_values({n: _within_period(plant, n, x) for n, x in values.items()}, values, "quantity")
    with about("as drawn for this life"):
        drawn.check_delays()
    return drawn


def _within_period(plant: System, name: str, value: float) -> float:
    if name not in plant.equations.wraps:
        return value
    low, period = plant.equations.wraps[name]
    return float(wrap(value, (low, low + period)))


def timeline(setup: Setup, draw: Draws) -> list[Change]:
    """Every change, in order of time."""
    changes = []
    for number, event in enumerate(setup.scenario.events):
        with about(f"events.{number}.at"):
            time = draw(f"events.{number}.at", _moment(event.at, setup.unit), (0.0, None))
        together = []
        with about(f"events.{number}.set"):
            values = _by_entry(setup, event.set)
        for key, value in values.items():
            section, _, name = key.partition(".")
            label = f"events.{number}.set.{key}"
            with about(label):
                together.append(Change(time, section, name, _value(setup, section, name, value, label, draw)))
        with about(f"events.{number}.set"):
            changes += _tuned(setup, together)
    return sorted(changes, key=lambda change: change.time)


def ignored_settings(setup: Setup) -> list[str]:
    """A warning for each thing that the scenario sets to no effect."""
    scenario, found = setup.scenario, _ignored_by_decisions(setup)
    for number, event in enumerate(scenario.events):
        at = _moment(event.at, setup.unit)
        earliest = at.low if isinstance(at, Uniform) else 0.0 if isinstance(at, Distribution) else at
        if earliest > setup.on_grid(setup.duration) + 1e-6 * setup.dt:
            found.append(
                f"events.{number} never happens: it is due at {format_time(earliest, setup.unit)}, and the "
                f"duration is {format_time(setup.duration, setup.unit)}."
            )
    return found + [
        f"plant.inputs.{name} does not hold, since the controller drives that input. "
        "Set controller.reference instead."
        for name in scenario.plant.inputs
        if name in setup.control.law.driven
    ]


def _ignored_by_decisions(setup: Setup) -> list[str]:
    planner, eq, found = setup.planner, setup.plant.equations, []
    stated = setup.control.values | {
        f"plant.{n}": x for n, x in zip(eq.inputs, setup.plant.means(eq.inputs), strict=True)
    }
    for decision in setup.decisions:
        if stated[decision.name] != decision.initial:
            found.append(
                f"{decision.name} = {stated[decision.name]:g} is outside its bounds in planner.decide, so it is "
                f"{decision.initial:g} wherever no plan sets it."
            )
    if planner.decide and not isinstance(planner, NoPlanner) and not any(planner.channel_entries()):
        found += [
            f"planner.{key} does not hold, since planner.decide does not list the reference."
            for key in ("low", "high", "rate")
            if getattr(planner, key) is not None
        ]
    return found


def _by_entry(setup: Setup, values: Mapping[str, object]) -> dict[str, object]:
    """An event's values, with those of whole arrays given for each entry."""
    splits: dict[str, Callable[[dict[str, object]], dict[str, object]]] = {
        "plant": setup.plant.by_entry,
        "estimator": (setup.model or setup.plant).by_entry,
        "sensors": lambda modes: by_entry(modes, setup.plant.sensor_shapes),
    }
    found: dict[str, object] = {}
    for key, value in values.items():
        section, dot, name = key.partition(".")
        known = section != "estimator" or setup.model is not None
        parts = splits[section]({name: value}) if section in splits and known else {name: value}
        found |= {k: x for n, x in parts.items() if (k := f"{section}{dot}{n}") == key or k not in values}
    return found


def changed_controller(controller: Controller, name: str, value: Any) -> Controller:
    """The controller's settings after a change of its section."""
    return controller.with_changes(**({name: value} if name == "reference" else value))


def _moment(at: float | str | Mapping[str, Sequence[float | str]], unit: str) -> Uncertain:
    if not isinstance(at, Mapping):
        return to_time(at, unit)
    name, arguments = split_table(at)
    return to_uncertain({name: [to_time(argument, unit) for argument in arguments]})


def _value(setup: Setup, section: str, name: str, value: Any, label: str, draw: Draws) -> Any:
    scenario, plant = setup.scenario, setup.plant
    if f"{section}.{name}" in setup.control.law.decided:
        raise InputError(_DECIDED.format(f"{section}.{name}"))
    if section == "planner" and name.partition(".")[0] == "decide":
        raise InputError("an event cannot change what is decided")
    if section == "plant":
        if "." in name or name in ("parameters", "initial", "inputs"):
            raise InputError("in an event, name the quantity directly, as in plant.NAME")
        if name in setup.control.law.commands:
            raise InputError("the controller drives this input: set controller.reference instead")
        value = to_uncertain(value)
        plant.with_values({name: value}, plant.values, "state, parameter or input").check_delays()
        value = draw(label, value, plant.equations.limit(name))
        replace(plant, values=plant.values | {name: value}).check_delays()
        return _within_period(plant, name, value)
    if section == "sensors":
        if name not in plant.equations.sensors:
            raise unknown("sensor", name, plant.equations.sensors)
        value = ("off", "on")[value] if isinstance(value, bool) else value
        if not isinstance(value, str) or value not in SENSOR_MODES:
            raise unknown("condition of a sensor", value, SENSOR_MODES)
        return value
    if section == "estimator":
        if setup.model is None:
            return None
        eq = setup.model.equations
        value = to_uncertain(value) if name in eq.states else to_number(value)
        setup.model.with_values({name: value}, (*eq.states, *eq.parameters), "state or parameter")
        return value
    if section not in _SECTIONS:
        raise unknown("part", section, _SECTIONS)
    if isinstance(value, Distribution) or (isinstance(value, Mapping) and "kind" not in value):
        value = draw(label, _moment(value, setup.unit) if isinstance(value, Mapping) else value)
    if section == "planner":
        setup.check_planner(setup.planner.with_changes(**{name: value}))
        return value
    if name == "reference":
        setup.mission_from(scenario.controller.with_changes(reference=value))
    return value


def _tuned(setup: Setup, changes: list[Change]) -> list[Change]:
    """One event's changes, in which each of the controller's values carries them all, to take effect together."""
    values = {c.name: c.value for c in changes if c.section == "controller" and c.name != "reference"}
    if values and (
        {"every", "initial"} & values.keys()
        or setup.control_from(setup.scenario.controller.with_changes(**values)).law != setup.control.law
    ):
        raise InputError(
            "an event can change a controller's reference and values, but not its form, period or state"
        )
    if values and setup.decisions:
        after = setup.control_from(setup.scenario.controller.with_changes(**values)).values
        for name in setup.control.law.decided:
            if after.get(name) != setup.control.values.get(name):
                raise InputError(_DECIDED.format(name))
    return [
        replace(c, value=values) if c.section == "controller" and c.name in values else c for c in changes
    ]
