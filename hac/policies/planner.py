"""The settings of the `policy` planner, and the plans that it makes.

A setting has a column for each channel. For a channel of the reference it says how far to ease the demand: 1 is
all the way to the limit on the side of zero, and -1 to the other. For any other decision it is the value itself.
"""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from hac.aliases import Floats
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.planners.base import Plan, Planner, Situation
from hac.policies.lookup import cells, tasks_of
from hac.policies.tables import Tables
from hac.prognosis.totals import TRACKING
from hac.settings import Number

RISK = "risk"
_LEAST_RISK = 1e-5


@dataclass(frozen=True)
class Rule(Plan):
    """A plan whose decisions follow the demand. Its own values are those for the demand of its time."""

    tables: Tables = field(kw_only=True, repr=False, compare=False)
    cuts: Floats = field(kw_only=True, repr=False, compare=False)
    """The policy's."""
    states: Floats = field(kw_only=True, repr=False, compare=False)
    """The estimates that the policy read."""
    price: int = field(kw_only=True, repr=False)
    level: int = field(kw_only=True, repr=False)


def settings_for(
    tables: Tables, states: Floats, price: int, level: int, demand: Schedule, end: float
) -> Floats:
    """The settings by future and piece."""
    where = cells(tables.conditions, states[None], tasks_of(demand, end))
    return np.asarray(tables.settings[tables.choices[price, level, where]])


class PolicyPlanner(Planner):
    """Works out once what to decide at every time, state of health and operating condition, for any objective.

    Attributes
    ----------
    maximise, minimise
        The total to make the most or the least of; by default the least `tracking_cost`. With no `target_life` it
        is the most of a total over the whole life. `minimise = "risk"` asks for the least risk at the target.
    demand
        With `minimise = "risk"`: the amount of one total that is to be delivered by the target, on average.
    fixed
        Keep the policy for a new machine whatever happens, as an exported one does.
    """

    maximise: str | None = None
    minimise: str | None = None
    demand: dict[str, Number] = Field(default_factory=dict)
    fixed: bool = False

    @model_validator(mode="after")
    def _one_objective(self) -> Self:
        if self.maximise is not None and self.minimise is not None:
            raise InputError("give only one of maximise and minimise")
        if self.demand and (self.minimise != RISK or len(self.demand) > 1):
            raise InputError('demand takes the amount of one total, and goes with minimise = "risk"')
        return self

    @property
    def total(self) -> str:
        """The total that it counts."""
        named = next(iter(self.demand), None) if self.minimise == RISK else self.maximise or self.minimise
        return named or TRACKING

    @property
    def sign(self) -> float:
        """What that total is multiplied by to give a reward."""
        return 1.0 if self.maximise or self.demand else -1.0

    def plan(self, situation: Situation) -> Plan:
        raise InputError("a policy is worked out for a whole scenario, so another planner cannot call on it")

    def check_runnable(self, samples: int, channels: int) -> None:
        if self.target_life is None and self.maximise is None:
            raise InputError("give a target_life, or a total to maximise over the whole life")
        if self.risk < _LEAST_RISK:
            raise InputError(
                f'a policy cannot show a risk below {_LEAST_RISK:g} on whole lives: use kind = "offset"'
            )
        self.check_decisions(channels)

    def reference_under(
        self, plan: Plan, mission: Schedule, start: float, end: float, present: Floats | None = None
    ) -> Schedule:
        if not isinstance(plan, Rule):
            return super().reference_under(plan, mission, start, end, present)
        demand = mission.between(start, end, plan.cuts)
        settings = settings_for(plan.tables, plan.states, plan.price, plan.level, demand, end)
        return self.reference_for(demand, settings, end, present)

    def offsets_for(self, demand: Floats, eases: Floats) -> Floats:
        """What to add to a demand to ease it so far. The last axis is the channel."""
        low, high = self.limits_for_demand(demand)
        limit = np.where((demand >= 0) == (eases >= 0), low, high)
        within = np.clip(demand, low, high)
        return np.asanyarray(abs(eases) * (limit - within) + within - demand)

    def reference_for(
        self, demand: Schedule, settings: Floats, end: float, present: Floats | None = None
    ) -> Schedule:
        """All channels for settings by future, piece and channel, of which the first two may be one for all."""
        follows = demand.values.shape[2]
        offsets = self.offsets_for(tasks_of(demand, end)[..., :-1], settings[..., :follows])
        return self.scheduled(demand, offsets, settings[..., follows:], end, present)
