"""An FMU, described for `build`. hac needs a plant's next state as a function of its present one.

Model exchange is such a function. So is co-simulation, if the user names variables that hold its whole state.
Any other FMU is sealed: its one further state is a digest of all that it has been given, under which its
instance waits for the next step. So a life repeats exactly, but nothing can go back or try another input.
"""

import contextlib
import functools
import hashlib
import math
import os
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hac.adapters.fmu_instance import FmuError, Instance, Unit, open_unit
from hac.adapters.foreign import Foreign, Point, build, identifier, updated
from hac.errors import InputError, unknown

HISTORY = "fmu_history"
_TRIAL_STEPS, _EARLY, _LATE = 1000, 40, 10
"""A free run, and how many of its first and last steps are taken again."""
_SEALED = (
    "{} does not expose its states, so it can only be the true plant. Give estimator.model a simpler model with "
    "the same sensors. Or export the FMU for model exchange, or name its states in hac.adapt(..., states=)."
)


def read_unit(file: str | os.PathLike[str]) -> Unit:
    try:
        return open_unit(Path(file).name, Path(file).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}") from None


def from_file(file: str) -> Any:
    """The model for a scenario that names an FMU."""
    return _built(read_unit(file))


@functools.lru_cache(maxsize=16)
def _built(unit: Unit) -> Any:
    return build(from_fmu(unit, {}, {}, None), "s", __name__)


def from_fmu(
    unit: Unit, initial: Mapping[str, float], inputs: Mapping[str, float], states: Sequence[str] | None
) -> Foreign:
    """`initial` may name any variable that has a start value."""
    settable = {name: math.nan for name, v in unit.variables.items() if v.settable}
    given = updated(settable, initial, "variable with a start value:")
    resting = updated(dict.fromkeys(unit.names("input"), math.nan), inputs, "input")
    start = {name: x for name, x in (*given.items(), *resting.items()) if not math.isnan(x)}
    with unit.lock:
        runner = _runner(unit, start, states)
        first = Instance(unit, runner.exchange, start)
        values = [
            dict(zip(group, first.get(group), strict=True))
            for group in (runner.states, runner.inputs, unit.names("parameter"))
        ]
        first.close()
        runner = replace(runner, defaults=values[2], first=values[0], resting=values[1])
        runner = _tried(runner) if isinstance(runner, _Stepped) else runner
    sealed, outputs = isinstance(runner, _Sealed), unit.names("output")
    return Foreign(
        name=identifier(unit.description.modelName or Path(unit.name).stem),
        states=values[0] | ({HISTORY: 0.0} if sealed else {}),
        inputs=values[1],
        parameters=values[2],
        outputs=tuple(outputs),
        events=(),
        discrete=not runner.exchange,
        evaluator=runner.evaluator,
        timed=True,
        limits={
            name: unit.variables[name].limits for name in (*runner.inputs, *(() if sealed else runner.states))
        },
        units={name: variable.unit for name, variable in unit.variables.items()},
        programs=("dynamics", "outputs") if runner.exchange else ("dynamics",),
        sealed=_SEALED.format(unit.name) if sealed else "",
        first_states=runner.first_states,
    )


def _runner(unit: Unit, start: dict[str, float], states: Sequence[str] | None) -> "_Runner":
    about, inputs, outputs = unit.description, unit.names("input"), unit.names("output")
    if about.modelExchange and states is None:
        own = [name for d in about.derivatives for name in _entries(unit, d.variable.derivative.name)]
        trial = Instance(unit, True, start)
        trial.close()
        if own and not (about.numberOfEventIndicators or about.eventIndicators or trial.has_events):
            return _Exchanged(unit, start, own, inputs, {}, {})
    if not about.coSimulation:
        raise InputError(
            f"{unit.name} is not for co-simulation. hac can integrate an FMU itself only if it has continuous states "
            "and no events, and `states` is left out. Export it for co-simulation."
        )
    if isinstance(states, str):
        raise InputError(f"states is a list of names, such as [{states!r}]")
    named = [name for state in states or () for name in _entries(unit, state)]
    kind = _Stepped if named else _Sealed
    return kind(unit, start, list(dict.fromkeys([*named, *outputs])), inputs, {}, {}, tuple(named))


def _entries(unit: Unit, name: str) -> list[str]:
    found = [key for key in unit.variables if name in (key, key.rpartition("[")[0], identifier(key))]
    if not found or unit.variables[found[0]].causality in ("input", "parameter"):
        raise unknown(f"state of {unit.name}:", name, [*unit.names("output"), *unit.names("local")])
    return found


@dataclass(frozen=True, eq=False)
class _Runner:
    unit: Unit
    start: dict[str, float]
    states: list[str]
    inputs: list[str]
    defaults: dict[str, float]
    """Of the parameters."""
    first: dict[str, float]
    """The states at the start, under those."""
    named: tuple[str, ...] = ()
    resting: dict[str, float] = field(default_factory=dict)
    """The inputs at the start."""
    exchange = False

    def evaluator(self, what: str) -> Callable[[Point], Sequence[Any]]:
        if what == "dynamics":
            return self.dynamics
        return lambda p: [p.x[self.states.index(name)] for name in self.unit.names("output")]

    def dynamics(self, p: Point) -> list[float]:
        raise NotImplementedError

    def changed(self, values: Mapping[str, float]) -> dict[str, float]:
        """Of these parameters and inputs, those that the FMU does not start with."""
        return {name: x for name, x in values.items() if x != self.defaults.get(name, self.resting.get(name))}

    def started(self, values: Mapping[str, float]) -> dict[str, float]:
        """The first states that the FMU works out from these other start values."""
        if not values:
            return self.first
        with self.unit.lock:
            instance = Instance(self.unit, self.exchange, {**self.start, **values})
            found = dict(zip(self.states, instance.get(self.states), strict=True))
            instance.close()
        return found

    def first_states(self, states: Mapping[str, float], given: Mapping[str, float]) -> dict[str, float]:
        """A filter starts from the states that it is told, so a parameter or an input may not move them unseen."""
        found = self.started(self.changed(given))
        for name in self.named or self.states:
            if found[name] != states[name] == self.first[name]:
                raise InputError(
                    f"with these parameters and inputs {self.unit.name} starts {name} at {found[name]:g}, not "
                    f"{states[name]:g}. Set plant.initial.{identifier(name)} too, or give them in "
                    "hac.adapt(..., initial=, inputs=)."
                )
        return {name: x for name, x in found.items() if self.named and name not in self.named}

    def using(self, p: Point, work: Callable[[Instance], list[float]]) -> list[float]:
        """Work with an instance that has these parameters and inputs. Where the FMU fails, the result is NaN."""
        variables = self.unit.variables
        given = p.parameters | dict(zip(self.inputs, p.u, strict=True))
        fixed = self.changed({k: x for k, x in p.parameters.items() if variables[k].variability == "fixed"})
        tuned = {k: x for k, x in given.items() if variables[k].variability in ("tunable", "discrete")}
        key = self, *fixed.items()
        if not math.isfinite(sum(p.x) + sum(given.values())):
            raise ArithmeticError
        with self.unit.lock:
            try:
                instance = self.unit.take(key) or Instance(self.unit, self.exchange, self.start | fixed)
                with instance.closed_on_error():
                    instance.tune(tuned)
                    instance.set({k: x for k, x in given.items() if variables[k].variability == "continuous"})
                    results = work(instance)
            except FmuError as error:
                raise ArithmeticError(str(error)) from None
            self.unit.leave(key, instance)
        return results


class _Exchanged(_Runner):
    exchange = True

    def evaluator(self, what: str) -> Callable[[Point], Sequence[Any]]:
        def work(p: Point, instance: Instance) -> list[float]:
            instance.place(p.time, p.x)
            return instance.rates(len(p.x)) if what == "dynamics" else instance.get(self.unit.names("output"))

        return lambda p: self.using(p, functools.partial(work, p))


@dataclass(frozen=True, eq=False)
class _Stepped(_Runner):
    anew: bool = False
    """Whether the states are set by initialising again, which is slow, and the only way that FMI promises."""

    def dynamics(self, p: Point) -> list[float]:
        def work(instance: Instance) -> list[float]:
            own = dict(zip(self.named, p.x, strict=False))
            if self.anew:
                given = self.changed(p.parameters) | dict(zip(self.inputs, p.u, strict=True))
                instance.restart(self.start | given | own, p.time)
            else:
                instance.set(own)
            instance.step(p.time, p.dt)
            return instance.get(self.states)

        return self.using(p, work)


def _free_run(runner: _Stepped) -> list[tuple[Point, list[float]]]:
    """Steps under random inputs, each with its outcome. After the early ones, the FMU may give up."""
    unit, rng = runner.unit, np.random.default_rng(0)
    steps: list[tuple[Point, list[float]]] = []
    dt = float(getattr(unit.description.defaultExperiment, "stepSize", None) or 0.01)
    resting, limits = np.array([*runner.resting.values()]), [unit.variables[k].limits for k in runner.inputs]
    moves = np.where(resting, abs(resting), 1.0) * rng.uniform(-0.2, 0.5, (_TRIAL_STEPS, len(resting)))
    x = list(runner.first.values())
    with contextlib.closing(Instance(unit, False, runner.start)) as free:
        for k, u in enumerate(np.clip(resting + moves, *np.reshape(limits, (-1, 2)).T).tolist()):
            try:
                free.set(dict(zip(runner.inputs, u, strict=True)))
                free.step(k * dt, dt)
            except FmuError:
                if k < _EARLY:
                    raise
                break
            before, x = x, free.get(runner.states)
            if k >= _EARLY and not math.isfinite(sum(x)):
                break
            steps.append((Point(before, u, runner.defaults, k * dt, dt), x))
    return steps


def _tried(runner: _Stepped) -> _Stepped:
    """The way of setting the named states that repeats a free run's steps, when they are taken out of order.

    A solver may repeat a step only roughly, but as well late in the run as early. A slow state that was left out,
    such as wear, shows as a small error that has grown.
    """
    unit, whole = runner.unit, _free_run(runner)
    steps = (whole[:_EARLY] + whole[-_LATE:])[::-1]
    wanted = np.array([after for _, after in steps])
    slack = 1e-4 * abs(wanted - [p.x for p, _ in steps]).max(axis=0) + 1e-12 * abs(wanted)
    late, early = (abs(part).max(axis=0) + 1e-300 for part in np.split(wanted, [_LATE]))
    for way in (runner, replace(runner, anew=True)):
        try:
            errors = abs(np.array([way.dynamics(p) for p, _ in steps]) - wanted)
        except ArithmeticError as error:
            cause = str(error)
            continue
        usual = errors[_LATE:].max(axis=0) * np.maximum(late / np.maximum(early, 1e-3 * late), 1.0)
        grown = np.median(errors[:_LATE], axis=0) > 5 * usual + 1e-13 * late
        wrong = grown | ~(errors <= slack).all(axis=0)
        if not wrong.any():
            return way
        cause = f"{runner.states[int(wrong.argmax())]} then differs from a free run"
    raise InputError(
        f"{', '.join(runner.named)} cannot be set, or do not hold the whole state of {unit.name}: {cause}. "
        "Name all its states, or leave `states` out and give the estimator a model of its own."
    )


@dataclass(frozen=True, eq=False)
class _Sealed(_Runner):
    beginnings: dict[float, dict[str, float]] = field(default_factory=lambda: {0.0: {}})
    """By first history, which is not positive: the other inputs that a life is initialised with."""

    def first_states(self, states: Mapping[str, float], given: Mapping[str, float]) -> dict[str, float]:
        chosen = {name: states[name] for name in self.states if states[name] != self.first[name]}
        if fixed := [name for name in chosen if not self.unit.variables[name].settable]:
            raise InputError(
                f"{self.unit.name} works out the first value of {fixed[0]} itself, so it cannot be set"
            )
        inputs = {name: given[name] for name in self.inputs}
        history = -_digest(list(inputs.values())) if self.changed(inputs) else 0.0
        self.beginnings[history] = self.changed(inputs)
        return self.started(self.changed(given) | chosen) | {HISTORY: history}

    def dynamics(self, p: Point) -> list[float]:
        unit, (*outputs, history) = self.unit, p.x
        if not math.isfinite(sum(p.u) + sum(p.parameters.values())):
            raise ArithmeticError
        with unit.lock:
            instance = unit.take((self.digest, history)) if history > 0 else self._new(p)
            if instance is None:
                raise InputError(
                    _SEALED.format(unit.name) + " Or more than 64 of its lives are under way at once."
                )
            for name, wanted, real in zip(self.states, outputs, instance.get(self.states), strict=True):
                if wanted != real:
                    raise InputError(
                        f"{name} is an output of {unit.name}: no event, limit or formula can change it"
                    )
            changed = {k: x for k, x in p.parameters.items() if x != instance.given.get(k, self.defaults[k])}
            if fixed := [name for name in changed if unit.variables[name].variability == "fixed"]:
                raise InputError(
                    f"{fixed[0]} cannot change during a life, since {unit.name} does not declare it tunable"
                )
            with instance.closed_on_error():
                instance.set(changed | dict(zip(self.inputs, p.u, strict=True)))
                instance.step(p.time, p.dt)
            history = _digest([*p.x, *p.u, *p.parameters.values(), p.time, p.dt])
            results = [*instance.get(self.states), history]
            unit.leave((self.digest, history), instance)
        return results

    @property
    def digest(self) -> tuple[tuple[str, float], ...]:
        return tuple(self.start.items())

    def _new(self, p: Point) -> Instance:
        outputs = zip(self.states, p.x, strict=False)
        chosen = {
            name: x for name, x in outputs if x != self.first[name] and self.unit.variables[name].settable
        }
        given = self.changed(p.parameters) | self.beginnings.get(p.x[-1], {})
        return Instance(self.unit, False, self.start | given | chosen, p.time)


def _digest(values: Sequence[float]) -> float:
    """A number above 0 and up to 1."""
    return (1 + int.from_bytes(hashlib.sha256(struct.pack(f"<{len(values)}d", *values)).digest()[:6])) / 2**48
