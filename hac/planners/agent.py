"""A trained agent as a planner. `hac.environment` shows it the same observations, and takes the same actions.

An action has a number from -1 to 1 for each channel that is decided. For a parameter or an input that runs from its
lower bound to its upper. For the reference it runs from the limit on the side of zero to the other, under any demand.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import ArrayLike
from pydantic import PlainSerializer, PlainValidator

from hac.aliases import Floats
from hac.errors import InputError
from hac.locate import find, place_of
from hac.missions.schedule import Schedule
from hac.planners.base import Plan, Planner, Situation
from hac.planners.decisions import REFERENCE

LARGEST = float(np.finfo(np.float32).max)
"""What an observation is cut to."""


def _found(source: Any) -> Any:
    found = find(source, {}, "agent") if isinstance(source, str) else source
    if isinstance(found, type) or not (callable(found) or hasattr(found, "predict")):
        raise InputError(
            f"{source!r} is no agent. Give a function from an observation to an action, or an object with "
            "predict(observation, deterministic=True)."
        )
    return found


def _checked(source: object) -> object:
    _found(source)
    return source


class AgentPlanner(Planner):
    """Asks a trained agent for each plan. It makes no prediction, and so promises no risk.

    Attributes
    ----------
    agent
        A function from an observation to an action; an object with `predict(observation, deterministic=True)`, as
        in Stable-Baselines3; or "file.py:NAME" for either. It serves many lives at once, so it must keep no memory.
    """

    agent: Annotated[
        Any, PlainValidator(_checked), PlainSerializer(lambda x: x if isinstance(x, str) else place_of(x))
    ]

    def plan(self, situation: Situation) -> Plan:
        raise InputError("an agent observes a whole run, so another planner cannot call on it")

    def check_runnable(self, samples: int, channels: int) -> None:
        self.check_decisions(channels)

    def reference_under(
        self, plan: Plan, mission: Schedule, start: float, end: float, present: Floats | None = None
    ) -> Schedule:
        """A plan holds its action for each channel of the reference among its decisions, so that it can be stored."""
        actions = [x[0] for name, x in plan.decisions.items() if name.startswith(REFERENCE)]
        if not actions:
            return super().reference_under(plan, mission, start, end, present)
        demand, settings = mission.between(start, end), self.settings_under(without_actions(plan), [start])
        middles = (demand.values + demand.ends(end)) / 2
        return self.scheduled(
            demand, _offsets(self, middles, np.array(actions)), settings[None], end, present
        )


def action_names(planner: Planner, channels: tuple[str, ...]) -> list[str]:
    """What is decided, given the names of the reference's channels."""
    entries = planner.channel_entries()
    moved = [name for k, name in enumerate(channels) if entries[k % len(entries)] is not None]
    return [*moved, *(decision.name for decision in planner.decisions)]


def ask(planner: AgentPlanner, observation: Floats) -> ArrayLike:
    agent = _found(planner.agent)
    action = (
        agent.predict(observation, deterministic=True) if hasattr(agent, "predict") else agent(observation)
    )
    return action[0] if hasattr(agent, "predict") and isinstance(action, tuple) else action  # type: ignore[no-any-return]


def checked_action(action: ArrayLike, names: list[str]) -> Floats:
    """Numbers beyond -1 and 1 are cut back."""
    try:
        numbers = np.asarray(action, float).ravel()
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if len(numbers) != len(names) or np.isnan(numbers).any():
        raise InputError(
            f"an action needs one number from -1 to 1 for each of {', '.join(names)}, not {action!r}"
        )
    return np.clip(numbers, -1.0, 1.0)


def plan_for(planner: Planner, action: ArrayLike, channels: tuple[str, ...], demand: Floats) -> Plan:
    """The plan that carries out an action. Its offsets are those for the present demand."""
    names = action_names(planner, channels)
    given = dict(zip(names, checked_action(action, names).tolist(), strict=True))
    actions = {name: given.get(name, 0.0) for name in channels}
    settings = {d.name: d.low + (given[d.name] + 1) / 2 * (d.high - d.low) for d in planner.decisions}
    offsets = _offsets(planner, demand, np.array([*actions.values()]))[None] if channels else 0.0
    return Plan(offsets, decisions=actions | settings)


def without_actions(plan: Plan) -> Plan:
    """The plan as results list it."""
    settings = {name: x for name, x in plan.decisions.items() if not name.startswith(REFERENCE)}
    return Plan(plan.offsets, plan.times, plan.feasible, plan.note, settings)


def _offsets(planner: Planner, demand: Floats, actions: Floats) -> Floats:
    low, high = planner.limits_for_demand(demand)
    share = (np.where(demand >= 0, actions, -actions) + 1) / 2
    return np.asarray(low + share * (high - low) - demand)
