"""Closed forms of renewal theory (Barlow and Proschan 1965), and scenarios to compare with them."""

import numpy as np
from scipy import integrate

from tests.support import changed

WORK = {"preventive": {"cost": 1.0, "downtime": 3}, "corrective": {"cost": 6.0, "downtime": 30}}


def maintained(scenario, duration, estimator=None, **maintenance):
    changes = {} if estimator is None else {"estimator__kind": estimator}
    return changed(scenario, duration=duration, maintenance=WORK | maintenance, **changes)


def replacement_by_age(life, age, work=WORK):
    """The cost per unit of time and the availability."""
    chances = np.array([life.sf(age), life.cdf(age)])
    costs, stops = (np.array([job[key] for job in work.values()]) for key in ("cost", "downtime"))
    served = integrate.quad(life.sf, 0, age)[0]
    cycle = served + chances @ stops
    return chances @ costs / cycle, served / cycle
