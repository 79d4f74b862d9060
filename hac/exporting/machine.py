"""What runs on the machine: the filter with its screening and supervisor, the decisions, and the controller."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hac.advice.advisor import Advisor
from hac.aliases import Floats, Ints
from hac.controllers.base import Law
from hac.controllers.closed_loop import references
from hac.errors import InputError
from hac.estimators.ekf import EKF
from hac.estimators.kf import KF
from hac.estimators.observer import Observer, Watch
from hac.estimators.supervisor import Reopening
from hac.estimators.ukf import UKF
from hac.exporting.deciding import Deciding, new_deciding
from hac.model.equations import Equations
from hac.model.integrate import within_limits
from hac.native.code import Code
from hac.native.link import Native
from hac.native.random import stream
from hac.planners.base import NoPlanner
from hac.policies.planner import PolicyPlanner
from hac.scenarios.setup import Setup
from hac.simulation.informing import Informed, informed
from hac.simulation.plant_code import controlling
from hac.simulation.rig import update_period

_MOST_STEPS = 1e9  # of the filter's model in one interval, which a 32-bit counter holds


class Estimation(NamedTuple):
    filter: tuple[object, ...]
    watch: Watch
    reopening: Reopening
    summary: Floats
    added: Floats
    means: Floats
    shown: Ints
    """The places of the states that the header names."""
    bounds: int
    factor: float
    longest: float


class Machine(NamedTuple):
    inner: Estimation
    estimates: bool
    policy: Deciding
    plans: bool
    informed: Informed
    informs: bool
    """Whether the controller reads the estimate."""
    control: int
    memory: Floats
    first_memory: Floats
    """By state of the controller: its first value, and what each sensor's first reading adds to that."""
    heeded: Floats
    """1 for each sensor that the controller reads."""
    tuning: Floats
    setpoint: Floats
    task: Floats
    """The demand, and then its weight."""
    channels: int
    """Those of the reference, and then the other decisions."""
    signals: Floats
    heard: Floats
    integrals: Floats
    times: Floats
    status: Floats
    inputs: int
    sensors: int
    open_loop: bool
    dt: float
    stride: int
    """The samples of the simulation in one step of the machine."""
    control_period: int
    reading_period: int
    update_period: int


def start_observer(setup: Setup) -> Observer | None:
    """The scenario's filter, once all that cannot be exported has been refused."""
    scenario = setup.scenario
    if not setup.control.law.pure:
        raise InputError(
            'a controller that is a Python object cannot be exported. Write it as equations (kind = "equations"), '
            'or use "pi" or "linear".'
        )
    if not isinstance(scenario.planner, NoPlanner | PolicyPlanner):
        raise InputError(
            "this planner simulates the future or runs Python at each plan, which the exported code cannot. "
            'Set planner.kind = "policy" and planner.fixed = true, or planner.kind = "none".'
        )
    if setup.model is None:
        return None
    if type(scenario.estimator) not in (EKF, KF, UKF):
        raise InputError(
            f"the estimator {type(scenario.estimator).__name__} cannot be exported. "
            'Set estimator.kind = "ekf", "ukf" or "kf", and see with hac check that it serves.'
        )
    return Advisor(setup, scenario.seed, predict=False).observer


def new_machine(setup: Setup, watching: Observer | None) -> Machine:
    inputs, sensors, _ = setup.signals
    control, law = setup.control, setup.control.law
    # The controller knows the names and the limits of the plant's signals, and none of its values.
    wiring = replace(setup.plant.equations, dynamics={}, parameters=(), noises=(), delays={})
    signals = np.zeros(sum(map(len, setup.signals)))
    signals[: len(inputs)] = setup.plant.means(inputs)
    first = [
        [control.values[x], *(control.start.get(x, {}).get(y, 0.0) for y in sensors)] for x in law.updates
    ]
    mission = setup.mission.realise(setup.dt, setup.unit, stream(setup.scenario.seed, "mission"))
    task, memory = np.append(mission.at(0.0), mission.on([0.0]).weights), np.zeros(len(law.updates))
    channels, plans = len(references(law)), isinstance(setup.planner, PolicyPlanner)
    estimation = watching and _estimation(setup, watching)
    periods = setup.control_period, setup.reading_period, update_period(setup)
    return Machine(
        estimation or 0,  # type: ignore[arg-type]
        estimates=watching is not None,
        policy=new_deciding(setup, watching.filter, task) if watching and plans else 0,  # type: ignore[arg-type]
        plans=plans,
        informed=_informed(watching, law, memory) if watching and law.estimates else 0,  # type: ignore[arg-type]
        informs=bool(law.estimates),
        control=controlling(wiring, law).address,
        memory=memory,
        first_memory=np.array(first, float).reshape(-1, 1 + len(sensors)),
        heeded=np.isin(sensors, law.sensors).astype(float),
        tuning=np.array([setup.dt, *control.constants()]),
        setpoint=np.concatenate(
            [[0.0, 1.0], task[:-1], [d.initial for d in setup.decisions], np.zeros(channels)]
        ),
        task=task,
        channels=channels,
        signals=signals,
        heard=np.zeros(len(signals)),
        integrals=np.zeros(len(signals)),
        times=np.zeros(2),
        status=np.zeros(3),
        inputs=len(inputs),
        sensors=len(sensors),
        open_loop=law.open_loop,
        dt=setup.dt,
        stride=math.gcd(*periods) if watching else periods[0],
        control_period=periods[0],
        reading_period=periods[1],
        update_period=periods[2],
    )


def _informed(watching: Observer, law: Law, memory: Floats) -> Informed:
    estimate = watching.filter
    size = 2 * len(estimate.system.equations.states) + len(estimate.extras)
    return informed(estimate.data, size, estimate.system, law, memory)


def _estimation(setup: Setup, watching: Observer) -> Estimation:
    estimate = watching.filter
    system, n = estimate.system, len(estimate.system.equations.states)
    return Estimation(
        estimate.data,
        watching.watch._replace(past=watching.watch.past[:2]),  # which only an audit reads
        setup.scenario.supervisor.reopening(system, watching.factor),
        summary=np.zeros(2 * n + len(estimate.extras)),
        added=np.zeros(n),
        means=np.zeros(n),
        shown=np.array([system.equations.states.index(name) for name in system.equations.shown], np.int64),
        bounds=_bounding(system.equations).address,
        factor=watching.factor,
        longest=_MOST_STEPS * system.dt,
    )


@functools.cache
def _bounding(eq: Equations) -> Native:
    """f(summary, factor, estimate, low, high)."""
    code, n = Code(), len(eq.states)
    summary, factor, outputs = code.array().load(2 * n), code.number(), [code.array() for _ in range(3)]
    wrapped = within_limits(code, replace(eq, limits={}), summary[:n])
    for k, name in enumerate(eq.shown):
        mean = wrapped[i := eq.states.index(name)]
        half, (low, high) = factor * code.function("sqrt", code.clip(summary[n + i], low=0.0)), eq.limit(name)
        outputs[0][k], outputs[1][k] = mean, code.clip(mean - half, low=low)
        outputs[2][k] = code.clip(mean + half, high=high)
    return code.compile()
