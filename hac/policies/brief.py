"""What a policy is worked out from: the estimate, the model and the mission's law, and nothing true.

Work is counted as in `prognosis.choice`, in steps of a plain plant and never in seconds, so that a policy repeats.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.native.random import stream
from hac.policies.planner import PolicyPlanner
from hac.prognosis.belief import Belief
from hac.prognosis.method import Cloud, Method, Trip
from hac.prognosis.stepping import EverySample

_NUMBERS = 2_000_000  # samples times pieces of a mission, in one array
_STAGE, _PIECE, _LONG_STEP = 100, 15, 150  # the work of one sample for each of these


class Run(NamedTuple):
    """What became of the samples of a cloud."""

    ends: Floats
    rewards: Floats
    survivors: Cloud


@dataclass(frozen=True, eq=False)
class Brief:
    planner: PolicyPlanner
    origin: Cloud
    """The loop as it is now, with no samples yet. It counts the objective."""
    belief: Belief
    reopened: Floats
    """The standard deviation that a restart would give each state."""
    times: Floats
    """When plans are due, and lastly the time that a life must reach."""
    futures: Callable[[float, int, np.random.Generator], Schedule]
    """Draws the mission up to a time, for a number of samples."""
    standing: Floats | None
    """Where the decisions stand, if a rate is limited."""
    channels: tuple[str, ...]
    """The names of the reference's channels, and then of the other decisions."""
    method: Method
    steps: int
    """In how many pieces over the span long steps draw the noise."""
    effort: float = 1.0
    """The share of the usual work to spend."""
    haste: float = 0.0
    """The share by which real wear may be faster than the method's. Predicted lives age that much faster."""

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.origin.time)

    def stream(self, *purpose: object) -> np.random.Generator:
        """Random numbers that no run's seed bears on, so that all lives of a study follow one policy."""
        return stream(0, "policy", round(self.origin.time / self.origin.dt), *purpose)

    def cloud(self, count: int, rng: np.random.Generator) -> Cloud:
        return self.origin.filled(self.belief.sample(count, rng), rng)

    @functools.cached_property
    def pieces(self) -> int:
        """How many pieces the mission has."""
        return len(self.futures(self.times[-1], 1, self.stream("pieces")).times)

    def most_futures(self, length: float) -> int:
        """How many futures of this length can be held at once."""
        return max(int(2 * _NUMBERS / (1 + self.pieces * length / self.span)), 1)

    def mission(self, end: float, count: int, rng: np.random.Generator) -> Schedule:
        """Futures for so many samples, or as many as can be held."""
        return self.futures(end, min(count, self.most_futures(end - self.origin.time)), rng)

    def affordable(self, work: float, length: float, stages: float, least: int, most: int) -> int:
        """How many samples can be run for this length of time, in so many stages, with this much work."""
        pieces = self.pieces * length / self.span
        if isinstance(self.method, EverySample):
            own = self.method.cost(self.origin) * length / self.origin.dt
        else:
            own = _LONG_STEP * (3 * stages + pieces + self.steps * length / self.span)
        count = int(self.effort * work / (own + _STAGE * stages + _PIECE * pieces))
        return max(min(count, most), least)

    def on_grid(self, length: float) -> float:
        """The nearest whole number of the controller's periods."""
        period = self.origin.dt * self.origin.period
        return max(round(length / period), 1) * period

    def follow(self, cloud: Cloud, reference: Schedule, demand: Schedule, end: float) -> Run:
        trip = Trip(reference, end, self.span, self.steps, demand.times, demand=demand)
        lives, survivors = self.method.onward(cloud, trip)
        return Run(lives.end, self.planner.sign * lives.totals[self.planner.total], survivors)

    def hastened(self, cloud: Cloud, reference: Schedule, demand: Schedule, end: float) -> Run:
        """The same for a cloud whose own clock runs fast, with the results by the real one."""
        if not self.haste:
            return self.follow(cloud, reference, demand, end)
        start, real = cloud.time, reference.times[0]
        stop = max(
            self.origin.time + self.on_grid((end - self.origin.time) * (1 + self.haste)), start + cloud.dt
        )
        ratio = (stop - start) / (end - real)
        reference, demand = (
            Schedule(start + (s.times - real) * ratio, s.values, s.slopes / ratio, s.weights)
            for s in (reference, demand)
        )
        ends, rewards, survivors = self.follow(cloud, reference, demand, stop)
        return Run(real + (ends - start) / ratio, rewards / ratio, survivors)

    def hold(self, cloud: Cloud, settings: Floats, mission: Schedule, futures: Ints, end: float) -> Run:
        """Run each sample with its own row of the settings, or all with one, on its own future of the mission."""
        ends, rewards, alive = np.full(len(cloud), math.inf), np.zeros(len(cloud)), np.arange(len(cloud))
        changes = mission.times[(mission.times > cloud.time) & (mission.times < end)]
        stride = max(_NUMBERS // max(len(cloud), 1), 1)
        for stop in (*changes[stride::stride], end):
            if not len(alive):
                break
            demand = mission.between(cloud.time, stop).futures(futures[alive])
            own = settings[alive] if len(settings) > 1 else settings
            run = self.follow(cloud, self.planner.reference_for(demand, own[:, None], stop), demand, stop)
            ends[alive], cloud = run.ends, run.survivors
            rewards[alive] += run.rewards
            alive = alive[run.ends == math.inf]
        return Run(ends, rewards, cloud)

    def broken(self) -> InputError:
        return InputError(
            f"in the lives from which the policy is worked out, a state of {self.origin.system.name} stopped being a "
            "number. Look for a division by zero, give its states limits (low=, high=), narrow the bounds of the "
            "decisions, or use a shorter dt."
        )
