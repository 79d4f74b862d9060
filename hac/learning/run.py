"""`environment`."""

import importlib.util
import warnings
from typing import Any

from hac.errors import InputError
from hac.scenarios.scenario import Scenario, check_is_scenario


def environment(
    scenario: Scenario, *, penalty: float = 0.0, maximise: str | None = None, minimise: str | None = None
) -> Any:
    """A Gymnasium environment, in which an episode is a life and a step runs from one plan to the next.

    The agent takes the planner's place, with its target, timetable, limits and decisions. It observes the
    estimate, never the truth. `observation_names` and `action_names` say what each number is, and
    `planner(agent)` gives the `AgentPlanner` for a trained agent.

    Parameters
    ----------
    penalty
        What a failure before the target costs. With none, failing early is a way to avoid a cost.
    maximise, minimise
        The total whose growth is the reward. By default the planner's objective, or the least `tracking_cost`.
    """
    if not importlib.util.find_spec("gymnasium"):
        raise InputError('an environment needs Gymnasium: pip install "health-aware-control[gym]"')
    check_is_scenario(scenario)
    if scenario.maintained:
        warnings.warn("An episode is one life, so the scenario's maintenance is left out.", stacklevel=2)
        scenario = scenario.with_changes(maintenance=None)
    from hac.learning.episodes import Environment

    return Environment(scenario, penalty, maximise, minimise)
