"""Predictions rest on the scenario's mission, so a monitor says where its log shows another."""

import numpy as np

from hac.aliases import Floats
from hac.logs.writer import demand_names
from hac.missions.base import Constant
from hac.monitoring.follower import Follower
from hac.scenarios.setup import Setup

_LAST_ROWS, _FEWEST_ROWS = 20, 5
_OFF_COURSE = 0.05  # of the reference


def mission_warnings(setup: Setup, follower: Follower, signals: Floats) -> list[str]:
    """`signals` are the recorded rows, of which the last is the present."""
    found = [
        f"The event that sets {key} has a random time or value, so it was not applied."
        for key in dict.fromkeys(follower.unknowable)
    ]
    if not follower.advisor.forecaster:
        return found
    held, names = signals[-1], [*setup.signals[0], *setup.signals[1]]
    if follower.is_random and np.isnan(held[len(names) :]).all():
        found.append(
            "The mission is random, and the log has no demand or reference to say what it asks for now."
        )
    if not isinstance(follower.advisor.mission, Constant):
        return found
    demand = follower.demand(held)
    for channel, name in enumerate(setup.control.law.follows):
        # The logged reference tells best, then the sensor that follows it, then the input that takes it.
        places = [len(names) + channel, *(i for i in reversed(range(len(names))) if names[i] == name)]
        actual = next((signals[-_LAST_ROWS:, i] for i in places if np.isfinite(held[i])), np.zeros(0))
        actual = actual[np.isfinite(actual)]
        allowed = [
            demand[channel],
            follower.advised(demand)[channel],
            *(row[1 + channel] for row in follower.advice[-2:]),
        ]
        margin = _OFF_COURSE * max(map(abs, allowed))
        astray = (actual < min(allowed) - margin).all() or (actual > max(allowed) + margin).all()
        if astray and margin and len(actual) >= _FEWEST_ROWS:
            found.append(
                f"The log ends with {name} near {np.median(actual):.4g}, but the life is predicted for the "
                f"scenario's reference of {demand[channel]:.4g}. Set controller.reference, or log a column "
                f"{demand_names(setup)[channel]!r}."
            )
    return found
