"""A fitted law as a plant, so that it can be simulated, filtered and put under a planner.

    wear         state and sensor: the fitted signal
    deviation    state: this unit's r is rate × exp(deviation), or rate × (1 + deviation) in a Wiener law
    age          state of the power and logarithmic laws: the time at the reference load that wears as much
    load         input, if the law has one
    temperature  input, or a parameter if there is a load too
    rate, threshold, process_noise, sensor_noise, load_effect, activation_energy        parameters

The uncertainty of the fit goes with it. That of the typical life widens `deviation`, `load_effect` is drawn
once a life, and the drift and the uncertainty of the shape make `deviation` wander as the unit wears.
"""

import functools
import math
from typing import Any

import numpy as np
import sympy

from hac.errors import InputError
from hac.fitting import kernels
from hac.fitting.laws import (
    GROWTH,
    INITIAL,
    INITIAL_STD,
    NOISE_EFFECT,
    PARAMETERS,
    PROCESS,
    RATE,
    SENSOR,
    SHAPE,
    SPREAD,
    Form,
)
from hac.fitting.temperatures import PER_VOLT, SCALES, coldness, kelvin
from hac.model.declare import Declaration, Input, Model, Noise, Parameter, State
from hac.model.distributions import Gamma, Normal

_TINY = 1e-30  # keeps the derivatives of roots and powers finite at zero


def model_of(form: Form, p: np.ndarray, draws: np.ndarray, drift: float, time_unit: str) -> type[Model]:
    """The `Model` of a law with the parameters `p` and their posterior draws."""
    whole = kernels.damage(form.switches, p, form.threshold)
    if not 0 < whole < math.inf:
        raise InputError("a typical unit of this law never reaches the threshold, so it cannot be a plant")
    centre, spread, shape_error = _uncertainty(form, p, draws)
    noises = np.sqrt(np.mean(draws**2, axis=0))
    # The mean of a random walk over a span has a third of the variance of its end.
    wander = math.sqrt(3 * (drift**2 + shape_error**2) / whole)
    start = Normal(p[INITIAL], math.hypot(noises[INITIAL_STD], draws[:, INITIAL].std()))
    members: dict[str, Any] = {
        "time_unit": time_unit,
        "wear": State(start, **_domain(form, p)),
        "deviation": State(Normal(centre, spread)),
        "rate": Parameter(p[RATE], low=0),
        "threshold": Parameter(
            Normal(form.threshold, form.threshold_std) if form.threshold_std else form.threshold
        ),
        "process_noise": Parameter(_process_noise(form, p, draws), low=0),
        "sensor_noise": Parameter(noises[SENSOR], low=0),
        "shock": Noise(std=1.0),
        "change": Noise(std=1.0),
        "error": Noise(std=1.0),
        "sensors": functools.partialmethod(_sensors, form, float(p[INITIAL]), float(noises[GROWTH])),
        "failures": functools.partialmethod(_failures, form),
        **stress_members(form, draws),
    }
    if form.law in ("power", "logarithmic"):
        members["age"] = State(0.0, unit=time_unit, low=0)
    if form.law == "gamma":
        shape = (p[RATE] / p[PROCESS]) ** 2
        members["shock"] = Noise(Gamma(shape, 1 / math.sqrt(shape)))
        members["rates"] = functools.partialmethod(
            _gamma_rates, form, math.sqrt(shape), wander, float(p[NOISE_EFFECT])
        )
    else:
        fixed = (float(p[INITIAL]), float(p[SHAPE]), wander, float(p[NOISE_EFFECT]))
        members["step"] = functools.partialmethod(_step, form, *fixed)
    return type("FittedLaw", (Model,), members)


def _step(
    self: Any, form: Form, initial: float, shape: float, wander: float, noise_effect: float
) -> dict[str, Any]:
    """The exact solution over one step, so that dt only sets how often the wear is read."""
    pace = pace_of(self, form)
    ageing, noise = pace * self.dt, _noise(self, form, pace, noise_effect)
    clock, changes = ageing, {}
    if form.law == "power":
        clock = (self.age + ageing + _TINY) ** shape - (self.age + _TINY) ** shape
    elif form.law == "logarithmic":
        clock = shape * np.log1p(ageing / (shape + self.age))
    if form.law in ("power", "logarithmic"):
        changes["age"] = self.age + ageing
    factor = 1 + self.deviation if form.law == "wiener" else np.exp(self.deviation)
    root = np.sqrt(np.maximum(clock, _TINY))
    rise = form.sign * (self.rate * factor * clock + noise * root * self.shock)
    if form.law == "exponential" and shape:
        rise = (1 + shape * (self.wear - initial)) * np.expm1(shape * rise) / shape
    elif form.law == "paris":
        q = 1 - shape or 1e-6
        relative = q * rise * (self.wear / initial) ** shape / self.wear
        # The Paris law reaches infinity in a finite time, which is far past any threshold.
        rise = self.wear * np.expm1(np.minimum(np.log1p(np.maximum(relative, -1 + 1e-12)) / q, 20.0))
    change = wander * np.sqrt(self.rate) * root * self.change
    changes["deviation"] = self.deviation + change * (factor if form.law == "wiener" else 1)
    return {"wear": self.wear + rise, **changes}


def _gamma_rates(self: Any, form: Form, mean: float, wander: float, noise_effect: float) -> dict[str, Any]:
    """Gamma jumps about the unit's mean rate, scaled to the law's variance at every load and rate."""
    pace = pace_of(self, form)
    jumps = _noise(self, form, pace, noise_effect) * np.sqrt(pace + _TINY) * (self.shock - mean)
    return {
        "wear": form.sign * (self.rate * np.exp(self.deviation) * pace + jumps),
        "deviation": wander * np.sqrt(self.rate * pace + _TINY) * self.change,
    }


def stress_members(form: Form, draws: np.ndarray) -> dict[str, Declaration]:
    """The load and the temperature, with their effects."""
    members: dict[str, Declaration] = {
        PARAMETERS[i]: Parameter(Normal(draws[:, i].mean(), draws[:, i].std())) for i in form.effects
    }
    if form.load_law:
        members["load"] = Input(form.reference_load, low=0 if form.load_law == "power" else None)
    if form.reference_temperature is not None:
        kind = Parameter if form.load_law else Input
        members["temperature"] = kind(form.reference_temperature, unit=SCALES[form.temperature_unit])
    return members


def pace_of(self: Any, form: Form) -> Any:
    """`laws.pace` in the symbols of a model."""

    def heat(value: sympy.Expr, reference: float) -> sympy.Expr:
        scale = form.temperature_unit
        return float(coldness(reference, scale)) - PER_VOLT / np.maximum(kelvin(value, scale), 1.0)

    pace = 1.0
    if form.load_law == "power":
        ratio = np.maximum(self.load / form.reference_load, _TINY)
        pace = np.where(self.load > 0, ratio**self.load_effect, 0.0)  # type: ignore[assignment]
    elif form.load_law == "arrhenius":
        pace = np.exp(self.load_effect * heat(self.load, form.reference_load))
    elif form.load_law:
        pace = np.exp(self.load_effect * (self.load - form.reference_load))
    if form.reference_temperature is not None:
        pace = pace * np.exp(self.activation_energy * heat(self.temperature, form.reference_temperature))
    return pace


def _noise(self: Any, form: Form, pace: sympy.Expr, effect: float) -> sympy.Expr:
    """The deviation of the damage over a step of 1 in the clock."""
    if not effect:
        return self.process_noise
    return self.process_noise * np.clip(pace, form.switches.slowest, form.switches.fastest) ** (effect / 2)


def _failures(self: Any, form: Form) -> dict[str, Any]:
    levels = {"worn": self.threshold} | ({} if form.limit is None else {"limit": form.limit})
    return {name: form.sign * self.wear >= form.sign * level for name, level in levels.items()}


def _sensors(self: Any, form: Form, initial: float, growth: float) -> dict[str, Any]:
    noise = self.sensor_noise * (self.wear if form.sensor == "relative" else 1)
    if growth:
        noise = np.sqrt(noise**2 + (growth * (self.wear - initial)) ** 2)
    return {"wear": self.wear + noise * self.error}


def _domain(form: Form, p: np.ndarray) -> dict[str, Any]:
    """Limits that keep a normal draw of the wear on the near side of the law's asymptote."""
    if form.law == "paris":
        return {"low": min(p[INITIAL], form.threshold) / 20}
    if form.law == "exponential" and form.sign * p[SHAPE] > 0:
        return {"low" if form.sign > 0 else "high": p[INITIAL] - 0.95 / p[SHAPE]}
    return {}


def _uncertainty(form: Form, p: np.ndarray, draws: np.ndarray) -> tuple[float, float, float]:
    """The mean and deviation of a new unit's log rate, and the drift that an unsure shape amounts to.

    Each draw is matched by the rate that gives its life under the estimated shape. The shape's own error
    is that of the rest of a life, when its first third is known.
    """
    switches = form.switches
    whole = kernels.damage(switches, p, form.threshold)
    third = kernels.level(switches, p, whole / 3)

    def clock_at(q: np.ndarray, x: float) -> float:
        return kernels.clock(
            switches, p, kernels.age_at(switches, q, kernels.damage(switches, q, x) / q[RATE])
        )

    with np.errstate(all="ignore"):
        clocks = np.array([(clock_at(q, third), clock_at(q, form.threshold)) for q in draws])
        logs = np.log([whole / p[RATE] / clocks[:, 1], (clocks[:, 1] - clocks[:, 0]) / clocks[:, 0]])
    rates, rests = logs[:, np.isfinite(logs).all(axis=0)]
    if len(rates) < len(draws) / 2:
        raise InputError("the fit is too unsure that units reach the threshold at all to serve as a plant")
    spread = math.sqrt(np.mean(draws[:, SPREAD] ** 2) + rates.var())
    shaped = SHAPE in form.free
    return float(rates.mean()), spread, float(rests.std()) / math.sqrt(2 / 3) if shaped else 0.0


def _process_noise(form: Form, p: np.ndarray, draws: np.ndarray) -> float:
    """The root mean square of the draws' process noise, each taken relative to its own whole damage."""
    wholes = np.array([kernels.damage(form.switches, q, form.threshold) for q in (p, *draws)])
    shares = (draws[:, PROCESS] ** 2 / draws[:, RATE] / wholes[1:])[wholes[1:] > 0]
    return math.sqrt(shares.mean() * p[RATE] * wholes[0])
