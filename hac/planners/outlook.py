"""The futures that lie open at one planning time, on which plans are tried."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats, Ints
from hac.errors import InputError
from hac.estimators.base import Filter
from hac.missions.schedule import Schedule
from hac.model.equations import Equations, names_in
from hac.planners.base import Plan, Planner
from hac.planners.evidence import CONFIDENCE, SMALL_RISK, SMALL_RISK_CONFIDENCE, Basis, Weighted, whitened
from hac.prognosis.belief import Belief
from hac.prognosis.choice import smooth_method
from hac.prognosis.forecast import Forecast
from hac.prognosis.method import Cloud, Method, Trip, Unaffordable
from hac.prognosis.prediction import Prediction
from hac.prognosis.predictor import MOST_SAMPLES, Predictor
from hac.prognosis.rare.splitting import split
from hac.prognosis.rare.tails import Tailed

_GUARD = 2e-4  # how far past the target a planner aims, as a share of the target and of the time left
_OVERSHOOT = 0.25  # how far past the target a planner looks, as a share of the time left
_REMEMBERED = 32  # predictions, since searches come back to the same plans
_MOST_STEPS = 2000
_MOST_QUIET_WORK = 1e6  # plain steps for one sample
_SMALL_RISK_MARGIN = 4000  # plain samples, whose margin at an ordinary risk is that at any small one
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
    basis: Basis | None = None
    """None for the samples to which the binomial test applies."""
    sudden: bool = False
    """Whether they are split samples that may miss a sudden failure."""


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
    counting: Callable[[tuple[str, ...], Plan, Schedule, float], Method]
    """Gives a method that carries some totals, for a plan with its reference up to a time."""
    focus: Plan | None = None
    """If given, plans are tried on split samples that are grown for this plan."""
    attempt: int = 0
    """Tells the split samples of one planning time apart."""
    tailed: Tailed | None = None
    """What to draw states from, in place of a cloud that lacks the tails."""
    _trees: dict[object, Draw] = field(default_factory=dict, init=False, repr=False)
    _draws: dict[tuple[object, int], Draw] = field(default_factory=dict, init=False, repr=False)
    _recent: dict[tuple[Any, ...], Prediction] = field(default_factory=dict, init=False, repr=False)

    def under(self, planner: Planner) -> "Outlook":
        """The same futures, with the limits of another planner."""
        other = replace(self, planner=planner)
        other._draws.update(self._draws)  # noqa: SLF001
        other._trees.update(self._trees)  # noqa: SLF001
        return other

    @functools.cached_property
    def unsplit(self) -> "Outlook":
        return self if self.focus is None else replace(self, focus=None)

    @functools.cached_property
    def worth(self) -> float:
        """How many independent samples the estimate is worth."""
        return float(self.estimate.independent_samples())

    @property
    def small(self) -> bool:
        return self.planner.risk < SMALL_RISK

    @property
    def deadline(self) -> float:
        """The predicted life that stands for the target, given the method's discrepancy."""
        return self.target + self.allowance

    @property
    def time(self) -> float:
        return self.origin.time

    @property
    def guard(self) -> float:
        """With a sharp estimate, the predictor's rounding would decide on which side a life ends.

        A small risk can halve within one step, so it is spared that step where the predictor takes the simulator's.
        """
        spared = self.small and self.grain == self.dt
        return _GUARD * (2 * self.target - self.time - self.origin.serviced) + (0.0 if spared else self.dt)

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
    def ranges(self) -> Floats:
        """The least and the greatest demand in any future (rows), for each channel."""
        mission = self.draw(0, self.predictor.samples).mission
        demand = (
            np.vstack([mission.values, mission.ends(self.horizon)])
            if mission.slopes.any()
            else mission.values
        )
        return np.array([demand.min(axis=(0, 1)), demand.max(axis=(0, 1))])

    @property
    def reach(self) -> tuple[float, float]:
        """The lowest and the highest offset that the limits leave room for."""
        low, high = (limit - self.ranges for limit in self.planner.limits_for_demand(self.ranges))
        return float(low.min(initial=0.0)), float(high.max(initial=0.0))

    def draw(self, name: object, count: int) -> Draw:
        if (name, count) not in self._draws:
            if not 1 <= count <= MOST_SAMPLES:
                raise InputError(f"a prediction takes from 1 to {MOST_SAMPLES:,} samples, not {count:,}")
            if len(self._draws) >= 4:
                self._draws.popitem()
            draw = self.drawn(name, count, self._steps(count))
            if self.small or self.worth < math.inf:
                basis = self._basis(np.full(count, 1 / count), np.arange(count), draw.states, draw.states)
                draw = replace(draw, basis=basis)
            self._draws[name, count] = draw
        return self._draws[name, count]

    def drawn(self, name: object, count: int, steps: int) -> Draw:
        """Plain samples, whose noise is drawn in so many steps."""
        rng = self.stream(name)
        states = self._source.sample(count, rng)
        cloud, mission = self.origin.filled(states, rng), self.futures(self.horizon, count, rng)
        return Draw(states, Forecast(self.method, cloud, steps, mission.times), mission)

    def planning_draw(self, name: object, count: int) -> Draw:
        """The samples that plans are tried on: split ones if there is a `focus`."""
        if self.focus is None:
            return self.draw(name, count)
        if name not in self._trees:
            plain = self.drawn(("unsplit", self.attempt, name), count, self._steps(count))
            tree = split(
                plain.forecast,
                plain.mission,
                functools.partial(self.apply, self.focus),
                self._source.sample,
                self.aim,
                self.planner.risk,
                self.stream(("split", self.attempt, name)),
            )
            states = tree.forecast.cloud.rows(self.origin.system.equations.states)
            basis = self._basis(tree.weights, tree.families, states, plain.states)
            self._trees[name] = Draw(states, tree.forecast, tree.mission, basis, tree.sudden)
        return self._trees[name]

    @functools.cached_property
    def _source(self) -> Belief:
        if self.tailed is None:
            return self.estimate
        return Belief(cast(Filter, self.tailed), {**self.origin.known, "time": self.time}, prior_holds=False)

    def _steps(self, count: int) -> int:
        return noise_steps(
            self.origin, self.predictor, min(count, _SMALL_RISK_MARGIN) if self.small else count, self.aim
        )

    def _basis(self, weights: Floats, families: Ints, states: Floats, typical: Floats) -> Basis:
        basis = Basis(weights, families, SMALL_RISK_CONFIDENCE if self.small else CONFIDENCE)
        if self.worth == math.inf:
            return basis
        if self.tailed:
            states, typical = self.tailed.scores(states), self.tailed.scores(typical)
        return replace(
            basis, worth=self.worth, starts=whitened(states, typical), smooth=self.tailed is not None
        )

    def apply(self, plan: Plan, mission: Schedule, end: float) -> Schedule:
        return self.planner.reference_under(plan, mission, self.time, end, self.reference)

    def planned(self, plan: Plan) -> Schedule:
        """The reference under a plan, for a few futures of the mission."""
        return self.apply(
            plan, self.draw(0, self.predictor.samples).mission.futures(np.arange(8)), self.horizon
        )

    def predict(
        self, plan: Plan, name: object, count: int, at: Any = (), end: float | None = None
    ) -> Prediction:
        draw, end = self.planning_draw(name, count), end or self.horizon
        key = (plan.times.tobytes(), plan.offsets.tobytes(), name, count, end, *np.ravel(at))
        key += tuple((decision, values.tobytes()) for decision, values in plan.decisions.items())
        if key not in self._recent:
            if len(self._recent) >= _REMEMBERED or len(np.ravel(at)):
                self._recent.clear()
            reference = self.apply(plan, draw.mission, end)
            prediction = draw.forecast.run(reference, end, self.aim - self.time, at)
            self._recent[key] = Weighted.of(prediction, draw.basis) if draw.basis else prediction
        return self._recent[key]

    def counted(
        self, plan: Plan, name: object, count: int, at: ArrayLike, totals: tuple[str, ...]
    ) -> Prediction:
        """The prediction on plain samples, with these totals up to the target."""
        draw, method = self.draw(name, count), self.counting(totals, plan, self.planned(plan), self.horizon)
        cloud = replace(draw.forecast.cloud, counted=totals)
        forecast = replace(draw.forecast, method=method, cloud=cloud, demand=draw.mission, until=self.target)
        reference = self.apply(plan, draw.mission, self.horizon)
        prediction = forecast.run(reference, self.horizon, self.aim - self.time, np.asarray(at, float))
        return Weighted.of(prediction, draw.basis) if draw.basis else prediction

    def risk(self, plan: Plan, name: object, count: int) -> float:
        """The share of the samples that fail before the target, allowing for the method's discrepancy."""
        # Split samples have mostly been run to the horizon already, and are the same up to any time.
        end = self.deadline if self.focus is None else None
        return self.predict(plan, name, count, end=end).probability_before(self.deadline)

    def cost(self, plan: Plan) -> float:
        mission = self.draw(0, self.predictor.samples).mission
        mission = replace(mission, values=mission.values[:_COSTED], slopes=mission.slopes[:_COSTED])
        reference = self.apply(plan, mission, self.target)
        demand = mission.on(reference.times)
        follows = demand.values.shape[2]
        a = reference.values[..., :follows] - demand.values
        b = reference.ends(self.target)[..., :follows] - demand.ends(self.target)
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
