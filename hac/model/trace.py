"""Running a model's methods once on symbols, to get its equations."""

import functools
import inspect
import random
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

import numpy as np
import sympy

from hac.errors import InputError, from_users_code, unknown
from hac.model.additions import hidden_values, shock_laws, warn_of_slips, with_additions
from hac.model.angles import to_range
from hac.model.assembly import groups_of, parts_of
from hac.model.composite import Quantity
from hac.model.declare import (
    Delay,
    Fatigue,
    Input,
    Model,
    Noise,
    Parameter,
    Shocks,
    State,
    cells_of,
    declared_shape,
    members,
    single,
)
from hac.model.delay import line_dynamics
from hac.model.distributions import mean_of
from hac.model.equations import Equations, names_in, symbol
from hac.model.friction import Friction, with_friction
from hac.model.integrate import METHODS
from hac.model.quantities import Quantities, Traced, boxed, to_condition, to_expression
from hac.model.redundancy import owner
from hac.model.retrace import retraced
from hac.model.stand_ins import with_arrays
from hac.model.system import System
from hac.model.vectors import Shape, entries, entry_names, shape_of
from hac.native.functions import Floor
from hac.native.lower import derivatives

T = TypeVar("T")

_SLIPS = {"failure": "failures", "sensor": "sensors", "total": "totals", "time_units": "time_unit"}


def declarations(model: type) -> dict[str, Any]:
    """A class's quantities in order, with each entry of an array by itself."""
    return _joined(model.__name__, (single(name, item) for name, item in members(model).items()))


def _joined(where: str, parts: Iterable[Mapping[str, T]]) -> dict[str, T]:
    found: dict[str, T] = {}
    for part in parts:
        if clash := found.keys() & part.keys():
            raise InputError(
                f"{where} has {min(clash)!r} twice, once as part of an array or a Delay. Rename it."
            )
        found |= part
    return found


def _shapes(model: type) -> dict[str, Shape]:
    return {name: shape for name, item in members(model).items() if (shape := declared_shape(item))}


def symbolic_instance(model: type, prefix: str = "") -> Any:
    """An instance whose declared quantities are symbols, named with a prefix."""
    with from_users_code(model.__name__):
        instance = model()
    for name, item in members(model).items():
        if not issubclass(model, Model) and (isinstance(item, Delay) or getattr(item, "wrap", None)):
            raise InputError(
                f"{model.__name__}.{name}: only a plant can declare a Delay or a state that wraps. In a "
                "controller's step(), hand values on between states, or use hac.wrap."
            )
        if not issubclass(model, Model) and isinstance(item, Fatigue | Shocks):
            raise InputError(f"{model.__name__}.{name}: only a plant can declare {type(item).__name__}")
        shape = declared_shape(item)
        symbols = np.array([Traced(symbol(prefix + key)) for key in entry_names(name, shape)], object)
        symbols.flags.writeable = False
        vars(instance)[name] = boxed(symbols.reshape(shape))
    instance.time, instance.dt = Traced(symbol("time")), Traced(symbol(prefix + "dt"))
    return instance


def formulas(instance: Any, method: str, *arguments: Any, read: Callable[[Any], Any] = to_expression) -> Any:
    """What one method returns, as SymPy expressions by name."""
    return _by_entry(instance, method, _returned(instance, method, *arguments), read)


def _returned(instance: object, method: str, *arguments: Quantity) -> Mapping[str, Quantity]:
    where = f"{type(instance).__name__}.{method}()"
    before = dict(vars(instance))
    with from_users_code(where):
        for _ in range(3):  # another thread may be the one that draws
            generators = _random_states()
            returned = with_arrays(lambda: getattr(instance, method)(*arguments))
            if _random_states() == generators:
                break
        else:
            raise InputError("it draws a random number, which would be drawn only once. Declare a hac.Noise.")
        if not isinstance(returned, Mapping) or not all(isinstance(name, str) for name in returned):
            raise InputError(f'it must return a dictionary such as {{"name": formula}}, not {returned!r}')
    for name, value in before.items():
        if isinstance(value, Traced | Quantities) and vars(instance).get(name) is not value:
            raise InputError(f"{where} assigns to self.{name}. Return the new value under its name instead.")
    return returned


def _by_entry(
    instance: object, method: str, returned: Mapping[str, Quantity], read: Callable[[Quantity], sympy.Basic]
) -> dict[str, sympy.Basic]:
    where = f"{type(instance).__name__}.{method}()"
    with from_users_code(where):
        parts = []
        for name, value in returned.items():
            shape = _shape_returned(instance, method, name, value)
            parts.append(
                dict(zip(entry_names(name, shape), map(read, entries(name, value, shape)), strict=True))
            )
    found = _joined(where, parts)
    for name, expression in found.items():
        if _is_unreal(expression):
            raise InputError(f"{where}: {name!r} is not a real number. Look for a division by zero.")
        if not isinstance(instance, Model) and expression.has(Friction):
            raise InputError(f"{where}: hac.friction is for plants. In a controller, write np.sign.")
    return found


def _shape_returned(instance: object, method: str, name: str, value: Quantity) -> Shape:
    """A rate has the shape of its state. Anything else has its own."""
    declared = vars(instance).get(name)
    own = declared.shape if isinstance(declared, Quantities) else ()
    if method in ("rates", "step", "slow") and isinstance(declared, Traced | Quantities):
        return own
    return shape_of(value) or (own if isinstance(value, np.ndarray) and value.shape == own else ())


@functools.lru_cache(maxsize=4096)
def _is_unreal(expression: sympy.Basic) -> bool:
    return bool(expression.has(sympy.nan, sympy.zoo, sympy.I))


def _random_states() -> tuple[Any, ...]:
    legacy: Any = np.random.get_state()
    return random.getstate(), legacy[1].tobytes(), legacy[2:]


@retraced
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
    warn_of_slips(model, instance)
    changes = formulas(instance, "step" if discrete else "rates")
    delays = {key: cells_of(key, item) for key, item in members(model).items() if isinstance(item, Delay)}
    for key, line in delays.items():
        if key not in changes:
            raise InputError(f"{name} must return the signal that enters the Delay {key!r}, under that name")
        changes |= line_dynamics(key, line, changes[key], discrete)
        states |= {cell: states.pop(cell) for cell in line}  # last, after those that users look at
    tracked = tuple(inspect.signature(instance.slow).parameters) if hasattr(model, "slow") else ()
    references = [Traced(symbol(f"reference.{i}")) for i in range(len(tracked))]
    slow = formulas(instance, "slow", *references) if hasattr(model, "slow") else {}
    for key in _of_kind(members(model), Fatigue).keys() - changes.keys():
        raise InputError(f"{name} must return the stress of the Fatigue {key!r}, under that name")
    paces = {key: changes.pop(key) for key in _of_kind(members(model), Shocks) if key in changes}
    for key in (*changes, *slow):
        if key not in states:
            raise unknown(f"state in the dynamics of {name}:", key, states)

    quantities, estimable = states | inputs | parameters, states | parameters
    readings = _returned(instance, "sensors")
    equations = Equations(
        dynamics={key: changes.get(key, symbol(key) if discrete else sympy.S.Zero) for key in states},
        discrete=discrete,
        inputs=tuple(inputs),
        parameters=tuple(parameters),
        noises=tuple(noises),
        sensors=_by_entry(instance, "sensors", readings, to_expression),
        failures=formulas(instance, "failures", read=to_condition),
        totals=formulas(instance, "totals"),
        limits={key: (item.low, item.high) for key, item in quantities.items()},
        slow=slow,
        tracked=tracked,
        wraps={key: to_range(item.wrap) for key, item in states.items() if item.wrap is not None},
        delays=delays,
    )
    typical = tuple((key, mean_of(item.value)) for key, item in quantities.items())
    # A model may have a quantity of its own with either name.
    hazards = formulas(instance, "hazards") if callable(model.hazards) else {}
    coupled = parts_of(model) and callable(getattr(model, "couplings", None))
    couplings = formulas(instance, "couplings") if coupled else {}
    _check_modes(model)
    equations = with_friction(with_additions(model, equations, paces, hazards, couplings), typical)
    quantities = {key: item for key, item in quantities.items() if key not in couplings}
    hidden = hidden_values(equations)
    _check(name, equations)
    system = System(
        model=model,
        name=name,
        equations=equations,
        values={},
        declared={key: item.value for key, item in quantities.items()} | hidden,
        noises={key: item.law for key, item in noises.items()} | shock_laws(equations),
        units={key: item.unit for key, item in declared.items()}
        | dict.fromkeys(hidden, "")
        | _total_units(model, equations),
        priors={key: item.prior for key, item in estimable.items() if item.prior is not None},
        process_variance={key: float(item.process_variance) for key, item in estimable.items()}
        | dict.fromkeys(hidden, 0.0),
        time_unit=model.time_unit,
        method=model.method,
        shapes=_shapes(model),
        sensor_shapes={key: shape for key, value in readings.items() if (shape := shape_of(value))},
        parts=tuple(parts_of(model)),
        common=_common(model, equations),
    )
    return system.with_values(system.declared, system.declared, "quantity")


def _total_units(model: type[Model], equations: Equations) -> dict[str, str]:
    given = model.total_units if isinstance(model.total_units, dict) else {}
    return {f"total.{name}": str(given[name]) for name in equations.totals if name in given}


def _modes(model: type[Model]) -> set[str]:
    instance = symbolic_instance(model)
    methods = (method for method in ("failures", "hazards") if callable(getattr(model, method)))
    return {mode for method in methods for mode in formulas(instance, method)}


def _common(model: type[Model], eq: Equations) -> frozenset[str]:
    if not (parts := parts_of(model)):
        return frozenset()
    theirs = {
        f"{name}_{x}" for name, part in parts.items() for x in (*declarations(part), *_modes(part), "parts")
    }
    return frozenset({*declarations(model), *_modes(model)} - theirs - set(eq.flags))


def _check_modes(model: type[Model]) -> None:
    """Where parts may fail, a mode's name says whose it is. So an assembly's own must not look like a part's."""
    parts = parts_of(model)
    if next(groups_of(model), None) is None:
        return
    theirs = {f"{name}_{mode}": name for name, part in parts.items() for mode in _modes(part)}
    for mode in sorted(_modes(model)):
        if (part := owner(mode, parts)) != theirs.get(mode):
            raise InputError(
                f"the mode {mode!r} of {model.__name__} would count as one of its part {part!r}, which has no such "
                "mode. Rename it, or let the part declare it."
            )
    for inner in parts.values():
        _check_modes(inner)


def _of_kind(declared: dict[str, Any], kind: type) -> dict[str, Any]:
    return {name: item for name, item in declared.items() if isinstance(item, kind)}


@functools.lru_cache(maxsize=64)
def _check(name: str, eq: Equations) -> None:
    known = {*eq.states, *eq.inputs, *eq.parameters, *eq.noises, *eq.constants, "time"}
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
    if eq.slow and (needed := names_in([*eq.slow.values(), *eq.failures.values()]) & eq.left_out_of_slow):
        raise InputError(
            f"{name}.slow() or a failure mode depends on {min(needed)!r}, for which slow() gives no rate. "
            "Give it one, or remove slow(): the predictor can do without."
        )
