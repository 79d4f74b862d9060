"""A plant and its controller as one model, whose inputs are the channels of the reference."""

import functools
from dataclasses import replace
from typing import Any

from hac.controllers.base import Law, constant_names, own, reading, reference, reference_names
from hac.errors import InputError
from hac.model.equations import Equations, names_in, substitute, symbol, unquantised
from hac.native.functions import clip


def references(law: Law) -> tuple[str, ...]:
    """The names of the symbols of all channels: those that are followed, and then the decisions."""
    return tuple(reference(i).name for i in range(len(law.follows) + len(law.decided)))


@functools.cache
def limited_commands(plant: Equations, law: Law) -> dict[str, Any]:
    """The law's commands for this plant's inputs, within their limits."""
    return {name: clip(e, *plant.limit(name)) for name, e in law.commands.items() if name in plant.inputs}


@functools.cache
def driving(model: Equations, law: Law) -> Law:
    """The law that drives an estimator's model in a prediction.

    The model may have the plant's inputs, which the controller drives. Or it may take as inputs the
    reference, or a sensor that the controller makes follow the reference.
    """
    law = law.stand_in or law
    direct = {
        name: reference(i) for names in (law.follows, reference_names(law)) for i, name in enumerate(names)
    }
    commands = {name: direct[name] for name in model.inputs if name in direct and name not in law.commands}
    if names_in([*model.dynamics.values(), *model.failures.values()]).isdisjoint(law.driven):
        commands |= {name: e for name, e in law.commands.items() if name not in law.driven}
        return Law(commands, follows=law.follows, decided=law.decided)
    if not law.pure:
        raise InputError(
            "a controller that is a Python object cannot be run ahead of time. Give it a stand_in, such as a PI "
            "controller, for the predictor to use; or, if the plant has a slow() model, say what it tracks and "
            "set settles = true."
        )
    if lacking := set(law.sensors) - model.sensors.keys():
        raise InputError(f"the controller reads {min(lacking)!r}, which the estimator's model lacks")
    if law.estimates:  # each sample's own state stands in for the estimate: see `prognosis.scheduling`
        states = {own(x).name: symbol(name) for x, name in law.estimates.items()}
        updates = {x: e for x, e in law.updates.items() if x not in law.estimates}
        law = replace(law, commands=substitute(law.commands, states), updates=substitute(updates, states))
    return replace(law, commands=law.commands | commands)


@functools.cache
def slow_loop(model: Equations, law: Law) -> Equations:
    """The model's own slow equations. States that they do not mention are left out."""
    used = names_in([*model.slow.values(), *model.failures.values()])
    still = {name: 0 * symbol(name) for name in model.states if name in used}
    dynamics = {name: (still | model.slow)[name] for name in model.states if name in still | model.slow}
    return replace(model, dynamics=dynamics, discrete=False, inputs=references(law), sensors={}, slow={})


@functools.cache
def smooth_loop(model: Equations, law: Law) -> Equations:
    """The closed loop as differential equations, for steps much longer than a sample.

    A state that moves in steps gets the rate (next - present) / period, which keeps every equilibrium
    and the slow drift along it. Sensor noise and rounding are left out.
    """
    heard = {reading(name).name: model.clean_sensors[name] for name in law.sensors}
    commands = unquantised(substitute(limited_commands(model, law), heard))
    updates = unquantised(substitute(law.updates, heard))
    # An input that a sensor passes straight back to the controller keeps its delay of one sample.
    delayed = {name: commands.pop(name) for name in list(commands) if name in names_in(heard.values())}
    rates = dict(model.dynamics)
    if model.discrete:
        rates = {name: (e - symbol(name)) / symbol("dt") for name, e in rates.items()}
    rates |= {own(name).name: (e - own(name)) / own("dt") for name, e in updates.items()}
    rates |= {name: (e - symbol(name)) / own("dt") for name, e in delayed.items()}
    resting = [name for name in model.inputs if name not in commands and name not in delayed]
    return replace(
        model,
        dynamics=substitute(rates, commands),
        discrete=False,
        inputs=references(law),
        parameters=(*model.parameters, *resting, *constant_names(law)),
        sensors={},
        failures=substitute(model.failures, commands),
        slow={},
    )
