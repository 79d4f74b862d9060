"""The model-predictive planner.

    minimise ∫ weight × (reference - demand)² dt   subject to   P(end of life < target) ≤ risk

over the whole reference from now to the target, by successive convex approximation. The convex problem
gives only the shape of a plan. The predictor then says how much of that shape is needed, so an error in the
approximation costs performance and never safety.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, StrictBool

from hac.planners import convex
from hac.planners.base import Plan, Planner, Situation
from hac.planners.evidence import assured_life, require_samples
from hac.planners.offset import smallest_change
from hac.planners.plan import blend, followed
from hac.planners.stretches import Stretches
from hac.settings import Whole

_CONVERGED = 2e-3  # the share by which the cost must move for another round to be worth it
_NEGLIGIBLE = 0.02
_CHECKS = 4

_INFEASIBLE = "The mpc problem was infeasible, so the planner fell back on the safest reference allowed"
_UNSOLVED = "The mpc solver failed, so the planner fell back on a plan that is safe but not the best"
_UNCONFIRMED = (
    "No mpc plan passed its check on fresh samples, so the planner fell back on the safest reference"
)


class MPCPlanner(Planner):
    """Plans the whole reference, and gives way most where the mission's weight is least.

    Attributes
    ----------
    pieces
        How many offsets to decide on for each channel. Stretches that are alike share one.
    iterations
        The most convex problems to solve for one plan.
    defer
        Whether, early in life, to put the margin for uncertainty after the next planning time. The plan is
        as safe either way. Turn it off for a plant of whose wear the sensors tell nothing.
    """

    pieces: Whole = Field(24, ge=1, le=500)
    iterations: Whole = Field(6, ge=1, le=100)
    defer: StrictBool = True

    offsets_only: ClassVar[bool] = True

    def plan(self, situation: Situation) -> Plan:
        refuges = self.refuge_plans(situation)
        plan = Plan() if situation.is_safe(Plan()) else self._optimised(situation)
        for draw in range(1, _CHECKS + 1):
            if not plan.feasible:
                return replace(_longest_lived(situation, [*refuges, plan]), feasible=False, note=_INFEASIBLE)
            if situation.predict(plan, draw=draw).probability_before(situation.target) <= situation.risk:
                return plan
            tightened = blend(plan, _longest_lived(situation, refuges))
            plan = replace(smallest_change(situation, tightened, (0.0, 1.0), 0.02, draw), note=plan.note)
        return replace(_longest_lived(situation, refuges), feasible=plan.feasible, note=_UNCONFIRMED)

    def check_runnable(self, samples: int, channels: int) -> None:
        super().check_runnable(samples, channels)
        require_samples(samples, self.risk)

    def refuge_plans(self, situation: Situation) -> list[Plan]:
        low, high = self.limits_for_demand(situation.outlook.ranges)
        if low.min() >= 0 or high.max() <= 0:
            return super().refuge_plans(situation)
        # A reference of either sign is gentlest at zero, to which no one offset leads.
        return [_gentlest(Stretches.of(situation, self, self.pieces)), *super().refuge_plans(situation)]

    def _optimised(self, situation: Situation) -> Plan:
        cells = Stretches.of(situation, self, self.pieces)
        refuge, previous = _gentlest(cells), cells.offsets(situation.previous)
        start = cells.plan(previous) if previous.any() else blend(Plan(), refuge)(0.3)
        plan = _scaled(situation, start, refuge)
        if not plan.feasible:  # life does not simply grow as the reference nears zero
            plan = refuge = smallest_change(situation, Plan, situation.reach)
            if not plan.feasible:
                return plan

        found, note = [plan], ""
        gains: dict[int, convex.Gain] = {}
        for _ in range(self.iterations):
            measured = convex.measure(situation, cells, plan, refuge)
            if not measured:
                break
            gains |= measured
            try:
                offsets = convex.solve(cells, list(gains.values()), self.rates(), refuge)
            except convex.SolverError:
                note = _UNSOLVED
                break
            cost = cells.cost(cells.offsets(plan))
            if abs(cells.cost(offsets) - cost) <= _CONVERGED * cost:
                break
            plan = _scaled(situation, cells.plan(offsets), refuge)
            if not plan.feasible:
                break
            found.append(plan)
            if abs(cells.cost(cells.offsets(plan)) - cost) <= _CONVERGED * cost:
                break
        best = min(found, key=situation.cost)
        best = min([best, *_simple_rivals(situation, cells, best)], key=situation.cost)
        return replace(_deferred(situation, best, refuge) if self.defer else best, note=note)


def _gentlest(cells: Stretches) -> Plan:
    return cells.plan(np.clip(-cells.demand, cells.low, cells.high))


def _longest_lived(situation: Situation, plans: list[Plan]) -> Plan:
    return max(plans, key=lambda plan: assured_life(situation.predict(plan), situation.risk))


def _scaled(situation: Situation, shape: Plan, refuge: Plan) -> Plan:
    """The first safe plan on the way from no change, through `shape`, to the refuge."""
    return smallest_change(situation, blend(Plan(), shape, refuge), (0.0, 2.0), 1.0)


def _deferred(situation: Situation, plan: Plan, refuge: Plan) -> Plan:
    """A plan that is just as safe, with the margin for uncertainty moved past the next planning time.

    By then more is known, and most of the margin turns out not to be needed. Were nothing learnt, it would
    all fall due at the end. So the share that is put off falls quickly as life goes on.
    """
    towards = blend(Plan(), plan)
    eased = towards(1 - _NEGLIGIBLE)
    median = replace(situation, risk=0.5)
    share = (1 - situation.next_time / situation.target) ** 4
    if share < _NEGLIGIBLE or situation.risk >= 0.5 or not median.is_safe(eased):
        return plan
    bold = smallest_change(median, towards, (0.0, 1 - _NEGLIGIBLE), 1 - _NEGLIGIBLE)
    head, later = blend(plan, bold)(share), blend(plan, refuge)
    found = smallest_change(
        situation, lambda x: followed(head, situation.next_time, later(x)), (0.0, 1.0), 0.02
    )
    return found if found.feasible else plan


def _simple_rivals(situation: Situation, cells: Stretches, best: Plan) -> list[Plan]:
    """The best constant offset and the best ceiling, each only if it is safe at the cost of `best`.

    They win where the convex model is poor, as for a failure that depends on the load of the moment.
    """
    peak, cost = np.abs(cells.demand).max(), cells.cost(cells.offsets(best)) * (1 - _CONVERGED)

    def ceiling(share: float) -> Any:
        return np.clip(cells.demand, (share - 1) * peak, (1 - share) * peak) - cells.demand

    def constant(end: float, share: float) -> Any:
        return np.full_like(cells.demand, share * end)

    def rival(family: Callable[[float], Any]) -> Plan | None:
        shares = np.linspace(0, 1, 17)
        even = float(np.interp(np.sqrt(cost), np.sqrt([cells.cost(family(x)) for x in shares]), shares))
        if not situation.is_safe(cells.plan(family(even))):
            return None
        return smallest_change(situation, lambda share: cells.plan(family(share)), (0.0, even), 0.97 * even)

    rivals = [rival(ceiling), *(rival(functools.partial(constant, end)) for end in situation.reach if end)]
    return [plan for plan in rivals if plan and plan.feasible]
