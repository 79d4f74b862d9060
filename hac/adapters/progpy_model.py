"""A ProgPy model, described for `build`. ProgPy itself is never imported."""

import copy
import math
import numbers
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hac.adapters.foreign import Foreign, Point, updated
from hac.aliases import Floats
from hac.errors import InputError, unknown
from hac.model.distributions import Distribution, Normal, Uniform

_NOT_PARAMETERS = ("x0", "process_noise", "measurement_noise", "integrator_config")
_LAWS: dict[str, Callable[[float], Distribution]] = {
    "normal": lambda size: Normal(0, size),
    "gaussian": lambda size: Normal(0, size),
    "uniform": lambda size: Uniform(-size, size),
    "constant": lambda size: Normal(size, 0),
    "none": lambda size: Normal(0, 0),
}


def from_progpy(model: Any, inputs: Mapping[str, float], events: Sequence[str] | None) -> Foreign:
    """The model with its limits, its noise and its way of stepping, as `simulate_to_threshold` would run it."""
    model = _copy(model)
    events = list(model.events) if events is None else [events] if isinstance(events, str) else list(events)
    for event in events:
        if event not in model.events:
            raise unknown("event", event, model.events)
    resting = updated(dict.fromkeys(model.inputs, 0.0), inputs, "input")
    places = _adjustable(model, resting)
    integrator = model.parameters.get("integration_method")
    discrete = _overrides(model, "next_state") and (integrator is None or "next_state" not in vars(model))
    if not discrete and not _overrides(model, "dx"):
        raise InputError("it has neither dx() nor next_state(), so there is no state to follow")
    method = "euler" if str(integrator or "euler").lower() == "euler" else "rk4"
    own_limits, start = _overrides(model, "apply_limits"), _initial(model, resting)

    def evaluator(what: str) -> Callable[[Point], Sequence[Any]]:
        own = _copy(model)

        def evaluate(p: Point) -> Sequence[Any]:
            for name, value in p.parameters.items():
                _put(own, places[name], value)
            x = own.StateContainer(np.array(p.x)[:, None])
            if what == "dynamics" and own_limits and not discrete:
                return _stepped(own, p, method)
            if what == "dynamics":
                u = own.InputContainer(np.array(p.u)[:, None])
                found, keys = own.next_state(x, u, p.dt) if discrete else own.dx(x, u), own.states
            elif what == "limits":
                found, keys = own.apply_limits(x), own.states
            else:
                found, keys = (
                    (own.output(x), own.outputs) if what == "outputs" else (own.threshold_met(x), events)
                )
            return [found[key] for key in keys]

        return evaluate

    return Foreign(
        name=type(model).__name__,
        states=start,
        inputs=resting,
        parameters={name: _get(model, place) for name, place in places.items()},
        outputs=tuple(model.outputs),
        events=tuple(events),
        discrete=discrete or own_limits,
        evaluator=evaluator,
        timed=False,
        method=method,
        sample_time=_fixed_step(model, start, resting) if discrete else None,
        limits=_limits(model, start),
        own_limits=own_limits,
        process_noise=_noise(model, "process_noise", model.states),
        sensor_noise=_noise(model, "measurement_noise", model.outputs),
    )


def _stepped(model: Any, p: Point, method: str) -> Sequence[Any]:
    """The state a step later. A function that limits it acts between steps, so rates alone will not do."""

    def rates(x: Floats) -> Floats:
        found = model.dx(model.StateContainer(x[:, None]), model.InputContainer(np.array(p.u)[:, None]))
        return np.array([found[name] for name in model.states])

    def ahead(slopes: Floats, share: float) -> Floats:
        return np.array([value + slope * p.dt * share for value, slope in zip(p.x, slopes, strict=True)])

    k1 = rates(np.array(p.x))
    if method == "euler":
        return list(ahead(k1, 1.0))
    k2 = rates(ahead(k1, 0.5))
    k3 = rates(ahead(k2, 0.5))
    return list(ahead(k1 + 2 * (k2 + k3) + rates(ahead(k3, 1.0)), 1 / 6))


def _limits(model: Any, start: dict[str, float]) -> dict[str, tuple[float, float]]:
    """Those ends of `state_limits` that `apply_limits` keeps, which one of the model's own need not."""

    def kept(name: str, end: float, side: float) -> float:
        if math.isfinite(end) and _overrides(model, "apply_limits"):
            with warnings.catch_warnings(action="ignore"):
                beyond = model.StateContainer(start | {name: end + side * (abs(end) + 1) / 7})
                if float(np.ravel(_copy(model).apply_limits(beyond)[name])[0]) != end:
                    return side * math.inf
        return end

    ends = model.state_limits.items()
    return {name: (kept(name, float(low), -1), kept(name, float(high), 1)) for name, (low, high) in ends}


def _fixed_step(model: Any, start: dict[str, float], inputs: dict[str, float]) -> float | None:
    """The step that a model states, as a surrogate does, if `next_state` takes no notice of the one it is given."""
    stated = getattr(model, "dt", None) or model.parameters.get("dt")
    if not isinstance(stated, numbers.Real) or not float(stated) > 0:
        return None

    def after(dt: float) -> list[float]:
        own = _copy(model)
        x, u = ({name: value + 0.01 for name, value in given.items()} for given in (start, inputs))
        found = own.next_state(own.StateContainer(x), own.InputContainer(u), dt)
        return [float(np.ravel(found[name])[0]) for name in own.states]

    return float(stated) if after(float(stated)) == after(float(stated) / 2) else None


def _copy(model: Any) -> Any:
    """ProgPy's own copy rebuilds a model from its parameters, and loses what `__init__` has added."""
    clone, parameters = object.__new__(type(model)), object.__new__(type(model.parameters))
    vars(parameters).update(vars(model.parameters), data=copy.deepcopy(model.parameters.data), _m=clone)
    vars(clone).update(vars(model), parameters=parameters)
    return clone


def _overrides(model: Any, method: str) -> bool:
    owner = next(base for base in type(model).__mro__ if method in vars(base))
    return method in vars(model) or owner.__name__ != "PrognosticsModel"


def _initial(model: Any, inputs: dict[str, float]) -> dict[str, float]:
    own = _copy(model)
    x = own.initialize(own.InputContainer(inputs), None)
    for name in own.states:
        if not isinstance(np.ravel(x[name])[0], numbers.Real | np.bool_):
            raise InputError(f"its state {name!r} is not a number")
    return {name: float(np.ravel(x[name])[0]) for name in own.states}


def _adjustable(model: Any, inputs: dict[str, float]) -> dict[str, tuple[str, ...]]:
    """Where each number is kept that can change by itself: neither derived, nor a source of derived values.

    ProgPy works out those, and the initial state, when a parameter is set. Here they would go stale.
    """
    tied = {*_NOT_PARAMETERS, *model.states, *model.parameters.callbacks}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for key, derivations in model.parameters.callbacks.items():
            for derive in derivations if key in model.parameters else ():
                tied |= derive(_copy(model).parameters).keys()
    places: dict[str, tuple[str, ...]] = {}
    start = _initial(model, inputs)
    for key, value in model.parameters.data.items():
        entries = {(key, k): v for k, v in value.items()} if isinstance(value, dict) else {(key,): value}
        for place, number in entries.items():
            if key in tied or isinstance(number, bool) or not isinstance(number, numbers.Real):
                continue
            trial = _copy(model)
            _put(trial, place, number + (1 if isinstance(number, int) else float(number) / 8 or 1.0))
            if np.isfinite(float(number)) and _initial(trial, inputs) == start:
                places["_".join(map(str, place))] = place
    return places


def _get(model: Any, place: tuple[str, ...]) -> float:
    value = model.parameters[place[0]]
    return float(value[place[1]] if place[1:] else value)


def _put(model: Any, place: tuple[str, ...], value: Any) -> None:
    holder = model.parameters.data[place[0]] if place[1:] else model.parameters.data
    # A count stays a whole number, for code such as range(n).
    whole = isinstance(holder[place[-1]], int) and isinstance(value, float) and value.is_integer()
    holder[place[-1]] = int(value) if whole else value


def _noise(model: Any, key: str, names: Sequence[str]) -> dict[str, Distribution]:
    sizes, law = model.parameters[key], model.parameters.get(f"{key}_dist", "normal").lower()
    if callable(sizes) or law not in _LAWS or _replaces_noise(model, key):
        raise InputError(
            f"its {key} cannot be carried over. Give it as numbers, with a {key}_dist of normal or uniform; "
            "a scenario can then put any law in its place."
        )
    return {name: _LAWS[law](float(sizes[name])) for name in names}


def _replaces_noise(model: Any, key: str) -> bool:
    function = getattr(model, f"apply_{key}")
    return not getattr(function, "__module__", "").startswith("progpy.")
