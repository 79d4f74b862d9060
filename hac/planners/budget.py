"""The account of risk that keeps re-planning from taking the same risk again and again.

A plan that is within the risk if kept for ever is not kept for ever. After good luck the next plan takes
the whole risk anew, and after bad luck the limits may leave it no way back. So each plan is charged for
what it puts beyond recall. Call the safest allowed plan the refuge, and at the k-th planning time let

    V_k = P(early failure | the refuge from now on)
    Q_k = P(early failure | this plan until the next, and the refuge from then on).

The expectation of V_(k+1), counting 1 for a plant that has failed, is at most Q_k. The sum telescopes:

    P(early failure) ≤ V_0 + E Σ (Q_k - V_k).

The right side is what is `spent`. A plan may take V_k plus what is left, so the sum stays within the risk
on every path, and the refuge, which costs nothing, is always allowed. That is so but for the error of
sampling: the charges are estimates, and an empty account still grants a plan the least risk that samples can show.
"""

import functools
from collections.abc import Callable
from dataclasses import replace

from hac.errors import InputError
from hac.planners.base import Plan, Situation
from hac.planners.outlook import Outlook
from hac.planners.plan import followed
from hac.planners.sampling import least_risk, samples_for, shown_plan
from hac.planners.vetting import vetted


def make_plan(outlook: Outlook, previous: Plan, spent: float) -> tuple[Plan, float]:
    """The next plan, and the risk that is spent once it is adopted."""
    planner = outlook.planner
    eq = outlook.estimate.system.equations
    means = dict(zip(eq.states, outlook.estimate.moments()[0].tolist(), strict=True))
    whole = Situation(
        time=outlook.time,
        next_time=outlook.next_time,
        target=outlook.aim,
        risk=planner.risk,
        estimate={name: means[name] for name in eq.shown},
        mission=outlook.expected,
        reach=outlook.reach,
        previous=previous,
        samples=outlook.predictor.samples,
        outlook=outlook,
        decisions={decision.name: decision for decision in planner.decisions},
    )
    refuges = [vetted(refuge, previous, outlook) for refuge in planner.refuge_plans(whole)]

    def decide(outlook: Outlook, samples: int) -> tuple[Plan, Situation]:
        situation = replace(whole, samples=samples, outlook=outlook)
        if spent:
            unavoidable = _least(functools.partial(outlook.risk, name=0, count=samples), [*refuges, previous])
            risk = min(max(unavoidable + max(planner.risk - spent, 0.0), least_risk(outlook)), planner.risk)
            situation = replace(situation, risk=risk, samples=samples_for(outlook, risk, samples))
        plan = planner.plan(situation)
        if not isinstance(plan, Plan):
            raise InputError(f"plan() must return a hac.Plan, not {plan!r}")
        return vetted(plan, previous, outlook), situation

    shown = shown_plan(outlook, previous, decide)
    plan = shown.plan
    if not spent and not plan.feasible:
        return plan, spent  # nothing can be promised yet, so the account opens with a later plan

    sequels = [followed(plan, outlook.next_time, refuge, planner.decisions) for refuge in refuges]
    charge = _least(shown.risk, [*sequels, plan])
    if spent and charge:
        charge -= _least(shown.risk, [*refuges, previous])
    return plan, spent + max(charge, 0.0)


def _least(risk: Callable[[Plan], float], plans: list[Plan]) -> float:
    least = 1.0
    for plan in plans:
        least = least and min(least, risk(plan))
    return least
