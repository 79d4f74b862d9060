"""A scenario's plant at an operating point, for design with python-control."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from hac.controllers.base import Law
from hac.controllers.wiring import choose_all
from hac.errors import InputError, about, unknown
from hac.linear_analysis.rest import Rest, find_rest, values_of
from hac.model.catalogue import system_of
from hac.model.distributions import to_number
from hac.native.random import stream
from hac.planners.base import NoPlanner
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup

Values = Mapping[str, float] | None
_INSTANT = 1e-6  # the step of a continuous model without a scenario, within which dry friction sticks


def trim(plant: Any, at: Values = None, health: Values = None) -> dict[str, float]:
    """The inputs and states with which a plant rests at an operating point, by name.

    It takes the arguments of `linearise`. Wear, and states on which no sensor depends, keep their values.
    """
    rest = _operating_point(plant, at, health, None, None, every_sensor=True)[0]
    return {name: rest.values[name] for name in (*rest.equations.inputs, *rest.equations.shown)}


def linearise(
    plant: Any,
    at: Values = None,
    health: Values = None,
    *,
    inputs: str | Sequence[str] | None = None,
    sensors: str | Sequence[str] | None = None,
) -> Any:
    """The plant around an operating point, as a `control.StateSpace` with named signals.

    Its health is held still, so wear is not among its states. A model written with `step` gives a discrete system.

    Parameters
    ----------
    plant
        A scenario, or a model as in `Plant.model`. Values that are distributions are taken at their means.
    at
        The operating point: values of sensors, for which the driven inputs are solved, or of inputs. By
        default the scenario's first reference.
    health
        Values of parameters, and of states that are to be held; by default those at the start.
    inputs, sensors
        The system's signals. By default those of the scenario's controller, and else all.
    """
    import control

    rest, driven, read = _operating_point(plant, at, health, inputs, sensors)
    for caution in rest.check_slopes(driven, read):
        warnings.warn(caution, stacklevel=2)
    dt = 0 if not rest.equations.discrete else rest.values["dt"]
    return control.ss(
        *rest.linear(driven, read), dt, inputs=list(driven), outputs=list(read), states=list(rest.moving)
    )


def _operating_point(
    plant: Any,
    at: Values,
    health: Values,
    inputs: str | Sequence[str] | None,
    sensors: str | Sequence[str] | None,
    every_sensor: bool = False,
) -> tuple[Rest, tuple[str, ...], tuple[str, ...]]:
    law, first = Law({}), {}
    if isinstance(plant, Scenario):
        setup = Setup(plant.with_changes(planner=NoPlanner(), events=()))
        system, law = setup.plant, setup.control.law
        mission = setup.mission.realise(setup.duration, setup.unit, stream(plant.seed, "mission"))
        first = dict(zip(law.follows, mission.on([0.0]).values[0, 0].tolist(), strict=True))
    else:
        system = system_of(plant)
    eq, values = system.equations, values_of(system)
    if not isinstance(plant, Scenario):
        values["dt"] = getattr(system.model, "sample_time", None) or (1.0 if eq.discrete else _INSTANT)
    with about("health"):
        worn = _numbers(health or {}, (*eq.states, *eq.parameters), "state or parameter")
        system.with_values(worn, worn, "quantity")
    with about("at"):
        point = first if at is None else _numbers(at, (*eq.sensors, *eq.inputs), "sensor or input")
    fixed = {name: value for name, value in point.items() if name in eq.inputs}
    system.with_values(fixed, fixed, "input")
    targets = {name: value for name, value in point.items() if name not in fixed}

    driven = _chosen("input", inputs, tuple(law.commands), eq.inputs)
    heard = (*law.follows, *(name for name in law.sensors if name not in law.follows)) if law.sensors else ()
    read = _chosen("sensor", sensors, () if every_sensor else heard, tuple(eq.sensors))
    candidates = law.commands or (driven if inputs is not None else eq.inputs)
    free = [name for name in candidates if name not in fixed] if targets else []
    if len(free) > len(targets):
        raise InputError(
            f"at: {len(targets)} sensor value(s) cannot decide the inputs {', '.join(free)}. "
            "Give values for more sensors, or for some of those inputs."
        )
    return find_rest(eq, values | worn | fixed, targets, free, read, worn), driven, read


def _numbers(given: Mapping[str, float], among: Sequence[str], what: str) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError(f"expected values by name, such as {{{among[0]!r}: 1.0}}, but got {given!r}")
    for name in given:
        if name not in among:
            raise unknown(what, name, among)
    return {name: to_number(value) for name, value in given.items()}


def _chosen(
    what: str, given: str | Sequence[str] | None, usual: tuple[str, ...], among: tuple[str, ...]
) -> tuple[str, ...]:
    return (
        (usual or among)
        if given is None
        else choose_all(what, [given] if isinstance(given, str) else given, among)
    )
