"""One audit for all the settings that a planner may choose among.

A shortcut is tried at the setting whose life is nearest the one wanted, at a few that lie as far apart as can be,
and on lives that move from setting to setting. Errors at single settings would hide in a pool of all.
"""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats
from hac.missions.schedule import Schedule
from hac.prognosis.audit.finding import Finding
from hac.prognosis.audit.trial import Trial
from hac.prognosis.method import Method

_SCOUTED, _AUDITED = 24, 4  # settings
_SCOUTS, _SPELLS, _FUTURES = 8, 8, 32
_HOPELESS = 0.1  # of the life that is wanted: a setting with less can serve only for moments
_TRIFLE = 0.005  # of how far the settings move a total: so small an error bears on no choice among them


@dataclass(frozen=True, eq=False)
class Box:
    settings: Floats
    """One to a row, spread over all that may be chosen. None should make the loop unstable."""
    reference: Callable[[Floats], Schedule]
    """The reference under one of them."""

    @functools.cached_property
    def _places(self) -> Floats:
        ranks = np.array([np.unique(x, return_inverse=True)[1] for x in self.settings.T], float)
        ranks = ranks.reshape(-1, len(self.settings)).T
        return np.asarray(ranks / np.maximum(ranks.max(axis=0), 1))

    @functools.cached_property
    def central(self) -> int:
        return int(np.square(self._places - 0.5).sum(axis=1).argmin())

    def apart(self, first: int, among: list[int], count: int) -> list[int]:
        """Rows from the `first` on, each as far as can be from those before it."""
        rows, distance = [first], np.full(len(among), math.inf)
        while len(rows) < min(count, len(among)):
            distance = np.minimum(
                distance, np.square(self._places[among] - self._places[rows[-1]]).sum(axis=1)
            )
            rows.append(among[int(distance.argmax())])
        return rows

    def levels(self, start: float, end: float) -> list[Floats]:
        """The values of the reference, one to a row, at the centre and at each bound."""
        rows = dict.fromkeys([self.central, *self.settings.argmin(axis=0), *self.settings.argmax(axis=0)])
        return [self.reference(self.settings[row]).levels(start, end, _FUTURES) for row in rows]


def audit_box(box: Box, trial: Trial, method: Method, most: float) -> Finding:
    """`trial` gives the cloud and the trip. Raises `Unaffordable` as its own audit does."""
    lives, ranges = _scout(box, trial, method, most)
    found, slight = [], {name: _TRIFLE * size for name, size in ranges.items()}
    for reference in _references(box, trial, lives):
        found.append(trial.under(reference, slight).audit(method, most))
        if not found[-1].agrees:
            return found[-1]
    worst = max(found, key=lambda finding: finding.discrepancy or 0.0)
    return replace(
        worst,
        lateness=max(finding.lateness for finding in found),
        doubt=float(np.median([finding.doubt for finding in found])),
        life=found[0].life,
        miscount=max(finding.miscount for finding in found),
    )


def _scout(box: Box, trial: Trial, method: Method, most: float) -> tuple[dict[int, float], dict[str, float]]:
    """The life under each of some settings that are of use, and how far they move the rate of each total."""
    cloud, trip, few = trial.cloud, trial.trip, np.arange(min(_SCOUTS, len(trial.cloud)))
    lives, rates = {}, {}
    for row in box.apart(box.central, list(range(len(box.settings))), _SCOUTED):
        own = trial.under(box.reference(box.settings[row]).futures(few), {}).trip
        own = replace(own, reference=own.reference.futures(few), most=min(most, trip.most))
        seen = method.run(cloud.take(few), own)
        lived = np.clip(np.nan_to_num(seen.end, nan=0.0) - cloud.time, cloud.dt, trip.end - cloud.time)
        lives[row] = float(np.median(lived))
        rates[row] = [np.nan_to_num(seen.last[name]).sum() / lived.sum() for name in method.summed]
    least = _HOPELESS * min(trip.scale, max(lives.values()))
    useful = {row: life for row, life in lives.items() if life >= least}
    low, high = np.quantile([rates[row] for row in useful], [0.15, 0.85], axis=0)
    return useful, dict(zip(method.summed, (high - low).tolist(), strict=True))


def _references(box: Box, trial: Trial, lives: dict[int, float]) -> Iterator[Schedule]:
    nearest = min(lives, key=lambda row: abs(math.log(lives[row] / trial.trip.scale)))
    for row in box.apart(nearest, list(lives), _AUDITED):
        yield box.reference(box.settings[row])
    if len(lives) > 1:
        yield _wandering(box, list(lives), trial)


def _wandering(box: Box, rows: list[int], trial: Trial) -> Schedule:
    """Futures that each take another of these settings in each of several spells."""
    cloud, trip, futures = trial.cloud, trial.trip, np.arange(_FUTURES)
    edges = np.arange(cloud.time, trip.end, max(trip.scale / _SPELLS, (trip.end - cloud.time) / _SPELLS**2))
    times = trip.reference.between(cloud.time, trip.end, edges).times
    drawn = np.random.default_rng(cloud.keys[0]).choice(rows, (_FUTURES, len(edges)))
    drawn = drawn[:, edges.searchsorted(times, side="right") - 1, None]
    values = slopes = np.zeros((_FUTURES, len(times), 1))
    for row in rows:
        own = box.reference(box.settings[row]).futures(futures).on(times)
        values, slopes = (
            np.where(drawn == row, own.values, values),
            np.where(drawn == row, own.slopes, slopes),
        )
    return Schedule(times, values, slopes, own.weights)
