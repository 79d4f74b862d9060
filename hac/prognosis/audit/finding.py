"""What an audit finds, and how close is close enough."""

import math
from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats
from hac.prognosis.method import Cloud

_OF_REMAINING, _OF_AGE = 0.03, 0.01


@dataclass(frozen=True)
class Finding:
    agrees: bool
    discrepancy: float | None = None
    """The largest difference in the end of life, as a share of it. None if it could not be measured."""
    lateness: float = 0.0
    """How much later than the simulator the shortcut clearly has a life end."""
    doubt: float = 0.0
    """How much more that may be, as a share of the remaining life."""
    reason: str = ""
    """Why it is not shown to agree, if there is more to say than the discrepancy."""
    life: float = math.inf
    """When the median sample ends."""
    by_chance: bool = False
    """Whether the audit's own sampling error can account for the discrepancy."""
    miscount: float = 0.0
    """The largest difference in any total, as a share of it."""


def tolerance(cloud: Cloud, ends: Floats) -> Floats:
    """By how much a shortcut may miss these ends of life."""
    return _OF_REMAINING * (ends - cloud.time) + _OF_AGE * cloud.age + 2 * cloud.dt


def judged(
    cloud: Cloud, agrees: bool, ends: Floats, late: Floats, error: Floats, critical: int, life: float
) -> Finding:
    """The finding for a shortcut that is `late` by so much at these true ends of life, with this standard error.

    The `critical` one is the end that decides the risk.
    """
    clear = max(late[critical] - 2 * error[critical], 0.0)
    doubt = max(late[critical] + error[critical] - clear, 0.0) / max(ends[critical] - cloud.time, cloud.dt)
    ends = ends - cloud.serviced
    worst = int(np.argmax(abs(late) / np.maximum(ends, cloud.dt)))
    share, by_chance = abs(late[worst]) / max(ends[worst], cloud.dt), abs(late[worst]) < 3 * error[worst]
    return Finding(agrees, float(share), float(clear), float(min(doubt, 1.0)), "", life, bool(by_chance))
