"""What runs on the machine: the filter with its screening and supervisor, the decisions, and the controller."""

import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hac.advice.advisor import Advisor
from hac.aliases import Floats
from hac.errors import InputError
from hac.estimators.bookkeeping.followed import needs_bookkeeping
from hac.estimators.ekf import EKF
from hac.estimators.kf import KF
from hac.estimators.observer import Observer, Watch
from hac.estimators.supervisor import Reopening
from hac.estimators.ukf import UKF
from hac.model.equations import Equations
from hac.model.integrate import within_limits
from hac.native.code import Code
from hac.native.link import Native
from hac.native.random import stream
from hac.planners.base import NoPlanner
from hac.scenarios.setup import Setup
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
    bounds: int
    factor: float
    longest: float


class Machine(NamedTuple):
    inner: Estimation
    estimates: bool
    control: int
    memory: Floats
    first_memory: Floats
    """By state of the controller: its first value, and what each sensor's first reading adds to that."""
    heeded: Floats
    """1 for each sensor that the controller reads."""
    tuning: Floats
    setpoint: Floats
    demand: Floats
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
    if setup.control.law.estimates:
        raise InputError("a controller that reads self.estimate cannot be exported.")
    if not setup.control.law.pure:
        raise InputError(
            'a controller that is a Python object cannot be exported. Write it as equations (kind = "equations"), '
            'or use "pi" or "linear".'
        )
    if not isinstance(scenario.planner, NoPlanner):
        raise InputError(
            "this planner simulates the future at each plan, which the exported code cannot. "
            'Set planner.kind = "none".'
        )
    if setup.model is None:
        return None
    if needs_bookkeeping(setup.model.equations):
        raise InputError(
            "the filter of a model with Fatigue, Shocks, hazards() or `needed` cannot be exported. Give "
            'estimator.model a model without them, or set estimator.kind = "none" for the controller alone.'
        )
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
    demand = mission.at(0.0).copy()
    periods = setup.control_period, setup.reading_period, update_period(setup)
    return Machine(
        _estimation(setup, watching) if watching else 0,  # type: ignore[arg-type]
        estimates=watching is not None,
        control=controlling(wiring, law).address,
        memory=np.zeros(len(law.updates)),
        first_memory=np.array(first, float).reshape(-1, 1 + len(sensors)),
        heeded=np.isin(sensors, law.sensors).astype(float),
        tuning=np.array([setup.dt, *control.constants()]),
        setpoint=np.concatenate([[0.0, 1.0], demand, 0 * demand]),
        demand=demand,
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
    for i, (name, mean) in enumerate(zip(eq.states, wrapped, strict=True)):
        half, (low, high) = factor * code.function("sqrt", code.clip(summary[n + i], low=0.0)), eq.limit(name)
        outputs[0][i], outputs[1][i] = mean, code.clip(mean - half, low=low)
        outputs[2][i] = code.clip(mean + half, high=high)
    return code.compile()
