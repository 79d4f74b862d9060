"""A cloud with the method that is to run it, ready for one reference or many."""

from dataclasses import dataclass, field, replace

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.prognosis.method import NO_TIMES, Cloud, Lives, Method, Trip, Unaffordable
from hac.prognosis.prediction import Prediction
from hac.prognosis.stepping import typical_life
from hac.prognosis.totals import TOTAL

MOST_RECORDED = 50_000_000


@dataclass(frozen=True, eq=False)
class Forecast:
    method: Method
    cloud: Cloud
    steps: int
    changes: Floats
    """The times at which the mission changes."""
    demand: Schedule | None = field(default=None, kw_only=True)
    """What the tracking cost is measured from, if the cloud counts it."""
    until: float | None = field(default=None, kw_only=True)
    """When the totals end, if that is before the horizon."""

    @property
    def noisy(self) -> bool:
        return bool(self.method.noises(self.cloud))

    def quiet(self) -> "Forecast":
        """The same states, with nothing left to chance."""
        return replace(self, cloud=self.cloud.without(self.cloud.system.noises))

    def run(
        self, reference: Schedule, horizon: float, scale: float | None = None, at: Floats = NO_TIMES
    ) -> Prediction:
        """The prediction under a reference, with states recorded at the times `at`.

        Long steps hold process noise for `scale / steps` at a time, where `scale` is the remaining life
        that matters most. If it is not given, a few samples run ahead to find it.
        """
        cloud, system, at = self.cloud, self.cloud.system, np.asarray(at, float)
        at = np.unique(at[(at >= cloud.time) & (at <= horizon)])
        if len(cloud.states) * len(cloud) * len(at) > MOST_RECORDED:
            raise InputError(f"trajectories would hold over {MOST_RECORDED:,} numbers: record fewer times")
        stops = at if self.until is None else np.union1d(at, [self.until])
        trip = Trip(reference, horizon, scale or 0.0, self.steps, self.changes, stops, demand=self.demand)
        try:
            lives = self._lives(
                trip if scale else replace(trip, scale=typical_life(self.method, cloud, trip))
            )
        except Unaffordable as cause:
            raise InputError(
                f'predictor.method = "{self.method.name}" cannot be used, since {cause}'
            ) from None
        if np.isnan(lives.end).any():
            raise InputError(
                f"in the prediction at time {cloud.time:g}, the state of {np.isnan(lives.end).sum()} of "
                f"{len(lives.end)} samples stopped being a number. Look for a division by zero in "
                f"{system.name}, give its states limits (low=, high=) that keep its equations defined, or "
                "use a shorter dt."
            )
        eq, totals = system.equations, dict(lives.totals)
        if self.until is not None:
            lives, totals = _cut_short(lives, stops, at, self.until)
        paths = {name: path for name, path in lives.paths.items() if name in eq.shown}
        return Prediction(
            cloud.time,
            horizon,
            lives.end,
            lives.mode,
            tuple(eq.failures),
            at,
            paths,
            system.time_unit,
            system.units,
            totals=totals,
        )

    def _lives(self, trip: Trip) -> Lives:
        return self.method.run(self.cloud, trip)


def _cut_short(lives: Lives, stops: Floats, at: Floats, until: float) -> tuple[Lives, dict[str, Floats]]:
    """The lives with only the records `at`, and their totals up to one of the `stops`."""
    then = {name: lives.paths[TOTAL + name][:, stops.searchsorted(until)] for name in lives.totals}
    totals = {name: np.where(np.isnan(x), lives.totals[name], x) for name, x in then.items()}
    return replace(lives, paths={name: x[:, np.isin(stops, at)] for name, x in lives.paths.items()}), totals
