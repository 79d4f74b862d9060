"""What a scenario tells a policy that a log does not hold: weights, steady demands, and when a new mission begins."""

import math

import numpy as np

from hac.aliases import Floats
from hac.missions.base import Constant, Mission
from hac.native.random import stream
from hac.scenarios.events import Draws, changed_controller, timeline
from hac.scenarios.setup import Setup


def missions(setup: Setup) -> list[tuple[float, Mission]]:
    """Each mission with the time at which it begins."""
    found, controller = [(0.0, setup.mission)], setup.scenario.controller
    for change in timeline(setup, Draws(setup.scenario.seed)):
        if (change.section, change.name) == ("controller", "reference"):
            found.append(
                (change.time, setup.mission_from(changed_controller(controller, change.name, change.value)))
            )
    return found


def has_ramps(setup: Setup) -> bool:
    return any(x.realise(setup.duration, setup.unit, stream(0)).slopes.any() for _, x in missions(setup))


def cues(setup: Setup, weighs: bool) -> Floats:
    """Rows of a time, whether it calls for a plan, the weight, and the demand, which is NaN under a profile."""
    listed, rows = missions(setup), []
    for k, (start, mission) in enumerate(listed):
        end = listed[k + 1][0] if k + 1 < len(listed) else max(setup.duration, start) + setup.dt
        course = mission.realise(end + setup.dt, setup.unit, stream(0)).between(start, end)
        demand = course.values[0, 0] * (1.0 if isinstance(mission, Constant) else math.nan)
        turns = np.flatnonzero(np.diff(course.weights)) + 1 if weighs else ()
        rows += [[start, k > 0, course.weights[0], *demand]]
        rows += [[course.times[piece], 0.0, course.weights[piece], *demand] for piece in turns]
    return np.array(rows, float)
