"""Planning on samples that can show the risk.

A small risk is planned on split samples, which are grown for one plan and are precise for those near it. So the
plan that comes out gets fresh samples grown for itself, and is made again on those unless they confirm it.

Splitting needs a failure to draw near before it happens. One that strikes at once, as from a single gust, is as rare
among split samples as among any others. So plain samples must bear the plan out too. If they do not, or such a
failure is seen to be near, the plan is made on plain samples alone, which is slower and works for any failure.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hac.planners.base import Plan, Situation
from hac.planners.evidence import Weighted, allowed_failures, least_samples
from hac.planners.outlook import Outlook
from hac.prognosis.rare.splitting import DEPTH
from hac.prognosis.rare.tails import ENOUGH, with_tails
from hac.prognosis.stepping import EverySample

_AUDIT = "audit"
_SPLIT, _FEWEST_SPLIT, _MOST_SPLIT = 8, 4000, 32_000  # times predictor.samples, and the limits of that
_PLAIN, _CHECKED = 60, 10  # failures to expect at the allowed risk: to plan on, and to check a plan
_ROUNDS = 4
_GROWTH = 4  # the most by which the samples are multiplied, to show an ordinary risk that has become small
_PRECISE = 20  # independent failures
_SURPRISE = 0.005  # a count of plain failures that is less likely than this contradicts the estimate
_MOST_NUMBERS = 15_000_000  # in the states or the missions of one draw
_MOST_WORK, _LONG_STEP = 2e9, 10  # plain steps: for one run of plain samples, and for one long step
_BATCH = 20_000
_FEW_PARTICLES = 3  # independent ones among the failures

Decide = Callable[[Outlook, int], tuple[Plan, Situation]]
"""The plan on so many samples, and what the planner was told."""


@dataclass(frozen=True)
class Shown:
    """A plan, and samples that it was not fitted to, on which its risk is measured without bias."""

    plan: Plan
    outlook: Outlook
    draw: object
    samples: int

    def risk(self, plan: Plan) -> float:
        return self.outlook.risk(plan, self.draw, self.samples)

    def noted(self, note: str) -> "Shown":
        return replace(self, plan=replace(self.plan, note=self.plan.note or note))


def shown_plan(outlook: Outlook, previous: Plan, decide: Decide) -> Shown:
    """The plan that `decide` makes, with a note if the samples or the particles cannot show its risk."""
    risk, count = outlook.planner.risk, outlook.predictor.samples
    if not outlook.small or _is_certain(outlook):
        plan, situation = decide(outlook, count)
        shown = Shown(plan, outlook, _AUDIT, situation.samples)
    else:
        shown = _small(_smoothed(outlook), previous, decide)
        if shown.outlook.tailed and shown.plan.feasible and _particles_fail(outlook, shown.plan):
            shown = _small(outlook, previous, decide)
    if outlook.worth < math.inf:
        draw = 0 if shown.draw == _AUDIT else shown.draw
        prediction = shown.outlook.predict(shown.plan, draw, shown.samples)
        if isinstance(prediction, Weighted) and _rests_on_few(prediction, risk, outlook.aim):
            return shown.noted(
                f"The particles are too few to show a risk of {risk:g}, which rests on states in the tail of the "
                f"estimate, so it may not be kept. Raise estimator.particles tenfold and to at least {10 / risk:,.0f}, "
                "or use a Kalman filter"
            )
    return shown


def least_risk(outlook: Outlook) -> float:
    """The least that a plan is allowed, however little is left: samples can show no less."""
    if outlook.small:
        return DEPTH * outlook.planner.risk
    return float(-np.expm1(-3 / (_GROWTH * outlook.predictor.samples)))


def samples_for(outlook: Outlook, allowed: float, count: int) -> int:
    """The samples for a plan whose share of an ordinary risk has become small."""
    if outlook.small:
        return count
    return min(max(count, least_samples(allowed)), _GROWTH * count)


def _rests_on_few(prediction: Weighted, risk: float, aim: float) -> bool:
    """Whether few particles stand for the shortest lives, and a tail twice as long would reach the target."""
    short, median = np.minimum(prediction.quantile(np.array([risk, 0.5])), prediction.horizon)
    return bool(2 * short - median <= aim and prediction.cloud_errors(risk)[1] > 1 / _FEW_PARTICLES)


def _is_certain(outlook: Outlook) -> bool:
    draw = outlook.draw(0, outlook.predictor.samples)
    forecast = draw.forecast
    return (
        len(forecast.cloud) > 1
        and forecast.cloud.alike
        and not forecast.noisy
        and len(draw.mission.values) == 1
    )


def _small(outlook: Outlook, previous: Plan, decide: Decide) -> Shown:
    risk, count = outlook.planner.risk, outlook.predictor.samples
    leaves = max(min(int(np.clip(_SPLIT * count, _FEWEST_SPLIT, _MOST_SPLIT)), _room(outlook)), 1)
    if _PLAIN / risk > max(2 * leaves, count):
        shown = _by_splitting(outlook, previous, decide, leaves)
        if shown:
            return shown
    count = max(min(math.ceil(_PLAIN / risk), _room(outlook), max(_affordable(outlook), leaves)), count)
    shown = Shown(decide(outlook, count)[0], outlook, _AUDIT, count)
    if count >= least_samples(risk):
        return shown
    return shown.noted(
        f"A risk of {risk:g} could not be shown, since failure comes too suddenly for rare-event sampling and "
        f"plain samples take long. Set predictor.samples to {_CHECKED / risk:,.0f} or more, and wait"
    )


def _by_splitting(outlook: Outlook, plan: Plan, decide: Decide, count: int) -> Shown | None:
    """None if splitting cannot be trusted with this plant."""
    fresh = replace(outlook, focus=plan)
    for attempt in range(1, _ROUNDS + 1):
        used = fresh
        plan, situation = decide(used, count)
        fresh, allowed = replace(outlook, focus=plan, attempt=attempt), situation.risk
        before, after = (_precision(each, plan, count) for each in (used, fresh))
        estimate = fresh.risk(plan, 0, count)
        if not plan.feasible and estimate > 10 * outlook.planner.risk:
            return Shown(plan, fresh, 0, count)
        if fresh.planning_draw(0, count).sudden:
            if attempt > 1 or estimate <= allowed:
                return None
        elif after < _PRECISE and plan.offsets.any():
            if attempt > 2 or (attempt > 1 and after < 1):
                return None
        elif before >= after / 2 and (estimate <= allowed or not plan.feasible):
            break
    else:
        return None
    if not plan.feasible:
        return Shown(plan, fresh, 0, count)
    failed, tried = _plain_failures(outlook, plan)
    if after >= _PRECISE:
        borne_out = not _is_surprising(failed, tried, max(estimate, allowed / 2))
    else:
        borne_out = failed <= max(allowed_failures(tried, allowed), 0)
    if not borne_out:
        return None
    shown, draw, risk = Shown(plan, fresh, 0, count), fresh.planning_draw(0, count), outlook.planner.risk
    if tried >= least_samples(risk) or not (draw.forecast.noisy or len(draw.mission.values) > 1):
        return shown
    return shown.noted(
        f"A sudden failure, as from one rare shock, could not be ruled out at a risk of {risk:g}, since plain samples "
        f"take long. If the plant can fail so, set predictor.samples to {_CHECKED / risk:,.0f} or more, and wait"
    )


def _precision(outlook: Outlook, plan: Plan, count: int) -> float:
    prediction = outlook.predict(plan, 0, count)
    return prediction.count_within(outlook.planner.risk) if isinstance(prediction, Weighted) else 0.0


def _is_surprising(failed: int, tried: int, risk: float) -> bool:
    from scipy.special import bdtrc

    return bool(failed and bdtrc(failed - 1, tried, risk) < _SURPRISE)


def _particles_fail(outlook: Outlook, plan: Plan) -> bool:
    """Whether more of the cloud itself fails than its smooth tails can explain, as a second peak would."""
    count = max(min(math.ceil(outlook.worth), _room(outlook), _affordable(outlook)), 1)
    failed = round(outlook.risk(plan, "particles", count) * count)
    return _is_surprising(failed, count, outlook.planner.risk)


def _plain_failures(outlook: Outlook, plan: Plan) -> tuple[int, int]:
    """How many plain samples fail early, and how many were tried."""
    wanted = max(
        min(math.ceil(_CHECKED / outlook.planner.risk), _affordable(outlook)), outlook.predictor.samples
    )
    batches = -(-wanted // min(_BATCH, _room(outlook)))
    size, failed = -(-wanted // batches), 0
    for batch in range(batches):
        draw, end = outlook.drawn(("check", batch), size, outlook.predictor.steps), outlook.deadline
        prediction = draw.forecast.run(outlook.apply(plan, draw.mission, end), end, end - outlook.time)
        failed += int(np.count_nonzero(prediction.end_of_life < end))
    return failed, batches * size


def _smoothed(outlook: Outlook) -> Outlook:
    """The outlook with tails added to a cloud that is too small for the risk."""
    if outlook.worth * outlook.planner.risk >= ENOUGH:
        return outlook
    return replace(outlook, tailed=with_tails(outlook.estimate, outlook.stream("tails")))


def _room(outlook: Outlook) -> int:
    """The most samples that one draw can hold."""
    futures = outlook.draw(0, outlook.predictor.samples).mission.values
    random = futures[0].size if len(futures) > 1 or outlook.predictor.samples == 1 else 1
    return max(_MOST_NUMBERS // max(len(outlook.origin.system.equations.states), int(random)), 1)


def _affordable(outlook: Outlook) -> int:
    """The most plain samples to run at once."""
    method, origin = outlook.method, outlook.origin
    if isinstance(method, EverySample):
        return int(_MOST_WORK / (method.cost(origin) * (outlook.aim - outlook.time) / origin.dt))
    return int(_MOST_WORK / (_LONG_STEP * (outlook.predictor.steps + len(outlook.expected.times))))
