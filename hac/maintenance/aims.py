"""What a planner aims at on a machine that is maintained.

The target life is a stretch to be got through without a failure, and `risk` is the chance of one in it. If n spells
between overhauls make it up, each has only to reach its overhaul, at the risk r for which (1 - r)^n = 1 - risk.
"""

import math
from dataclasses import dataclass

from hac.maintenance.programme import Programme
from hac.model.units import to_time
from hac.planners.base import NoPlanner, Planner
from hac.policies.planner import PolicyPlanner

_PLANS, _ROUNDING = 100, 1e-9


@dataclass(frozen=True)
class Aims:
    programme: Programme
    planner: Planner
    """As the scenario states it."""
    unit: str
    duration: float
    dt: float

    @property
    def span(self) -> float | None:
        """The target life. A planner that states none has to reach the overhaul."""
        if self.planner.target_life is not None:
            return to_time(self.planner.target_life, self.unit)
        age = self.programme.units[None].age
        return age if age < math.inf and not isinstance(self.planner, NoPlanner) else None

    @property
    def outlasts_overhauls(self) -> bool:
        """Whether the target life goes on through the scheduled overhauls of the whole plant."""
        return (self.span or 0.0) > self.programme.units[None].age

    @property
    def by_spell(self) -> bool:
        """Whether the planner aims at each overhaul in turn. If not, its predictions have to run through them."""
        overhaul = self.programme.units[None].preventive
        tabulated = isinstance(self.planner, PolicyPlanner)
        return bool(overhaul and self.programme.overhaul_helps_all and (overhaul.renews or tabulated))

    @property
    def warnings(self) -> list[str]:
        scheduled = any(unit.age < (self.span or 0.0) for unit in self.programme.units.values())
        blind = (
            "The policy aims at its target as if there were no overhauls, since they leave some way to fail as it was, "
            "or are by part. It may give up more than it needs to. The other planners predict through them."
        )
        tabulated = isinstance(self.planner, PolicyPlanner)
        unseen = (
            "The lost output counts only stops and changes of the reference, and not what the planner's other "
            "decisions cost. Name the plant's output in maintenance.output."
        )
        found = [blind] * (scheduled and tabulated and not self.by_spell)
        found += [unseen] * bool(self.planner.decisions and self.programme.settings.output is None)
        return [*self.programme.warnings, *found]

    def planner_for(self, now: float, overhaul: float, lag: float, began: float) -> Planner:
        """The planner from `now` on, when the next overhaul is due at `overhaul`.

        Both are by the machine's clock, which is `lag` behind the run's. The target life `began` by the latter.
        """
        planner, span, whole = self.planner, self.span, self.programme.units[None]
        if span is None or isinstance(planner, NoPlanner):
            return planner
        goal, risk = span - (lag - began), planner.risk
        if whole.preventive and self.outlasts_overhauls:
            if began or self.duration > span:  # the run goes on, so the last spell is seen through
                goal = overhaul + max(math.ceil((goal - overhaul) / whole.age - _ROUNDING), 0) * whole.age
            stop = whole.preventive.downtime
            spells = math.ceil((span + stop) / (whole.age + stop) - _ROUNDING)
            risk = -math.expm1(math.log1p(-risk) / spells) if self.by_spell else risk
        if self.by_spell and goal >= overhaul - _ROUNDING * self.dt:
            goal = overhaul + self.dt  # a failure in the last step would reach a target, but not the overhaul
        every = planner.every or ((goal - now) / _PLANS if now else None)
        return planner.with_changes(target_life=goal, risk=risk, every=every)
