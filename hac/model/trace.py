"""Running a model's methods once on symbols, to get its equations."""

import functools
import inspect
import random
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from hac.errors import InputError, from_users_code, unknown
from hac.model.angles import to_range
from hac.model.declare import Declaration, Input, Model, Noise, Parameter, State
from hac.model.equations import Equations, names_in, symbol
from hac.model.integrate import METHODS
from hac.model.system import System
from hac.model.traced import Traced, to_condition, to_expression
from hac.native.functions import Floor
from hac.native.lower import derivatives

_RESERVED = {"time", "dt", "rates", "step", "sensors", "failures", "totals", "slow", "method", "time_unit"}
_RESERVED |= {"sample_time"}
_SLIPS = {"failure": "failures", "sensor": "sensors", "total": "totals", "time_units": "time_unit"}


def declarations(model: type) -> dict[str, Any]:
    """The quantities that a class declares or inherits, in order."""
    members = {name: value for base in reversed(model.__mro__) for name, value in vars(base).items()}
    found = {name: value for name, value in members.items() if isinstance(value, Declaration)}
    if clash := found.keys() & _RESERVED:
        raise InputError(f"{model.__name__} declares {min(clash)!r}, a name that hac uses itself. Rename it.")
    return found


def symbolic_instance(model: type, prefix: str = "") -> Any:
    """An instance whose declared quantities are symbols, named with a prefix."""
    with from_users_code(model.__name__):
        instance = model()
    vars(instance).update({name: Traced(symbol(prefix + name)) for name in declarations(model)})
    instance.time, instance.dt = Traced(symbol("time")), Traced(symbol(prefix + "dt"))
    return instance


def formulas(instance: Any, method: str, *arguments: Any, read: Callable[[Any], Any] = to_expression) -> Any:
    """What one method returns, as SymPy expressions by name."""
    where = f"{type(instance).__name__}.{method}()"
    before = dict(vars(instance))
    with from_users_code(where):
        generators = _random_states()
        returned = getattr(instance, method)(*arguments)
        if _random_states() != generators:
            raise InputError("it draws a random number, which would be drawn only once. Declare a hac.Noise.")
        if not isinstance(returned, Mapping) or not all(isinstance(name, str) for name in returned):
            raise InputError(f'it must return a dictionary such as {{"name": formula}}, not {returned!r}')
        found = {name: read(value) for name, value in returned.items()}
    for name, value in before.items():
        if isinstance(value, Traced) and vars(instance).get(name) is not value:
            raise InputError(f"{where} assigns to self.{name}. Return the new value under its name instead.")
    for name, expression in found.items():
        if expression.has(sympy.nan, sympy.zoo, sympy.I):
            raise InputError(f"{where}: {name!r} is not a real number. Look for a division by zero.")
    return found


def _random_states() -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2:]


@functools.lru_cache(maxsize=64)
def trace(model: type[Model]) -> System:
    """The equations and default values of a model class."""
    name, declared = model.__name__, declarations(model)
    states, inputs, parameters, noises = (
        _of_kind(declared, kind) for kind in (State, Input, Parameter, Noise)
    )
    discrete = model.step is not Model.step
    if discrete == (model.rates is not Model.rates):
        raise InputError(
            f"{name} must define one of rates() for continuous time and step() for discrete time"
        )
    for slip, meant in _SLIPS.items():
        if hasattr(model, slip) and slip not in declared and getattr(model, meant) is getattr(Model, meant):
            raise InputError(f"{name} defines {slip} but not {meant}, which is the name that hac looks for")
    if not states:
        raise InputError(f"{name} declares no hac.State")
    if model.method not in METHODS:
        raise unknown(f"method of {name}:", model.method, METHODS)

    instance = symbolic_instance(model)
    changes = formulas(instance, "step" if discrete else "rates")
    tracked = tuple(inspect.signature(instance.slow).parameters) if hasattr(model, "slow") else ()
    references = [Traced(symbol(f"reference.{i}")) for i in range(len(tracked))]
    slow = formulas(instance, "slow", *references) if hasattr(model, "slow") else {}
    for key in (*changes, *slow):
        if key not in states:
            raise unknown(f"state in the dynamics of {name}:", key, states)

    quantities, estimable = states | inputs | parameters, states | parameters
    equations = Equations(
        dynamics={key: changes.get(key, symbol(key) if discrete else sympy.S.Zero) for key in states},
        discrete=discrete,
        inputs=tuple(inputs),
        parameters=tuple(parameters),
        noises=tuple(noises),
        sensors=formulas(instance, "sensors"),
        failures=formulas(instance, "failures", read=to_condition),
        totals=formulas(instance, "totals"),
        limits={key: (item.low, item.high) for key, item in quantities.items()},
        slow=slow,
        tracked=tracked,
        wraps={key: to_range(item.wrap) for key, item in states.items() if item.wrap is not None},
    )
    _check(name, equations)
    system = System(
        model=model,
        name=name,
        equations=equations,
        values={},
        declared={key: item.value for key, item in quantities.items()},
        noises={key: item.law for key, item in noises.items()},
        units={key: item.unit for key, item in declared.items()},
        priors={key: item.prior for key, item in estimable.items() if item.prior is not None},
        process_variance={key: float(item.process_variance) for key, item in estimable.items()},
        time_unit=model.time_unit,
        method=model.method,
    )
    return system.with_values(system.declared, quantities, "quantity")


def _of_kind(declared: dict[str, Any], kind: type) -> dict[str, Any]:
    return {name: item for name, item in declared.items() if isinstance(item, kind)}


def _check(name: str, eq: Equations) -> None:
    known = {*eq.states, *eq.inputs, *eq.parameters, *eq.noises, "time", "dt"}
    if strays := names_in([*eq.dynamics.values(), *eq.sensors.values(), *eq.failures.values()]) - known:
        raise InputError(f"{name} uses the symbol {min(strays)!r}, which it does not declare")
    if shared := set(eq.process_noises) & set(eq.sensor_noises):
        raise InputError(
            f"{name} uses the noise {min(shared)!r} in its dynamics and its sensors. Declare two."
        )
    if noisy := names_in([*eq.failures.values(), *eq.totals.values()]) & set(eq.noises):
        raise InputError(
            f"{name} uses the noise {min(noisy)!r} in failures() or totals(). "
            "For an uncertain threshold, give a Parameter a distribution."
        )
    if not eq.discrete and any(isinstance(condition, sympy.Eq) for condition in eq.failures.values()):
        raise InputError(
            f"{name} has a failure that needs an exact equality, which a step would miss. Use <= or >=."
        )
    rates = (*eq.slow.values(), *(() if eq.discrete else eq.dynamics.values()))
    jumps = [part for rate in rates for part in rate.atoms(sympy.Rel, Floor)]
    if curved := names_in([*derivatives(rates, eq.noises).values(), *jumps]) & set(eq.noises):
        raise InputError(
            f"{name} has a rate that is not linear in the noise {min(curved)!r}. White noise has no meaning "
            "there: give the noise the law that you want and multiply by it, or write the model with step()."
        )
    if eq.slow:
        fast = {
            key
            for key in eq.states
            if key not in eq.slow and eq.dynamics[key] != (symbol(key) if eq.discrete else 0)
        } | set(eq.inputs)
        if needed := names_in([*eq.slow.values(), *eq.failures.values()]) & fast:
            raise InputError(
                f"{name}.slow() or a failure mode depends on {min(needed)!r}, for which slow() gives no rate. "
                "Give it one, or remove slow(): the predictor can do without."
            )
