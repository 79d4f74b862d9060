"""What every estimator has: its settings (`Estimator`), and the filter that they start (`Filter`)."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import Field

from hac.aliases import Floats
from hac.errors import InputError, about, unknown
from hac.estimators.stages import Switchable
from hac.model.catalogue import ModelSource, system_of
from hac.model.distributions import Distribution, Normal, Uncertain, as_law
from hac.model.system import System
from hac.model.units import to_time
from hac.native.kernel import kernel
from hac.settings import (
    Factor,
    NoiseLaw,
    NonNegative,
    Part,
    Positive,
    Probability,
    Span,
    Value,
    Variance,
    Whole,
)

ALARM, BROKEN = 1, 2
"""Flags that an update may return: a fault was detected; the estimate is no longer a number."""

Method = Literal["euler", "rk4", "implicit"]
Data = TypeVar("Data")
"""The named tuple in which one kind of filter keeps all that changes."""
Update = Callable[[Data, Floats, Floats, float, float, Floats, Floats], int]
Summarise = Callable[[Data, Floats], None]
Revise = Callable[[Data, Floats, Floats], None]
_UNSTATED_SPREAD = 0.3


class Filter(ABC):
    """A running estimator. All that changes lives in the arrays of `data`, a named tuple.

    `update(data, u, y, time, elapsed, gate, innovation) -> flags` is a kernel. It moves the estimate on by
    `elapsed`, which may be 0, to `time` under the inputs u, and corrects it with the readings y. NaN marks
    a missing reading. It stores each innovation, in standard deviations, or NaN for a missing one, and
    ignores a reading whose innovation is beyond its gate.

    `summarise(data, out)` is a kernel too. It stores the means, the variances, and then the `extras`.

    A filter that can be exported has `widen` and `reset` as one more kernel, `revise(data, variance, means)`.
    Each state for which `means` has a number is first set to it and made certain. Then the variance is added.
    """

    system: System
    data: Any
    update: Any
    summarise: Any
    revise: Any = None
    extras: tuple[str, ...] = ()
    """Names of further quantities to record in the trajectory."""

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names of the entries of u."""
        return self.system.equations.inputs

    @property
    def sensors(self) -> tuple[str, ...]:
        """The names of the entries of y."""
        return tuple(self.system.equations.sensors)

    @property
    def ready(self) -> bool:
        """Whether there is an estimate to predict from."""
        return True

    @property
    def evaluations(self) -> float:
        """About how many evaluations of the model one step costs. It sets how many lives a policy is tried on."""
        return 1 + len(self.system.equations.states)

    @abstractmethod
    def moments(self) -> tuple[Floats, Floats]:
        """The mean and the covariance of the state."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Floats:
        """States drawn from the estimate, one to a column."""

    @abstractmethod
    def widen(self, variance: Floats) -> None:
        """Add this much independent variance to each state."""

    @abstractmethod
    def reset(self, state: int, law: Distribution) -> None:
        """Forget what is known of one state, and believe `law`."""

    def restore(self, state: int, share: float) -> None:
        """Take in work that has moved a state by this share of the way to a new draw from its prior.

        As it stands here, that forgets how the state goes with the others.
        """
        new = as_law(self.system.values[self.system.equations.states[state]])
        if share < 1:
            (mean, covariance), keep = self.moments(), 1 - share
            spread = math.hypot(keep * math.sqrt(max(covariance[state, state], 0.0)), share * new.std)
            new = Normal(keep * mean[state] + share * new.mean, spread)
        self.reset(state, new)

    def set_parameter(self, name: str, value: float) -> None:
        """Change a parameter that is not learnt. This takes `data.constants` for the model's constants."""
        self.system = replace(self.system, values=self.system.values | {name: value})
        self.data.constants[:] = self.system.constants()

    def independent_samples(self) -> float:
        """How many independent draws the estimate is worth. No number of samples from it is worth more."""
        return math.inf

    def gaussian(self) -> "Filter | None":
        """The Kalman filter that gets this filter's own inputs, if there is one to audit."""
        return None

    def alarmed(self) -> None:  # noqa: B027
        """Called after an update has raised ALARM, for work that is better done outside a kernel."""

    def warnings(self) -> list[str]:
        """What a user should know about how the filter has fared."""
        return []

    def findings(self) -> dict[str, Any]:
        """Plain values for the run's summary, such as a diagnosis."""
        return {}


class Estimator(Part):
    """Settings that all estimators share.

    Attributes
    ----------
    model, parameters, noise, process_noise, method, dt
        The estimator's own model and step. Each defaults to what the scenario states about the plant.
    learn
        Parameters to estimate along with the states. Those given as distributions are always learnt.
    initial, bounds
        The first estimate, as distributions, or as numbers with the half-widths of their Chebyshev bounds.
    confidence
        The least probability that all states lie within their bounds, whatever the law of the error.
    process_variance
        Variance added per unit of time to allow for errors of the model. The predictor does not use it.
    variance_control
        Tunes the process variance of wear rates as the filter runs: true, or a table of its settings.
    every
        The time between readings; by default every sample.
    outliers
        A reading this many standard deviations from its prediction is ignored, unless that persists.
    frozen
        A noisy sensor that repeats its value this many times is ignored until it moves. Five repeats are
        enough if under one reading in 1,000 was a repeat before. 0 turns this off.
    """

    kinds: ClassVar[Mapping[str, str]] = {
        "ekf": "hac.estimators.ekf:EKF",
        "bond-graph": "hac.diagnosis.integrated:BondGraphMonitor",
        "pf": "hac.estimators.pf:PF",
        "kf": "hac.estimators.kf:KF",
        "ukf": "hac.estimators.ukf:UKF",
        "daum": "hac.estimators.daum:Daum",
        "imm": "hac.estimators.imm:IMM",
        "swarms": "hac.estimators.detectors:Swarms",
        "z-test": "hac.estimators.detectors:ZTest",
        "none": "hac.estimators.base:NoEstimator",
    }
    draws_noise: ClassVar[bool] = False
    """Whether its filter draws the process noise, and so can follow shocks one by one."""

    model: ModelSource = None
    parameters: dict[str, Value] = Field(default_factory=dict)
    noise: dict[str, NoiseLaw] = Field(default_factory=dict)
    process_noise: Factor | None = None
    method: Method | None = None
    dt: Span | None = None
    learn: tuple[str, ...] = ()
    initial: dict[str, Value] = Field(default_factory=dict)
    bounds: dict[str, NonNegative] = Field(default_factory=dict)
    confidence: Probability = 0.95
    process_variance: dict[str, Variance] = Field(default_factory=dict)
    variance_control: Switchable = None
    every: Span | None = None
    outliers: Positive = 10.0
    frozen: Whole = Field(100, ge=0)

    @abstractmethod
    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        """The filter for a model whose initial values are the prior."""

    def prior_system(self, plant: System, stated: Mapping[str, Uncertain]) -> System:
        """The estimator's model, with the prior as its initial values.

        `plant` and `stated` are what the scenario says of the plant, with distributions still undrawn.
        """
        system = plant if self.model is None else self._own_model(plant, stated)
        if sealed := getattr(system.model, "why_sealed", ""):
            raise InputError(sealed)
        eq = system.equations
        with about("parameters"):
            system = system.with_values(self.parameters, eq.parameters, "parameter")
        with about("noise"):
            system = system.with_noises(self.noise)
        for name in self.learn:
            if name not in (*eq.parameters, *eq.states):
                raise unknown("parameter to learn:", name, eq.parameters)
        uncertain = [name for name in eq.parameters if isinstance(system.values[name], Distribution)]
        system = system.for_estimation(name for name in eq.parameters if name in (*self.learn, *uncertain))
        states = system.equations.states
        for key in ("initial", "bounds", "process_variance"):
            for name in getattr(self, key):
                if name not in states:
                    raise unknown(f"state or learnt parameter in {key}:", name, system.equations.shown)
        factor = chebyshev_factor(len(system.equations.shown), self.confidence)
        priors = {name: self._prior(system, name, name in eq.parameters, factor) for name in states}
        return replace(
            system.with_values(priors, states, "state"),
            process_variance=system.process_variance | self.process_variance,
            noise_scale=system.noise_scale if self.process_noise is None else self.process_noise,
            method=self.method or system.method,
            dt=system.dt if self.dt is None else to_time(self.dt, system.time_unit),
        )

    def _own_model(self, plant: System, stated: Mapping[str, Uncertain]) -> System:
        system = system_of(self.model)
        if system.time_unit != plant.time_unit:
            raise InputError(
                f"its model counts time in {system.time_unit!r} and the plant in {plant.time_unit!r}"
            )
        system = system.with_noises(
            {name: law for name, law in plant.noises.items() if name in stated and name in system.noises}
        )
        shared = {name: value for name, value in stated.items() if name in system.values}
        return replace(system, values=system.values | shared, dt=plant.dt, noise_scale=plant.noise_scale)

    def _prior(self, system: System, name: str, learnt: bool, factor: float) -> Distribution:
        value, given = system.values[name], self.initial.get(name, self.parameters.get(name))
        if isinstance(value, Distribution):
            prior = value
        elif name in system.priors:
            prior = system.priors[name]
        elif learnt:
            # The plant's own value is what is to be learnt, so start from the model's declared one.
            centre = as_law(system.declared[name] if given is None else given).mean
            prior = Normal(centre, _UNSTATED_SPREAD * abs(centre))
        else:
            prior = as_law(value)
        if given is not None:
            prior = given if isinstance(given, Distribution) else Normal(given, prior.std)
        if name in self.bounds and not isinstance(given, Distribution):
            prior = Normal(prior.mean, self.bounds[name] / factor)
        if learnt and prior.std == 0 and not self.process_variance.get(name, system.process_variance[name]):
            raise InputError(f"{name!r} cannot be learnt from a prior with no spread: give it bounds")
        return prior


class NoEstimator(Estimator):
    """No filter, and so no supervisor, predictor or planner."""

    def start_filter(self, system: System, rng: np.random.Generator) -> Filter:
        raise InputError('this needs an estimator, but estimator.kind is "none"')


def chebyshev_factor(states: int, confidence: float) -> float:
    """The c for which the bounds x̂ ± c σ all hold with at least this probability: 1 - n / c²."""
    return math.sqrt(states / (1 - confidence))


@kernel
def substeps(time: float, elapsed: float, dt: float, discrete: bool) -> tuple[int, float]:
    """The number and the length of the steps, none above dt, that cover `elapsed` and end at `time`."""
    if elapsed == dt:
        return 1, dt
    if discrete:
        return int(np.floor(time / dt + 0.5) - np.floor((time - elapsed) / dt + 0.5)), dt
    count = max(math.ceil(elapsed / dt - 1e-6), int(elapsed > 0))
    return count, elapsed / max(count, 1)


@kernel
def step_start(time: float, steps_before: int, h: float, dt: float) -> float:
    """When a step began. On a sample it is the plant's very number, so a switch in time falls alike for both."""
    start = time - steps_before * h
    sample = np.floor(start / dt + 0.5) * dt
    return float(sample if abs(sample - start) < 1e-6 * dt else start)
