"""A neutral description of another library's model, and the `Model` class that is built from it."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import sympy

from hac.adapters.pickling import Adapted
from hac.adapters.translate import Function, Translation, translate
from hac.errors import InputError, about, unknown
from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import Distribution, Normal, to_number
from hac.model.equations import substitute, symbol
from hac.model.quantities import Traced
from hac.model.trace import trace
from hac.native.functions import Where, less

_TAKEN = {*dir(Model), "time", "dt", "slow", "called_back", "why_sealed", "own_first_states"}


class Point(NamedTuple):
    """The arguments of a foreign function, as numbers or as formulas."""

    x: list[Any]
    u: list[Any]
    parameters: dict[str, Any]
    time: Any
    dt: Any


@dataclass(frozen=True)
class Foreign:
    """A model under its own library's names."""

    name: str
    states: dict[str, float]
    inputs: dict[str, float]
    parameters: dict[str, float]
    outputs: tuple[str, ...]
    events: tuple[str, ...]
    discrete: bool
    evaluator: Callable[[str], Callable[[Point], Sequence[Any]]]
    """The function for "dynamics", "outputs", "events" or "limits", on a fresh copy of the original."""
    timed: bool
    """Whether all functions take the time and the inputs. If not, only the dynamics take the inputs."""
    method: str = "rk4"
    sample_time: float | None = None
    limits: dict[str, tuple[float, float]] = field(default_factory=dict)
    own_limits: bool = False
    """Whether a function of the state is applied after each step and its noise."""
    process_noise: dict[str, Distribution] = field(default_factory=dict)
    """For a state, the law of a draw that each step adds, times the step's length. Without, noise is white."""
    sensor_noise: dict[str, Distribution] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    programs: tuple[str, ...] = ()
    """The functions that are machine code. They are called back without a trial at far points."""
    sealed: str = ""
    """If it keeps a state of its own, why it cannot be estimated. Its dynamics are then called once a step."""
    first_states: Callable[[Mapping[str, float], Mapping[str, float]], dict[str, float]] | None = None
    """From the states of one life, and its parameters and inputs, those first states that it works out itself."""

    def starting(self, initial: Mapping[str, float], inputs: Mapping[str, float]) -> "Foreign":
        return replace(
            self, states=updated(self.states, initial, "state"), inputs=updated(self.inputs, inputs, "input")
        )


def updated(values: dict[str, float], given: Mapping[str, float], what: str) -> dict[str, float]:
    """The values with some replaced, each by its own name or by the name that it gets here."""
    if not isinstance(given, Mapping):
        raise InputError(f"give each {what} by name, in a dictionary: {', '.join(values)}")
    keys, values = {identifier(name): name for name in values} | {name: name for name in values}, dict(values)
    for name, value in given.items():
        if name not in keys:
            raise unknown(what, name, values)
        with about(name):
            values[keys[name]] = to_number(value)
    return values


def identifier(name: str) -> str:
    """A name that can stand in a dotted key: `x[0]` becomes `x_0`."""
    return re.sub(r"\W+", "_", str(name)).strip("_") or "signal"


def _renamed(names: Iterable[str], taken: set[str]) -> list[str]:
    found = []
    for name in map(identifier, names):
        while name in taken:
            name += "_"
        taken.add(name)
        found.append(name)
    return found


def build(foreign: Foreign, time_unit: str, module: str) -> Any:
    """The model class, with each function compiled or called back."""
    if not foreign.states:
        raise InputError(f"{foreign.name} has no states")
    taken = set(_TAKEN)
    states, inputs, parameters = (
        _renamed(g, taken) for g in (foreign.states, foreign.inputs, foreign.parameters)
    )
    sensors = _renamed(foreign.outputs, set())
    shocks = _renamed((f"process_{name}" for name in states), taken)
    errors = _renamed((f"sensor_{name}" for name in sensors), taken)
    values = (*foreign.states.values(), *foreign.inputs.values(), *foreign.parameters.values())
    centre = dict(zip((*states, *inputs, *parameters), values, strict=True)) | {"time": 1.0, "dt": 1.0}
    limits = {
        new: foreign.limits[old]
        for new, old in zip((*states, *inputs), (*foreign.states, *foreign.inputs), strict=True)
        if old in foreign.limits
    }

    parts: dict[str, Translation] = {}
    sizes: dict[str, Sequence[str]] = {"dynamics": states, "outputs": sensors, "events": foreign.events}
    for what, results in (sizes | ({"limits": states} if foreign.own_limits else {})).items():
        function = _function(foreign, what, states, inputs, parameters, len(results))
        within = {} if what == "limits" else limits
        within = within | {"time": (0, math.inf), "dt": (1e-6, math.inf)}
        if what in foreign.programs and results:
            parts[what] = Translation(function, None, repeatable=not foreign.sealed)
        else:
            parts[what] = translate(function, centre, within)
    called_back = {what: part.reason for what, part in parts.items() if part.reason}
    for what, reason in called_back.items():
        warnings.warn(
            f"{parts[what].function.label} will be called back in Python, which is slow, since {reason}.",
            stacklevel=3,
        )

    members: dict[str, Any] = {}
    originals = dict(zip(centre, (*foreign.states, *foreign.inputs, *foreign.parameters), strict=False))
    units = {name: foreign.units.get(original, "") for name, original in originals.items()}
    for name in (*states, *inputs):
        low, high = (end if math.isfinite(end) else None for end in limits.get(name, (math.inf, math.inf)))
        members[name] = (State if name in states else Input)(
            centre[name], unit=units[name], low=low, high=high
        )
    # A parameter that nothing reads is left out, so that setting it is an error and not a change without effect.
    used = set().union(*(part.uses for part in parts.values()))
    members |= {name: Parameter(centre[name], unit=units[name]) for name in parameters if name in used}
    for names, owners, laws in (
        (shocks, foreign.states, foreign.process_noise),
        (errors, foreign.outputs, foreign.sensor_noise),
    )[bool(foreign.sealed) :]:
        members |= {
            name: Noise(laws.get(owner, Normal(0, 0))) for name, owner in zip(names, owners, strict=True)
        }

    def dynamics(self: Any) -> dict[str, Any]:
        changes = zip(states, foreign.states, parts["dynamics"].formulas(), shocks, strict=True)
        moved = {
            new: e if foreign.sealed else e + _shock(foreign, old, symbol(noise))
            for new, old, e, noise in changes
        }
        if foreign.own_limits:
            moved = substitute(dict(zip(states, parts["limits"].formulas(), strict=True)), moved)
        return {name: Traced(e) for name, e in moved.items()}

    def read(self: Any) -> dict[str, Any]:
        readings = zip(sensors, parts["outputs"].formulas(), errors, strict=True)
        return {name: Traced(e + symbol(noise)) for name, e, noise in readings}

    def failures(self: Any) -> dict[str, Any]:
        return {
            name: Traced(_condition(e))
            for name, e in zip(foreign.events, parts["events"].formulas(), strict=True)
        }

    def first_states(values: Mapping[str, float]) -> dict[str, float]:
        assert foreign.first_states
        given = ({originals[name]: values[name] for name in group} for group in (states, parameters + inputs))
        found = foreign.first_states(*given)
        return {name: found[originals[name]] for name in states if originals[name] in found}

    if foreign.first_states:
        members |= {"why_sealed": foreign.sealed, "own_first_states": staticmethod(first_states)}
    members |= {"step" if foreign.discrete else "rates": dynamics, "sensors": read, "failures": failures}
    members |= {"time_unit": time_unit, "method": foreign.method, "sample_time": foreign.sample_time}
    model: Any = Adapted(foreign.name, (Model,), members | {"called_back": called_back, "__module__": module})
    trace(model)
    return model


def _function(
    foreign: Foreign, what: str, states: list[str], inputs: list[str], parameters: list[str], size: int
) -> Function:
    """One of the model's functions on a flat list of only those values that it can depend on."""
    inputs = inputs if foreign.timed or what == "dynamics" else []
    stepping = foreign.discrete and what == "dynamics" and (what in foreign.programs or not foreign.timed)
    clock = ["dt"] * stepping + ["time"] * foreign.timed
    n, m = len(states), len(states) + len(inputs)

    def make() -> Callable[[Sequence[Any]], Sequence[Any]]:
        f = foreign.evaluator(what)
        return lambda v: f(
            Point(
                list(v[:n]),
                list(v[n:m]),
                dict(zip(foreign.parameters, v[m:], strict=False)),
                v[-1],
                v[-len(clock)],
            )
        )

    return Function(f"the {what} of {foreign.name}", (*states, *inputs, *parameters, *clock), size, make)


def _shock(foreign: Foreign, state: str, noise: sympy.Expr) -> sympy.Expr:
    """What a state's noise adds to its rate or its next value."""
    if state not in foreign.process_noise:
        return noise
    if foreign.discrete:
        return symbol("dt") * noise
    # White noise adds √dt standard deviations in a step, and its mean times dt.
    mean = foreign.process_noise[state].mean
    return mean + sympy.sqrt(symbol("dt")) * (noise - mean)


def _condition(flag: sympy.Expr) -> sympy.Basic:
    """The condition that a formula of 0 or 1 stands for. A comparison lets long steps find the crossing."""
    return flag.args[0] if isinstance(flag, Where) and flag.args[1:] == (1, 0) else less(0.5, flag)
