"""The futures that lie open at one planning time, on which plans are tried."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.model.equations import Equations, names_in
from hac.planners.base import Plan, Planner
from hac.prognosis.belief import Belief
from hac.prognosis.choice import smooth_method
from hac.prognosis.forecast import Forecast
from hac.prognosis.method import Cloud, Method, Trip, Unaffordable
from hac.prognosis.prediction import Prediction
from hac.prognosis.predictor import MOST_SAMPLES, Predictor

_GUARD = 2e-4  # how far past the target a planner aims, as a share of the target and of the time left
_OVERSHOOT = 0.25  # how far past the target a planner looks, as a share of the time left
_REMEMBERED = 32  # predictions, since searches come back to the same plans
_MOST_STEPS = 2000
_MOST_QUIET_WORK = 1e6  # plain steps for one sample
_COSTED = 256  # the futures of a random mission over which a cost is averaged


def horizon_for(time: float, aim: float, dt: float) -> float:
    """How far a planner looks."""
    return aim + max(_OVERSHOOT * (aim - time), 2 * dt)


@dataclass(frozen=True)
class Draw:
    """Samples of the state, each with its own noise and its own future of the mission."""

    states: Any
    forecast: Forecast
    mission: Schedule


@dataclass(frozen=True)
class Outlook:
    """What is known at one planning time. It has the estimate and the mission's law, and nothing true."""

    planner: Planner
    predictor: Predictor
    estimate: Belief
    origin: Cloud
    """The loop as it is now, with no samples yet."""
    method: Method
    allowance: float
    """By how much the method may have a life end too late."""
    next_time: float
    target: float
    dt: float
    reference: Any
    """Where the reference stands, or None if that is not known."""
    futures: Callable[[float, int, np.random.Generator], Schedule]
    """Draws the mission up to a time, for a number of samples."""
    stream: Callable[[object], np.random.Generator]
    """The generator for a named draw."""
    _draws: dict[tuple[object, int], Draw] = field(default_factory=dict, init=False, repr=False)
    _recent: dict[tuple[Any, ...], Prediction] = field(default_factory=dict, init=False, repr=False)

    def under(self, planner: Planner) -> "Outlook":
        """The same futures, with the limits of another planner."""
        other = replace(self, planner=planner)
        other._draws.update(self._draws)
        return other

    @property
    def time(self) -> float:
        return self.origin.time

    @property
    def guard(self) -> float:
        """With a sharp estimate, the predictor's rounding would decide on which side a life ends."""
        return _GUARD * (2 * self.target - self.time) + self.dt

    @functools.cached_property
    def aim(self) -> float:
        return self.target + self.guard + self.allowance

    @functools.cached_property
    def horizon(self) -> float:
        return horizon_for(self.time, self.aim, self.dt)

    @property
    def grain(self) -> float:
        """The step in which predicted lives come; 0 if they vary smoothly."""
        return self.origin.dt if self.method.name == "full" else 0.0

    @functools.cached_property
    def expected(self) -> Schedule:
        """The mean of the mission's futures."""
        mission = self.draw(0, self.predictor.samples).mission
        if len(mission.values) == 1:
            return mission
        return replace(mission, values=mission.values.mean(0)[None], slopes=mission.slopes.mean(0)[None])

    @functools.cached_property
    def extremes(self) -> Any:
        """The least and the greatest demand in any future."""
        mission = self.draw(0, self.predictor.samples).mission
        demand = (
            np.append(mission.values, mission.ends(self.horizon)) if mission.slopes.any() else mission.values
        )
        return np.array([demand.min(), demand.max()])

    def draw(self, name: object, count: int) -> Draw:
        if (name, count) not in self._draws:
            if not 1 <= count <= MOST_SAMPLES:
                raise InputError(f"a prediction takes from 1 to {MOST_SAMPLES:,} samples, not {count:,}")
            if len(self._draws) >= 4:
                self._draws.popitem()
            rng = self.stream(name)
            states = self.estimate.sample(count, rng)
            cloud, mission = self.origin.filled(states, rng), self.futures(self.horizon, count, rng)
            forecast = Forecast(
                self.method, cloud, noise_steps(self.origin, self.predictor, count, self.aim), mission.times
            )
            self._draws[name, count] = Draw(states, forecast, mission)
        return self._draws[name, count]

    def apply(self, plan: Plan, mission: Schedule, end: float) -> Schedule:
        return self.planner._apply(plan, mission, self.time, end, self.reference)

    def planned(self, plan: Plan) -> Schedule:
        """The reference under a plan, for a few futures of the mission."""
        return self.apply(
            plan, self.draw(0, self.predictor.samples).mission.futures(np.arange(8)), self.horizon
        )

    def predict(
        self, plan: Plan, name: object, count: int, at: Any = (), end: float | None = None
    ) -> Prediction:
        draw, end = self.draw(name, count), end or self.horizon
        key = (plan.times.tobytes(), plan.offsets.tobytes(), name, count, end, *np.ravel(at))
        if key not in self._recent:
            if len(self._recent) >= _REMEMBERED or len(np.ravel(at)):
                self._recent.clear()
            reference = self.apply(plan, draw.mission, end)
            self._recent[key] = draw.forecast.run(reference, end, self.aim - self.time, at)
        return self._recent[key]

    def risk(self, plan: Plan, name: object, count: int) -> float:
        """The share of the samples that fail before the target, allowing for the method's discrepancy."""
        end = self.target + self.allowance
        return self.predict(plan, name, count, end=end).probability_before(end)

    def cost(self, plan: Plan) -> float:
        mission = self.draw(0, self.predictor.samples).mission
        mission = replace(mission, values=mission.values[:_COSTED], slopes=mission.slopes[:_COSTED])
        reference = self.apply(plan, mission, self.target)
        demand = mission.on(reference.times)
        a, b = reference.values - demand.values, reference.ends(self.target) - demand.ends(self.target)
        squares = (a * a + a * b + b * b).sum(axis=2).mean(axis=0) / 3
        return float(squares @ (reference.weights * reference.lengths(self.target)))

    def quiet_lives(self, states: Any, references: Schedule, end: float) -> Any:
        """The end of life of each state (rows) under each future of `references` (columns), without noise.

        Noise and whole samples would make life jump as the reference changes. These lives are smooth.
        """
        futures = len(references.values)
        cloud = self.origin.filled(np.repeat(states, futures, axis=1), self.stream("quiet"))
        cloud, trip = cloud.without(cloud.system.noises), Trip(references, end, end - self.time)
        try:
            lives = smooth_method(self.method).run(cloud, replace(trip, most=_MOST_QUIET_WORK))
        except Unaffordable:
            lives = self.method.run(cloud, trip)
        return lives.end.reshape(-1, futures)


def noise_steps(origin: Cloud, predictor: Predictor, count: int, aim: float) -> int:
    """In how many pieces to draw the noise, so that missed first passages cannot outweigh the margin.

    Noise that acts on a failure directly can cross it and return within a piece. Missing that moves the
    threshold by 0.58 / √pieces standard deviations of the whole wear (Siegmund's correction), and the
    margin for sampling error is at least 2 / √samples of them.
    """
    system = origin.system
    if not any(system.noises[name].std for name in _direct_noises(system.equations)):
        return predictor.steps
    return max(predictor.steps, min(count // 10, int((aim - origin.time) / origin.dt), _MOST_STEPS))


@functools.lru_cache(maxsize=64)
def _direct_noises(equations: Equations) -> set[str]:
    """The noises in the rate of a state that a failure depends on."""
    watched = names_in(equations.failures.values())
    return names_in(e for name, e in equations.dynamics.items() if name in watched) & set(equations.noises)
