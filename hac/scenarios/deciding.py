"""A planner's `decide` table, checked against the plant and the controller."""

from collections.abc import Mapping

import numpy as np

from hac.controllers.base import Controller, Law
from hac.controllers.widening import INPUT, PARAMETER, widened
from hac.errors import InputError, about, unknown
from hac.model.equations import Equations, names_in
from hac.model.system import System
from hac.model.vectors import entry_names
from hac.planners.base import Planner
from hac.planners.decisions import REFERENCE, Decision, Entry, entries

Limits = tuple[float | None, float | None]


def resolve(planner: Planner, controller: Controller, law: Law, plant: System, period: float) -> Planner:
    """The planner with its decisions. `law` is the controller's own, with nothing decided."""
    given, eq = _by_entry(entries(planner.decide), plant), plant.equations
    if not given:
        return planner.resolved(law.follows, ())
    allowed: dict[str, Limits] = {INPUT + n: eq.limit(n) for n in eq.inputs if n not in law.commands}
    allowed |= {PARAMETER + n: (knob.low, knob.high) for n, knob in controller.knobs(eq, period).items()}
    channels = [REFERENCE, *(f"{REFERENCE}.{name}" for name in law.follows)] if law.follows else []
    bounds = {}
    for name, entry in given.items():
        if name not in channels:
            if name not in allowed:
                raise _refusal(name, law, eq, [*channels, *allowed])
            with about(name):
                bounds[name] = _bounds(entry, allowed[name])
    stated = widened(controller, eq, period, bounds).values
    stated = stated | {INPUT + n: x for n, x in zip(eq.inputs, plant.means(eq.inputs), strict=True)}
    decisions = (
        Decision(name, *ends, given[name].rate, float(np.clip(stated[name], *ends)))
        for name, ends in bounds.items()
    )
    return planner.resolved(law.follows, tuple(decisions))


def check_seen(law: Law, model: System) -> None:
    """Refuse a decision of which the estimator's own model knows nothing, as no prediction would tell its effect."""
    eq = model.equations
    used = names_in([*eq.dynamics.values(), *eq.failures.values(), *eq.totals.values()])
    for name in law.decided:
        acting = {name.removeprefix(INPUT)} if name.startswith(INPUT) else set(law.driven)
        if not acting & used:
            raise InputError(
                f"{name} cannot be decided, since {model.name} does not use the input {' or '.join(sorted(acting))}"
            )


def _by_entry(given: Mapping[str, Entry], plant: System) -> dict[str, Entry]:
    """What is said of an array of inputs holds for each entry that is not named itself."""
    found: dict[str, Entry] = {}
    for name, entry in given.items():
        shape = plant.shapes.get(name.removeprefix(INPUT), ()) if name.startswith(INPUT) else ()
        found |= {part: given.get(part, entry) for part in entry_names(name, shape)}
    return found


def _bounds(entry: Entry, limits: Limits) -> tuple[float, float]:
    if entry.low is None or entry.high is None:
        raise InputError("give both low and high")
    least, most = limits
    if least is not None and entry.low < least:
        raise InputError(f"low ({entry.low:g}) is below the declared limit of {least:g}")
    if most is not None and entry.high > most:
        raise InputError(f"high ({entry.high:g}) is above the declared limit of {most:g}")
    return entry.low, entry.high


def _refusal(name: str, law: Law, plant: Equations, known: list[str]) -> InputError:
    part, _, rest = name.partition(".")
    if part == "plant" and rest in law.commands:
        return InputError(
            f"{name}: the controller drives this input. Decide its reference or one of its parameters instead."
        )
    if part == "plant" and rest in (*plant.parameters, *plant.states):
        return InputError(f"{name} is not an input. To decide it, declare it as an Input of the model.")
    if part == "controller" and not law.pure:
        return InputError(
            f"{name}: a controller that is a Python object has no parameters to decide, since predictions "
            "cannot run it. Write it as a ControlLaw."
        )
    if part == REFERENCE and not law.follows:
        return InputError(f"{name}: the controller has no reference")
    return unknown("decision", name, known)
