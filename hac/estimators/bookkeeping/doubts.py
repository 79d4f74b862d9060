"""What the bookkeeping cannot vouch for."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from hac.aliases import Floats
from hac.estimators.base import Filter
from hac.estimators.bookkeeping.followed import tallies
from hac.estimators.bookkeeping.shadows import causes_of_stress
from hac.estimators.structure import downstream, failing_states, seen_states, upstream
from hac.model.equations import names_in, shock_noises
from hac.model.fatigue import range_warnings
from hac.model.system import System
from hac.native.functions import Shock
from hac.native.lower import evaluator

_RAREST = 1e-6  # shocks a step
_ROUGH = 0.1
_MISSED = 8.0  # standard deviations
_LOOSE = 0.02  # the relative spread of a constant that still counts


def shock_leeway(system: System, sensors: Sequence[str]) -> Floats:
    """For each sensor, how many times further out than other noise a shock may throw it; 0 if none reach it.

    A filter spreads the variance of a shock over the 1 / (rate dt) steps between two.
    """
    eq, leeway = system.equations, np.zeros(len(sensors))
    names = (*eq.states, *eq.inputs)
    values = dict(zip((*names, *eq.constants), (*system.means(names), *system.constants()), strict=True))
    for shock in {shock for e in eq.dynamics.values() for shock in e.atoms(Shock)}:
        rate = np.fmax(evaluator((shock.args[0],))(values | {"time": 0.0})[0] * system.dt, _RAREST)
        struck = downstream(eq, [shock.args[1].name]) - {*eq.flags, *eq.hidden}
        reached = [name in eq.sensors and bool(names_in([eq.sensors[name]]) & struck) for name in sensors]
        leeway = np.maximum(leeway, np.array(reached, float) * max(1 / math.sqrt(rate), 1.0))
    return leeway


def missed_shocks(estimate: Filter, u: Floats, y: Floats, time: float) -> list[str]:
    """Warnings if the estimate has not reached the readings y, as when no particle had so large a shock."""
    system, eq, found = estimate.system, estimate.system.equations, []
    mean, covariance = estimate.moments()
    laws = [system.noises[name] for name in eq.sensor_noises]
    values = dict(zip((*eq.constants, *eq.states), (*system.constants(), *mean), strict=True))
    values = dict(zip(estimate.inputs, u, strict=True)) | values | {"time": time}
    values |= {name: law.mean for name, law in zip(eq.sensor_noises, laws, strict=True)}
    for name, reading, leeway in zip(
        estimate.sensors, y, shock_leeway(system, estimate.sensors), strict=True
    ):
        if not leeway or name in eq.sensor_periods or math.isnan(reading):
            continue
        sensor = (eq.sensors[name],)
        by_state, by_noise = (evaluator(sensor, by)(values)[0] for by in (eq.states, eq.sensor_noises))
        variance = by_state @ covariance @ by_state + by_noise**2 @ [law.std**2 for law in laws]
        expected = evaluator(sensor)(values)[0]
        if (reading - expected) ** 2 > _MISSED**2 * variance > 0:
            found.append(
                f"Sensor {name} last read {reading:.4g}, but the estimate has only reached {expected:.4g}. The "
                "filter has missed part of a shock, so the predicted life is wrong until it has caught up. Use "
                'more particles, or estimator.kind = "ekf".'
            )
    return found


def doubts(
    system: System, inner: Filter, memory: Mapping[str, float], roughness: Sequence[float]
) -> list[str]:
    """Warnings, given the largest value of each state of memory, and the roughness of each count."""
    eq, own = system.equations, inner.system.equations
    found = range_warnings(eq, memory, eq.fatigues)
    mean, covariance = inner.moments()
    loose = {
        x for x, m, v in zip(own.states, mean, covariance.diagonal(), strict=True) if v > (_LOOSE * m) ** 2
    }
    for name, rough in zip(eq.fatigues, roughness, strict=True):
        if rough > _ROUGH:
            found.append(
                f"The readings tell only part of the stress of {name}, so the damage so far is known to about "
                f"{100 * rough:.0f} %, and is more likely too high than too low. A better sensor would mend that."
            )
        unweighed = causes_of_stress(eq, name) - seen_states(eq) - names_in([tallies(eq)[name].weight])
        if constants := [x for x in sorted(unweighed & loose) if eq.rate(x) == 0]:
            found.append(
                f"The cycles of {name} so far were counted at the mean of {constants[0]}, which is uncertain and "
                "which no sensor tells of. So the spread of the damage and of the life is too narrow. Measure the "
                "stress, or put that doubt into the strength."
            )
    for name in eq.shocks if inner.gaussian() else ():
        struck = {x for x, e in own.dynamics.items() if shock_noises(name)[0] in names_in([e])}
        if unseen := struck & upstream(own, failing_states(own)) - seen_states(own):
            found.append(
                f"No sensor sees what the shocks {name} do to {min(unseen)}, and a Kalman "
                "filter takes their sum for normal. That understates "
                'the risk unless there have been dozens. Use estimator.kind = "pf".'
            )
    return found
