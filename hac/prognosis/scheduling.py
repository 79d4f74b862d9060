"""Whether a prediction may give a controller each sample's own state in place of the estimate.

Running a filter for each sample would cost as much as a study. But a controller that is given the state knows more
than the real one will. So some samples are run again with the estimate off by the filter's standard deviation.
"""

import copy
from dataclasses import replace

import numpy as np

from hac.controllers.base import ERROR, own
from hac.estimators.structure import seen_states
from hac.model.units import format_time
from hac.native.code import LANES
from hac.prognosis.method import Cloud, Method, Trip, Unaffordable

_MATTERS = 0.02  # of the remaining life


def clairvoyance(method: Method, cloud: Cloud, trip: Trip, life: float) -> str:
    """A warning if the error of an estimate that the controller reads would change the remaining `life`."""
    law, eq = cloud.control.law, cloud.system.equations
    if not law.estimates or life <= 0:
        return ""
    first = np.arange(min(len(cloud), LANES))
    few, midway = cloud.take(first), np.array([cloud.time + life / 2])
    trip = replace(trip, reference=trip.reference.futures(first), at=midway, scale=life)
    try:
        paths = method.run(few, trip).paths
        for name in dict.fromkeys(law.estimates.values()):
            spread = float(cloud.states[name].std())
            if name in paths and name not in seen_states(eq):  # then no reading will keep the spread down
                spread = max(spread, float(np.ma.masked_invalid(paths[name]).std() or 0.0))
            ends = [_mean_end(method, few, trip, name, error) for error in (-spread, spread) if spread]
            if ends and (share := abs(ends[1] - ends[0]) / 2 / life) > _MATTERS:
                return (
                    f"At {format_time(cloud.time, cloud.system.time_unit)} the filter knew {name} only to within "
                    f"{spread:.2g}, and the controller reads its estimate. That error changes the life by "
                    f"{100 * share:.2g} %, but predictions give the controller each sample's true {name}, so the "
                    "predicted life and the risk may be wrong. Confirm them with a study."
                )
    except Unaffordable:
        return "The controller reads the estimate, but predictions give it each sample's true state."
    return ""


def _mean_end(method: Method, cloud: Cloud, trip: Trip, name: str, error: float) -> float:
    control = cloud.control
    errors = {x + ERROR: error for x, state in control.law.estimates.items() if state == name}
    known = {**cloud.known, **{own(key).name: error for key in errors}}
    misled = replace(cloud, control=replace(control, values=control.values | errors), known=known)
    # A method may keep tables for the values that it last ran with.
    return float(np.fmin(copy.copy(method).run(misled, trip).end, trip.end).mean())
