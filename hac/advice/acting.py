"""What an agent is shown at a plan, and what becomes of its action."""

from dataclasses import replace

import numpy as np

from hac.advice.foresight import Foresight
from hac.aliases import Floats
from hac.errors import from_users_code
from hac.missions.schedule import Schedule
from hac.model.units import format_time
from hac.native.random import stream
from hac.planners.agent import LARGEST, AgentPlanner, ask, plan_for
from hac.planners.base import Plan
from hac.planners.stability import loop_growth
from hac.planners.vetting import KEPT
from hac.scenarios.setup import Setup, demand_names


def observation_names(setup: Setup) -> list[str]:
    assert setup.model
    states, law = setup.model.equations.shown, setup.control.law
    return [
        "time_left",
        *(f"{name}_{part}" for part in ("hat", "std") for name in states),
        *demand_names(setup),
        *["weight"] * bool(law.follows),
        *_given_inputs(setup),
        *setup.signals[2],
        *law.decided,
    ]


def observation(view: Foresight, previous: Plan) -> Floats:
    """The estimate and what is known for certain, in the order of `observation_names`."""
    setup, time, eq = view.setup, view.origin.time, view.belief.system.equations
    assert view.demand is not None
    (mean, covariance), rows = view.belief.moments(), [eq.states.index(name) for name in eq.shown]
    parts = [
        [1 - time / setup.planned_until(view.planner)],
        mean[rows],
        np.sqrt(np.maximum(covariance.diagonal()[rows], 0.0)),
        view.demand,
        view.futures(time + setup.dt, 1, stream(0)).weights[: bool(len(view.demand))],
        [view.origin.known[name] for name in _given_inputs(setup)],
        _channels(view, previous) if view.standing is None else view.standing,
    ]
    return np.concatenate(parts).clip(-LARGEST, LARGEST)


def acted(view: Foresight, previous: Plan) -> Plan:
    """The plan for the agent's action, with the former settings in place of any that make the loop unstable."""
    planner, setup = view.planner, view.setup
    assert isinstance(planner, AgentPlanner) and view.demand is not None
    seen = observation(view, previous)
    with from_users_code(f"the agent at {format_time(view.origin.time, setup.unit)}"):
        plan = plan_for(planner, ask(planner, seen), setup.signals[2], view.demand)
    if not planner.decisions:
        return plan
    former = {d.name: previous.decisions.get(d.name, d.initial) for d in planner.decisions}
    kept = replace(plan, decisions={**plan.decisions, **former}, note=KEPT)
    cloud = view.origin.filled(view.belief.moments()[0][:, None], stream(0))
    new, old = loop_growth(cloud, np.array([_channels(view, plan), _channels(view, kept)]))
    return kept if new > old else plan


def _channels(view: Foresight, plan: Plan) -> Floats:
    """Where a plan takes each channel under the present demand."""
    assert view.demand is not None
    time, demand = view.origin.time, Schedule.constant(view.demand)
    return np.asarray(view.planner.reference_under(plan, demand, time, time + view.setup.dt).values[0, 0])


def _given_inputs(setup: Setup) -> list[str]:
    """Those of the estimator's model that neither the controller nor the planner sets."""
    assert setup.model
    heeded = setup.model.equations.inputs
    return [name for name in setup.signals[0] if name in heeded and name not in setup.control.law.commands]
