"""From what an advisor knows to the brief for a policy, with a method that is audited over all its decisions."""

import contextlib
import math
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from hac.advice.foresight import Foresight
from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.estimators.base import chebyshev_factor
from hac.missions.later import as_at_first
from hac.missions.schedule import Schedule
from hac.native import callbacks
from hac.native.lower import evaluator
from hac.native.random import stream
from hac.planners.outlook import noise_steps
from hac.planners.stability import unstable_settings
from hac.policies.brief import Brief
from hac.policies.lattice import Lattice
from hac.policies.planner import PolicyPlanner
from hac.policies.policy import Policy
from hac.prognosis.audit.box import Box
from hac.prognosis.choice import Demand, exact_for
from hac.prognosis.method import Cloud, Trip
from hac.scenarios.setup import Setup

_AUDITED, _SAMPLES, _RUNS, _TRIFLE = 512, 4000, 12.0, 6e9
_EFFORT, _LESS = (
    1.0,
    0.1,
)  # the share of the usual work: for a new policy, and for one that is only tuned anew
_AHEAD = 2.0  # spans
_GUARD = 1e-4  # of the span: for the rounding of a shortcut


def briefing(view: Foresight, before: Policy | None) -> tuple[Brief, Lattice]:
    """It takes less work where a policy from `before` lends its menu."""
    effort = _LESS if before else _EFFORT
    setup, planner = view.setup, view.planner
    assert isinstance(planner, PolicyPlanner)
    origin, rng = replace(view.origin, counted=(planner.total,)), stream(0, "policy", "audit")
    times, scenario = plan_times(setup, planner, origin.time), setup.scenario
    steps = noise_steps(origin, scenario.predictor, _SAMPLES, times[-1])
    factor = chebyshev_factor(len(origin.system.equations.shown), scenario.estimator.confidence)
    least, share = scenario.supervisor.reopening(view.belief.system, factor)
    reopened = np.maximum(least, share * abs(view.belief.moments()[0]))
    channels = *setup.signals[2], *setup.control.law.decided
    known = view.belief, reopened, times, view.futures, view.standing, channels
    brief = Brief(planner, origin, *known, exact_for(origin), steps, effort)

    end = origin.time + _AHEAD * brief.span
    mission, cloud = brief.mission(end, _AUDITED, rng), brief.cloud(_AUDITED, rng)
    lattice = _lattice(planner, mission)
    box = Box(
        before.menu.settings if before else lattice.first_stable([cloud]),
        lambda row: planner.reference_for(mission, row[None, None], end),
    )
    trip = Trip(mission, end, brief.span, steps, mission.times, demand=mission)
    wanted = Demand(scenario.predictor.method, _SAMPLES, _RUNS, _TRIFLE * effort, max(planner.risk, 0.01))
    view.forecaster.audit(wanted, cloud, trip, box)
    method = view.forecaster.method(origin)
    if method.name == "full" or planner.target_life is None:
        return replace(brief, method=method), lattice
    # Feedback makes up for most of an error in the rate of wear, but not for a failure that comes before its time.
    early, whole = (view.forecaster.allowance(origin, time) for time in (origin.time, times[-1]))
    times = np.append(times[:-1], setup.on_grid(times[-1] + early + _GUARD * brief.span + setup.dt))
    return replace(brief, times=times, method=method, haste=(whole - early) / brief.span), lattice


def plan_times(setup: Setup, planner: PolicyPlanner, now: float) -> Floats:
    """When the advisor will plan from now on, and the end."""
    end, start = setup.planned_until(planner), setup.time("planner.start", planner.start)
    every, period = setup.interval("planner.every", planner.every, end), setup.dt * setup.reading_period
    due = start + every * np.arange(math.ceil((end - start) / every))
    due = np.unique(np.ceil(due / period - 1e-6 / setup.reading_period) * setup.reading_period * setup.dt)
    slack = 1e-6 * setup.dt
    return np.concatenate(
        [[now] * (now + slack >= start), due[(due > now + slack) & (due < end - slack)], [end]]
    )


def _lattice(planner: PolicyPlanner, mission: Schedule) -> Lattice:
    demands = mission.values[:64].reshape(len(mission.values[:64]) * len(mission.times), -1)
    eases = [
        planner.offsets_for(demands, np.full(1, ease)) - planner.offsets_for(demands, np.zeros(1))
        for ease in (-1, 1)
    ]
    raised, lowered = (offsets.any(axis=0) * 1.0 for offsets in eases)
    low, high, own = ([getattr(d, key) for d in planner.decisions] for key in ("low", "high", "initial"))
    typical = Schedule.constant(np.quantile(demands, 0.5, axis=0, method="nearest") if demands.size else ())

    def unstable(cloud: Cloud, settings: Floats) -> Bools:
        return unstable_settings(cloud, planner.reference_for(typical, settings[:, None], 1.0).values[:, 0])

    return Lattice(
        np.append(0.0 - raised, low), np.append(lowered, high), np.append(0 * lowered, own), unstable
    )


def fingerprint(view: Foresight) -> Hashable:
    """All that the policy for a new machine depends on. Opaque functions count by their values at one point."""
    setup, origin, scenario, model = view.setup, view.origin, view.setup.scenario, view.setup.model
    assert model
    asked = as_at_first(view.mission)
    eq, mission = model.equations, asked.realise(setup.duration, setup.unit, np.random.default_rng(0))
    point = {**origin.known, "time": 0.0} | dict(zip(eq.states, model.means(eq.states), strict=True))
    point |= dict.fromkeys(eq.inputs, 0.7) | {name: law.mean + law.std for name, law in model.noises.items()}
    values = evaluator((*eq.dynamics.values(), *eq.sensors.values(), *eq.totals.values()))(point)
    with contextlib.suppress(InputError):  # a user's own function need not be defined at this point
        callbacks.raise_pending()
    parts = view.planner, asked, scenario.estimator, scenario.supervisor, scenario.predictor
    facts = [(type(part), vars(part)) for part in parts], model.values, model.noises, model.process_variance
    steps = setup.dt, setup.duration, model.dt, model.method, model.noise_scale, setup.plant.method
    resting = setup.plant.means(setup.plant.equations.inputs).tolist()
    control = origin.control.values, origin.control.period
    arrays = values, mission.times, mission.values, mission.slopes, mission.weights
    return (
        eq,
        origin.control.law,
        repr((facts, steps, resting, control)),
        hash(tuple(a.tobytes() for a in arrays)),
    )
