"""Choosing a method: the quickest that is shown to agree with the simulator, or the one that the user named.

Work is counted in steps of one sample of a plain plant, about 3 ns each, and never in seconds.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from hac.controllers.base import Law
from hac.controllers.closed_loop import driving, slow_loop, smooth_loop
from hac.errors import InputError
from hac.native.code import LANES
from hac.prognosis.audit.finding import Finding
from hac.prognosis.audit.trial import Trial
from hac.prognosis.averaging.averaged import Averaged, Grid
from hac.prognosis.averaging.design import design
from hac.prognosis.method import NO_TIMES, Cloud, Method, MethodName, Trip, Unaffordable
from hac.prognosis.signals import Signal, knots_of, scan
from hac.prognosis.stepping import MOST_STEPS, EverySample, LongSteps
from hac.prognosis.timescales import Timescales

_ORDER: tuple[MethodName, ...] = ("slow", "implicit", "averaged")
_FEW_STEPS = 2000  # so few that taking them all costs no more than long steps would
_ONE_PREDICTION, _WHOLE_RUN = 4e9, 6e10  # the most work that is affordable
_TABLE = 3e9


@dataclass(frozen=True)
class Demand:
    """What the predictions that follow will ask of a method."""

    method: MethodName
    samples: int
    runs: float
    """How many predictions of this length they add up to."""
    trifle: float
    """The work for all of them that is not worth a shortcut."""
    risk: float


@dataclass(frozen=True)
class Choice:
    """A method and its audit, in plain values from which the method can be made again."""

    name: MethodName
    finding: Finding
    start: float
    end: float
    scales: Timescales | None = None
    grid: Grid | None = None
    slow_off: float | None = None
    """The discrepancy of the model's own slow equations, if they were turned down."""


def exact_for(cloud: Cloud) -> EverySample:
    model = cloud.system.equations
    return EverySample(model, driving(model, cloud.control.law))


def first_choice(method: MethodName, cloud: Cloud) -> MethodName:
    """What would be used with no audit. It refuses, before a run starts, a method that the loop rules out."""
    why = _unmeasurable(cloud)
    if method == "auto" and why:
        method = "slow" if _has_slow(cloud, True) else "implicit"
    if method in ("slow", "implicit"):
        _long_steps(method, cloud, ())
    elif why:
        exact_for(cloud)
        raise InputError(f'method = "{method}" runs every sample, which it cannot, since {why}')
    return method


def build(choice: Choice, cloud: Cloud) -> Method:
    if choice.name == "full":
        return exact_for(cloud)
    signals = _signals(cloud.at(choice.start, {}), choice.end)
    if choice.scales and choice.grid:
        return Averaged(cloud, exact_for(cloud), choice.scales, signals, choice.grid)
    return _long_steps(choice.name, cloud, signals)


def choose(
    demand: Demand, cloud: Cloud, trip: Trip, before: tuple[Choice, Method] | None
) -> tuple[Choice, Method]:
    """`before` is the choice for the same loop at another load or time. What it passed over is not tried again."""
    start, end = cloud.time, 2 * trip.end - cloud.time
    if demand.method == "full":
        return Choice("full", Finding(True, 0.0), start, math.inf), exact_for(cloud)
    if (why := _unmeasurable(cloud)) is not None:
        choice = Choice(first_choice(demand.method, cloud), Finding(False, reason=why), start, end)
        return choice, build(choice, cloud)

    old = before[0] if before else None
    exact = before[1] if before and isinstance(before[1], EverySample) else exact_for(cloud)
    before = before if old and trip.end <= old.end else None
    end = old.end if before and old else end
    steps = (trip.end - start) / cloud.dt
    lanes = (
        LANES
        if cloud.alike and not exact.noises(cloud) and len(trip.reference.values) == 1
        else demand.samples
    )
    per_step = max(lanes, LANES) * exact.cost(cloud)
    if demand.method == "auto" and _ends_within(
        exact, cloud, trip, max(_FEW_STEPS / exact.cost(cloud), demand.trifle / demand.runs / per_step)
    ):
        return Choice("full", Finding(True, 0.0), start, end, slow_off=old.slow_off if old else None), exact

    most = _ONE_PREDICTION / max(demand.samples, LANES)
    most = min(most, steps * exact.cost(cloud) / 2) if demand.method == "auto" else max(most, 1e6)
    start = old.start if before and old else start
    signals = _signals(cloud.at(start, {}), end)
    trial = Trial(exact, cloud, replace(trip, most=most), signals, demand.risk, old.scales if old else None)
    names = _ORDER[_ORDER.index(old.name) if old and old.name in _ORDER else 0 :]
    tried: list[tuple[Choice, Method]] = []
    slow_off, why = old.slow_off if old else None, ""
    for name in names if demand.method == "auto" else (demand.method,):
        try:
            for method in _candidates(name, trial, before, demand.method != "auto"):
                found = _audited(trial, method, demand.method != "auto")
                grid, scales = (
                    (method.grid, method.scales) if isinstance(method, Averaged) else (None, trial.scales)
                )
                tried.append((Choice(name, found, start, end, scales, grid, slow_off), method))
                if found.agrees:
                    return tried[-1]
                slow_off = found.discrepancy if name == "slow" else slow_off
        except Unaffordable as cause:
            why = str(cause)

    affordable = min(_ONE_PREDICTION, _WHOLE_RUN / demand.runs) / per_step
    if demand.method == "auto" and (_ends_within(exact, cloud, trip, affordable, tried) or not tried):
        if steps > MOST_STEPS:
            raise InputError(
                f"the horizon is too far off to run every sample, and averaging will not do: {why}"
            )
        return Choice("full", Finding(True, 0.0), start, end, slow_off=slow_off), exact
    if not tried:
        raise InputError(f'method = "{demand.method}" cannot be used, since {why}')
    return min(
        tried, key=lambda pair: (pair[0].name != tried[-1][0].name, pair[0].finding.discrepancy or math.inf)
    )


def _audited(trial: Trial, method: Method, named: bool) -> Finding:
    if isinstance(method, LongSteps) and not all(signal.traceable for signal in trial.signals):
        return Finding(
            False, reason="the equations have cycles or pulses in time that long steps may pass over"
        )
    try:
        return trial.audit(method)
    except Unaffordable as cause:
        if named and isinstance(method, LongSteps):
            return Finding(False, reason=str(cause))
        raise
    finally:
        if isinstance(method, Averaged):
            method.bursts.allowed = math.inf


def _candidates(
    name: MethodName, trial: Trial, before: tuple[Choice, Method] | None, named: bool
) -> Iterator[Method]:
    cloud, trip = trial.cloud, trial.trip
    if before and before[0].name == name:
        yield before[1]
    elif name != "averaged":
        noisy_steps = cloud.system.equations.discrete and cloud.system.noisy
        if named or (_has_slow(cloud, False) if name == "slow" else not noisy_steps):
            method = _long_steps(name, cloud, trial.signals)
            if named or all(signal.traceable for signal in trial.signals):
                yield method
    if name != "averaged":
        return
    life = trip.end - cloud.time
    for fine in (False, True):
        for _ in range(3):  # what is slow depends on the life, which is not known before
            scales = trial.measured(life)
            averaged = design(cloud, trial.exact, scales, trial.signals, trip, fine)
            averaged.bursts.allowed = _TABLE
            life = float(
                np.median(np.minimum(np.nan_to_num(trial.life(averaged)[1], nan=trip.end), trip.end))
                - cloud.time
            )
            if trial.measured(max(life, cloud.dt)) is scales:
                break
        yield averaged


def _ends_within(
    exact: EverySample,
    cloud: Cloud,
    trip: Trip,
    steps: float,
    tried: list[tuple[Choice, Method]] | None = None,
) -> bool:
    """Whether the trip, or else nearly every life, takes no more than so many steps."""
    end = cloud.time + steps * cloud.dt
    if trip.end <= end:
        return True
    if tried and all(choice.finding.life > 4 * end - 3 * cloud.time for choice, _ in tried):
        return False
    first = np.arange(min(LANES, len(cloud)))
    ends = exact.run(cloud.take(first), replace(trip, reference=trip.reference.futures(first), end=end)).end
    return bool(np.isinf(ends).mean() < 0.04)


def _has_slow(cloud: Cloud, sure: bool) -> bool:
    model, law = cloud.system.equations, cloud.control.law
    fits = model.tracked in (law.follows, ("reference",) * len(law.follows))
    return bool(model.slow) and fits and (law.exact or not sure)


def _unmeasurable(cloud: Cloud) -> str | None:
    """Why the simulator's own loop cannot be run ahead, if so."""
    try:
        law = exact_for(cloud).law
    except InputError:
        if cloud.control.law.pure:
            return "the estimator's model lacks a sensor that the controller reads"
        return "the controller is a Python object with no stand_in"
    if not (law.open_loop or math.isclose(cloud.period * cloud.dt, cloud.control.period, rel_tol=1e-6)):
        return "estimator.dt does not divide the controller's period"
    return None


def smooth_method(method: Method) -> Method:
    """A method whose lives, without noise, change smoothly with the reference. It need not be accurate."""
    if isinstance(method, EverySample):
        return LongSteps("implicit", smooth_loop(method.model, method.law), NO_TIMES)
    return method


def _signals(cloud: Cloud, end: float) -> tuple[Signal, ...]:
    return scan(cloud, Law({}) if _unmeasurable(cloud) else exact_for(cloud).law, end)


def _long_steps(name: MethodName, cloud: Cloud, signals: tuple[Signal, ...]) -> LongSteps:
    system, law = cloud.system, cloud.control.law
    model = system.equations
    if name == "slow":
        if len(model.tracked) != len(law.follows) or not model.slow:
            raise InputError(f"{system.name} has no slow() that takes the {len(law.follows)} reference(s)")
        return LongSteps(name, slow_loop(model, law), knots_of(signals))
    if model.discrete and system.noisy:
        raise InputError(
            'long steps cannot stand for the noise of a model written with step(): use "averaged" or "full"'
        )
    return LongSteps(name, smooth_loop(model, driving(model, law)), knots_of(signals))
