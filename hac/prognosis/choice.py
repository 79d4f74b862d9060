"""What `predictor.method = "auto"` takes: long steps wherever they give the simulator's answer."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import sympy

from hac.controllers.base import Control
from hac.missions.schedule import Schedule
from hac.model.equations import margin, names_in
from hac.model.system import System
from hac.native.code import LANES
from hac.native.functions import External, Floor, Where
from hac.native.lower import evaluator
from hac.prognosis.forecast import Forecast, Forecaster, Method, keeps_time

_FEW_STEPS = 2000  # so few samples that taking them all costs no more than long steps would
_MANY_STEPS = 100_000  # beyond this, a model written with step() changes too little in one for it to count
_LONGEST_TRIAL = 20_000
_MATTERS = 0.02  # of the distance to a failure


def choose(system: System, control: Control, mission: Schedule, horizon: float) -> Method:
    """The method for a model with its prior, under a mission that is typical of those to come."""
    eq, law, steps = system.equations, control.law, horizon / system.dt
    if _switches_with_time([*eq.dynamics.values(), *eq.slow.values(), *eq.failures.values()]):
        return "full"
    if eq.slow and law.exact and eq.tracked in (law.follows, ("reference",) * len(law.follows)):
        return "slow"
    if eq.discrete:
        counts = any(condition.has(sympy.Eq) for condition in eq.failures.values())
        if system.noisy or counts or steps <= _MANY_STEPS:
            return "full"
    cuts = mission.times / system.dt
    if not keeps_time(system, control) or (law.open_loop and np.abs(cuts - cuts.round()).max() > 1e-6):
        return "implicit"
    return (
        "full"
        if steps <= _FEW_STEPS or _fast_noise_matters(system, control, mission, horizon)
        else "implicit"
    )


def _switches_with_time(expressions: Iterable[Any]) -> bool:
    """Whether there are pulses or cycles in time itself, which a long step would pass over unseen."""
    switches = (e.atoms(Floor, Where, sympy.Piecewise, sympy.sin, sympy.cos) for e in expressions)
    return "time" in names_in(set().union(*switches))


def _fast_noise_matters(system: System, control: Control, mission: Schedule, horizon: float) -> bool:
    """Run one plant both ways for a while, and compare how near it comes to each failure.

    Long steps average noise. That is wrong where vibration drives the wear, which shows as a different
    mean, or where a fluctuation can cross a threshold, which shows as a wider spread.
    """
    eq, span = system.equations, min(horizon / 75, _LONGEST_TRIAL * system.dt)
    if any(e.has(External) for e in eq.dynamics.values()):
        return False
    methods: tuple[Method, ...] = ("full", "implicit")
    forecasters = [Forecaster(system, control, method, horizon) for method in methods]
    resting = dict(zip(eq.inputs, system.means(eq.inputs), strict=True))
    known = forecasters[0].known(system, [control.values[name] for name in control.law.updates], resting)
    states = np.repeat(system.means(eq.states)[:, None], LANES, axis=1)
    forecasts = [Forecast(f, system, 0.0, states, known, np.random.default_rng(0), 4) for f in forecasters]
    if not forecasts[0].noisy:
        return False
    margins, distances = evaluator(tuple(map(margin, eq.failures.values()))), []
    for forecast in forecasts:
        paths = forecast.run(mission, span, span, [span]).trajectories
        ends = ({name: path[lane, 0] for name, path in paths.items()} for lane in range(LANES))
        distances.append(np.array([margins(known | end | {"time": span}) for end in ends]))
    full, long = distances
    if np.isnan(full).any():
        return True  # lives this short are cheap to run in full
    start = margins(known | dict(zip(eq.states, states[:, 0], strict=True)) | {"time": 0.0})
    bias, scatter = (
        abs(full.mean(0) - long.mean(0)),
        4 * np.hypot(full.std(0), long.std(0)) / math.sqrt(LANES),
    )
    biased = bias > scatter + _MATTERS * np.maximum(abs(full.mean(0) - start), abs(start) * span / horizon)
    wider = (full.std(0) > 2 * long.std(0)) & (3 * full.std(0) > _MATTERS * abs(start))
    return bool((biased | wider).any())
