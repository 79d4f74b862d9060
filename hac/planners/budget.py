"""The account of risk that keeps re-planning from taking the same risk again and again.

A plan that is within the risk if kept for ever is not kept for ever. After good luck the next plan takes
the whole risk anew, and after bad luck the limits may leave it no way back. So each plan is charged for
what it puts beyond recall. Call the safest allowed plan the refuge, and at the k-th planning time let

    V_k = P(early failure | the refuge from now on)
    Q_k = P(early failure | this plan until the next, and the refuge from then on).

The expectation of V_(k+1), counting 1 for a plant that has failed, is at most Q_k. The sum telescopes:

    P(early failure) ≤ V_0 + E Σ (Q_k - V_k).

The right side is what is `spent`. A plan may take V_k plus what is left, so the sum stays within the risk
on every path, and the refuge, which costs nothing, is always allowed.
"""

from dataclasses import replace

import numpy as np

from hac.errors import InputError
from hac.planners.base import Plan, Situation, followed, least_samples
from hac.planners.outlook import Outlook

_GROWTH = 4  # the most by which the samples are multiplied, to show a risk that has become small
_AUDIT = "audit"  # a draw that no planner has fitted its plan to, so that the charge is unbiased


def make_plan(outlook: Outlook, previous: Plan, spent: float) -> tuple[Plan, float]:
    """The next plan, and the risk that is spent once it is adopted."""
    planner, samples = outlook.planner, outlook.predictor.samples
    low, high = planner._limits(outlook.extremes)
    states = outlook.estimate.system.equations.states
    situation = Situation(
        time=outlook.time,
        next_time=outlook.next_time,
        target=outlook.aim,
        risk=planner.risk,
        estimate=dict(zip(states, outlook.estimate.moments()[0].tolist(), strict=True)),
        mission=outlook.expected,
        reach=(
            min(float((low - outlook.extremes).min()), 0.0),
            max(float((high - outlook.extremes).max()), 0.0),
        ),
        previous=previous,
        samples=samples,
        _outlook=outlook,
    )
    refuges = planner._refuges(situation)
    if spent:
        unavoidable = _least_risk(outlook, [*refuges, previous], 0, samples)
        risk = max(unavoidable + max(planner.risk - spent, 0.0), -np.expm1(-3 / (_GROWTH * samples)))
        risk = min(float(risk), planner.risk)
        samples = min(max(samples, least_samples(risk)), _GROWTH * samples)
        situation = replace(situation, risk=risk, samples=samples)

    plan = planner.plan(situation)
    if not isinstance(plan, Plan):
        raise InputError(f"plan() must return a hac.Plan, not {plan!r}")
    if not spent and not plan.feasible:
        return plan, spent  # nothing can be promised yet, so the account opens with a later plan

    sequels = [followed(plan, outlook.next_time, refuge) for refuge in refuges]
    charge = _least_risk(outlook, [*sequels, plan], _AUDIT, samples)
    if spent and charge:
        charge -= _least_risk(outlook, [*refuges, previous], _AUDIT, samples)
    return plan, spent + max(charge, 0.0)


def _least_risk(outlook: Outlook, plans: list[Plan], draw: object, samples: int) -> float:
    least = 1.0
    for plan in plans:
        least = least and min(least, outlook.risk(plan, draw, samples))
    return least
