"""A mission as it is seen by a machine whose clock runs behind the run's."""

import math
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.missions.base import Constant, Mission
from hac.missions.markov import Futures, Random
from hac.missions.schedule import Schedule
from hac.model.units import to_time

_CYCLES = 10  # in a life, from which on it matters little where in the cycle it starts


class Later(Mission):
    """What `mission` asks for from the time `by` on."""

    mission: Mission
    by: float
    alike: bool
    """Whether a life that starts then is much like one that starts at 0."""

    def realise(self, until: float, unit: str, rng: np.random.Generator) -> Schedule:
        return onward(self.mission.realise(until + self.by, unit, rng), self.by)


class LaterByChance(Later):
    def forecast(
        self,
        now: float,
        until: float,
        present: Floats | None,
        count: int,
        unit: str,
        rng: np.random.Generator,
    ) -> Schedule:
        return _earlier(
            self.mission.forecast(now + self.by, until + self.by, present, count, unit, rng), self.by, now
        )


def later(mission: Mission, by: float, life: float, unit: str) -> Mission:
    """The mission from the time `by` on, for a life of about this length."""
    if isinstance(mission, Constant) or not by:
        return mission
    if type(mission).forecast is not Mission.forecast:
        return LaterByChance(mission=mission, by=by, alike=isinstance(mission, Random))
    if (stated := getattr(mission, "period", None)) is None:
        return Later(mission=mission, by=by, alike=False)
    period = to_time(stated, unit)
    phase = by % period
    if min(phase, period - phase) < 1e-9 * period:
        return mission
    return Later(mission=mission, by=phase, alike=_CYCLES * period <= life)


def as_at_first(mission: Mission) -> Mission:
    """The mission from its own start if that is much the same, so that what was worked out for it serves again."""
    return mission.mission if isinstance(mission, Later) and mission.alike else mission


def onward(course: Schedule, start: float, end: float = math.inf) -> Schedule:
    """The stretch from `start` to `end`, with times that count from its start."""
    return _earlier(course.between(start, end), start, 0.0)


def _earlier(course: Schedule, by: float, first: float) -> Schedule:
    """`first` is where it then starts, which a subtraction would miss by its rounding."""
    course = replace(course, times=np.append(first, np.maximum(course.times[1:] - by, first)))
    if not isinstance(course, Futures):
        return course
    draw = course.onward

    def again(now: float, present: Floats, rng: np.random.Generator) -> Schedule:
        return _earlier(draw(now=now + by, present=present, rng=rng), by, now)

    return replace(course, onward=again)
