"""Where the way from a state to a sensor bends within that state's spread, so that a slope misleads.

A gauge that sees nothing below some wear is the plainest case. Once the estimate passes that level, one
Gaussian takes a reading of nothing for proof that the wear is just there, however far below it really is.
"""

import contextlib

import numpy as np
import sympy

from hac.aliases import Floats
from hac.errors import InputError
from hac.estimators.shape import fixed_doubts
from hac.estimators.structure import failing_states, is_affine, seen_states, upstream
from hac.model.distributions import as_law
from hac.model.equations import margin, names_in
from hac.model.system import System
from hac.native.lower import evaluator

_CURVED, _SHARP = 0.25, 0.6
"""A second difference over the whole change, for a sensor and for a rate. It is 1 where a flat stretch ends."""
_WAY = np.geomspace(0.02, 0.95, 50)  # shares of the way to a failure
_WIDEST = 0.5  # the spread of the wear, as a share of it


def misread_doubts(system: System) -> list[str]:
    """The uncertain first values, and the constants of the wear, over whose spread the readings bend."""
    eq, found = system.equations, []
    priors = {name: prior for name in eq.states if (prior := as_law(system.values[name])).std}
    for name, prior in priors.items():
        if _bends(system, name, _sensors(system, name), np.array([[prior.mean, prior.std]]), _CURVED):
            found.append(name)
    for wear in sorted(failing_states(eq)):
        sensors, rates = _sensors(system, wear), _rates(system, wear)
        if not (sensors or rates):
            continue
        worn, causes = _changes_to_failure(system, wear), upstream(eq, [wear]) & {wear, *fixed_doubts(system)}
        for name in (name for name in priors if name in causes):
            mean, std = priors[name].mean, priors[name].std
            spread = np.full_like(worn, std) if name == wear else worn * std / max(abs(mean), std / _WIDEST)
            points = np.column_stack([system.means([wear])[0] + worn, spread])
            if _bends(system, wear, sensors, points, _CURVED) or _bends(system, wear, rates, points, _SHARP):
                found.append(name)
    return found


def _sensors(system: System, name: str) -> list[sympy.Expr]:
    eq = system.equations
    straight = {s for s, e in eq.clean_sensors.items() if s in eq.sensor_periods or is_affine(e, [name])}
    return [e for s, e in eq.sensors.items() if s not in straight]


def _rates(system: System, wear: str) -> list[sympy.Expr]:
    """The curves through which the wear moves other states that a sensor sees."""
    eq = system.equations
    return [eq.dynamics[x] for x in sorted(seen_states(eq) - {wear}) if not is_affine(eq.dynamics[x], [wear])]


def _changes_to_failure(system: System, wear: str) -> Floats:
    values, margins = _working(system, wear), tuple(map(margin, system.equations.failures.values()))
    with contextlib.suppress(InputError), np.errstate(all="ignore"):
        ways = -evaluator(margins)(values) / evaluator(margins, (wear,))(values)[:, 0]
        return np.outer(ways[np.isfinite(ways)], _WAY).ravel()
    return np.zeros(0)


def _working(system: System, name: str) -> dict[str, float]:
    """The plant at the start, but with nothing else at 0, which could hide a curve in this state."""
    eq = system.equations
    names = (*eq.states, *eq.inputs)
    values = dict(zip(eq.constants, system.constants(), strict=True)) | {"time": system.dt}
    values |= {x: mean or float(x != name) for x, mean in zip(names, system.means(names), strict=True)}
    return values | {w: noise.mean for w, noise in system.noises.items()}


def _bends(system: System, name: str, formulas: list[sympy.Expr], points: Floats, least: float) -> bool:
    """Whether a formula bends by more than its noise. Each point is a level of the state, and a spread."""
    for formula in formulas:
        values, read = _working(system, name), evaluator((formula,))
        noises = sorted(names_in([formula]) & set(system.equations.sensor_noises))
        with contextlib.suppress(InputError), np.errstate(all="ignore"):
            for level, spread in points:
                here = values | {name: level}
                near = np.clip(level + spread * np.array([-1, 0, 1]), *system.limits([name]))
                low, middle, high = (read(here | {name: x})[0] for x in near)
                before, after = np.diff([low, middle, high]) / np.diff(near) * spread
                if (bend := abs(after - before)) > least * (abs(before) + abs(after)) + 1e-9 * abs(middle):
                    shaken = (read(here | {w: here[w] + system.noises[w].std})[0] for w in noises)
                    if bend**2 > sum((reading - middle) ** 2 for reading in shaken):
                        return True
    return False
