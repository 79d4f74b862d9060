"""Looking ahead from one moment: a prediction or a plan, each by a method that an audit has passed."""

import functools
import warnings
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats
from hac.errors import from_users_code
from hac.missions.base import Mission
from hac.missions.schedule import Schedule
from hac.model.units import format_time
from hac.native.random import stream
from hac.planners.base import NoPlanner, Plan, Planner
from hac.planners.budget import make_plan
from hac.planners.evidence import SMALL_RISK
from hac.planners.outlook import Outlook, horizon_for, noise_steps
from hac.planners.vetting import as_applied
from hac.prognosis.belief import Belief
from hac.prognosis.choice import Demand
from hac.prognosis.forecast import Forecast
from hac.prognosis.forecaster import Forecaster, worst
from hac.prognosis.method import Cloud, Detour, Method, Trip
from hac.prognosis.prediction import Prediction
from hac.scenarios.setup import Setup

_FEWEST_AUDITED, _MOST_AUDITED = 256, 4096  # samples
_PREDICTIONS_TRIFLE, _PLANS_TRIFLE = 5e8, 5e7  # plain steps; plans are made in each life of a study too
_TRIES_A_PLAN = 8  # predictions that a search typically takes


@dataclass(frozen=True)
class Foresight:
    """What an advisor knows at one moment. The audits that it calls for are kept by the `forecaster`."""

    setup: Setup
    seed: int
    forecaster: Forecaster
    origin: Cloud
    """The loop as it is now, with no samples yet."""
    belief: Belief
    mission: Mission
    demand: Floats | None
    """What the mission asks for now, if that is known."""
    planner: Planner
    standing: Floats | None
    """Where the reference stands, if its rate is limited."""
    overhauls: Detour | None = None
    """Scheduled work, through which the lives under a plan are run."""

    def predict(self, plan: Plan, end: float, at: ArrayLike = (), totals: tuple[str, ...] = ()) -> Prediction:
        """The life that a plan would give, as far as `end`."""
        if totals:
            view = self._counting(totals)
            prediction = view.predict(plan, end, at)
            self.forecaster.worst = worst([self.forecaster.worst, view.forecaster.worst])
            return prediction
        setup, predictor, rng = self.setup, self.setup.scenario.predictor, self._stream("predictor")
        mission = self.futures(end, predictor.samples, rng)
        reference = self._reference(plan, mission, end)
        if not self.forecaster.covers(self.origin, reference, end):
            left = (setup.duration - self.origin.time) / setup.predict_every
            uses = max(left / (2 if isinstance(self.planner, NoPlanner) else 1), 1.0)
            self.audit(plan, end, predictor.steps, uses, _PREDICTIONS_TRIFLE, 0.05)

        def forecast(states: Floats) -> Forecast:
            method = self.forecaster.method(self.origin)
            return Forecast(
                method, self.origin.filled(states, rng), predictor.steps, mission.times, demand=mission
            )

        prediction = predictor.predict_from(self.belief, forecast, reference, end, at, rng)
        return replace(prediction, warning=self.forecaster.warning)

    def plan(self, previous: Plan, spent: float, target: float, next_time: float) -> tuple[Plan, float, Plan]:
        """The next plan, the risk spent with it, and the plan as the limits let it through.

        A plan that goes to a load not yet audited is made again, if the audit there changes anything.
        """
        setup, forecaster, origin, risk = self.setup, self.forecaster, self.origin, self.planner.risk
        predictor = setup.scenario.predictor
        steps = noise_steps(
            origin, predictor, _MOST_AUDITED if risk < SMALL_RISK else predictor.samples, target
        )
        left = (target - origin.time) / setup.interval("planner.every", self.planner.every, target)
        wanted = steps, _TRIES_A_PLAN * max(left / 2, 1.0), _PLANS_TRIFLE, risk
        if forecaster.choice is None:
            self.audit(previous, horizon_for(origin.time, target, setup.dt), *wanted)
        for _ in range(3):
            outlook = Outlook(
                planner=self.planner,
                predictor=predictor,
                estimate=self.belief,
                origin=replace(origin, detour=self.overhauls),
                method=forecaster.method(origin),
                allowance=forecaster.allowance(origin, target),
                next_time=next_time,
                target=target,
                dt=setup.dt,
                reference=self.standing,
                futures=self.futures,
                stream=functools.partial(self._stream, "planner"),
                counting=functools.partial(self._counted, wanted),
            )
            with from_users_code(f"the planner at {format_time(origin.time, setup.unit)}"):
                plan, total = make_plan(outlook, previous, spent)
            if forecaster.covers(origin, outlook.planned(plan), outlook.horizon):
                break
            self.audit(plan, outlook.horizon, *wanted)
            if (
                forecaster.method(origin) is outlook.method
                and forecaster.allowance(origin, target) <= outlook.allowance + outlook.guard / 2
            ):
                break
        return plan, total, as_applied(plan, outlook)

    def _counting(self, totals: tuple[str, ...]) -> "Foresight":
        return replace(
            self, forecaster=self.forecaster.counting(totals), origin=replace(self.origin, counted=totals)
        )

    def _counted(
        self,
        wanted: tuple[int, float, float, float],
        totals: tuple[str, ...],
        plan: Plan,
        reference: Schedule,
        end: float,
    ) -> Method:
        """A method that carries these totals, for a planner that asks for them."""
        view = self._counting(totals)
        if not view.forecaster.covers(view.origin, reference, end):
            view.audit(plan, end, *wanted)
            self.forecaster.worst = worst([self.forecaster.worst, view.forecaster.worst])
        return view.forecaster.method(view.origin)

    def audit(self, plan: Plan, end: float, steps: int, uses: float, trifle: float, risk: float) -> None:
        """Choose a method for the lives under this plan, on samples that serve nothing else."""
        predictor, rng = self.setup.scenario.predictor, self._stream("audit")
        count = min(max(predictor.samples, _FEWEST_AUDITED), _MOST_AUDITED)
        count = _MOST_AUDITED if risk < SMALL_RISK else count
        cloud = self.origin.filled(self.belief.sample(count, rng), rng)
        mission = self.futures(end, min(count, predictor.samples), rng)
        trip = Trip(
            self._reference(plan, mission, end), end, end - cloud.time, steps, mission.times, demand=mission
        )
        self.forecaster.audit(Demand(predictor.method, predictor.samples, uses, trifle, risk), cloud, trip)

    def _stream(self, purpose: str, *more: object) -> np.random.Generator:
        """Random numbers that depend on the time alone, not on how many predictions came before."""
        return stream(self.seed, purpose, round(self.origin.time / self.setup.dt), *more)

    def futures(self, until: float, count: int, rng: np.random.Generator) -> Schedule:
        return self.mission.forecast(self.origin.time, until, self.demand, count, self.setup.unit, rng)

    def _reference(self, plan: Plan, mission: Schedule, end: float) -> Schedule:
        return self.planner.reference_under(plan, mission, self.origin.time, end, self.standing)


def warned(prediction: Prediction) -> Prediction:
    """A prediction that a user asked for, who may never look at the run's warnings."""
    if prediction.warning:
        warnings.warn(prediction.warning, stacklevel=3)
    return prediction
