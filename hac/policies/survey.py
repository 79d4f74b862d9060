"""What each setting earns and wears, measured on machines of all ages and on common random numbers.

A probe runs a setting for two equal spells and measures the second, when the loop has settled to it.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.policies.brief import Brief
from hac.policies.chances import chances, spared
from hac.policies.lookup import indices
from hac.policies.scouting import Scouted
from hac.policies.tables import Index
from hac.prognosis.method import Cloud
from hac.prognosis.totals import TRACKING

_SPELLS = 40  # in a life
_AT_ONCE = 60_000  # samples
_PHASES, _GOLDEN = 8, 0.6180339887
_ALIKE = 0.1  # how far a steady demand's results may lie from the real mission's, beyond chance


@dataclass(frozen=True, eq=False)
class Responses:
    """All but the last have a row for each setting. The amounts have a column for each sample."""

    settings: Floats
    lived: Floats
    rewards: Floats
    falls: Floats
    """Of the index."""
    sudden: Floats
    """The integral of the hazards, and 1 more for any other failure that the index did not foretell."""
    losses: Floats
    """The integral of the hazard of losing a spare part."""
    left: Floats
    """That, times the index which the loss would leave."""
    index: Floats

    def joined(self, more: "Responses") -> "Responses":
        rows = {
            f.name: np.vstack([getattr(part, f.name) for part in (self, more)]) for f in fields(self)[:-1]
        }
        return replace(self, **rows)


class _Group(NamedTuple):
    cloud: Cloud
    mission: Schedule
    weights: Floats
    """What each sample's reward is multiplied by."""


class Survey:
    """The demand is held steady in each probe, so that decisions can depend on it, if that is shown to be the same
    as the real mission on average. It is not where the wear comes from the demand's changes."""

    def __init__(
        self, brief: Brief, found: Scouted, index: Index, names: list[str], passing: bool, settings: int
    ) -> None:
        """`names` are the states to note, those of the index first. Some are `passing` conditions, or none."""
        self._brief, self._index, self._names = brief, index, names
        every, rng = float(np.median(np.diff(brief.times))), brief.stream("survey")
        self._spell = brief.on_grid(min(every, found.life / 8) if passing else found.life / _SPELLS)
        count = brief.affordable(8e8 / settings, 2 * self._spell, 2, 512, 8192)
        pool = sum(map(len, found.clouds))
        clouds = [
            cloud.take(rng.integers(len(cloud), size=math.ceil(count * len(cloud) / pool)), rng)
            for cloud in found.clouds
        ]
        real = brief.mission(max(clouds[-1].time + 2 * self._spell, brief.times[-1]), len(clouds[0]), rng)
        self._groups = [_Group(spared(cloud), real, np.ones(len(cloud))) for cloud in clouds]
        self.tasks = self._drawn_tasks(real, brief.origin.time, brief.span, sum(map(len, clouds)))
        """The task of each sample; all the same if decisions are not to depend on it."""
        self.drawn = self.tasks
        self.demands = np.array([self.tasks[:, :-1].min(axis=0), self.tasks[:, :-1].max(axis=0)])
        self.states = np.vstack([cloud.rows(names).T for cloud in clouds])
        """The states of each sample as its measured spell begins."""
        if np.ptp(self.tasks, axis=0).any() and not self._made_steady(found.anchor):
            self.tasks = np.zeros_like(self.tasks)
        self.states = np.vstack([self._settled(group, found.anchor) for group in self._groups])

    def measure(self, settings: Floats) -> Responses:
        return Responses(settings, *self._amounts(settings), indices(self._index, self.states))

    def _amounts(self, settings: Floats) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
        """The amounts of `Responses`."""
        batches = np.array_split(settings, math.ceil(len(settings) * len(self._groups[0].cloud) / _AT_ONCE))
        rows = [
            np.concatenate([self._probe(g, some) for g in self._groups], axis=2)
            for some in batches
            if len(some)
        ]
        lived, rewards, before, after, hazards, losses, left = np.concatenate(rows, axis=1)
        failed = np.isnan(after) & (lived > 0)
        seen = np.ma.masked_invalid(before - after)
        usual = (3 * abs(seen.mean(axis=1)) + 6 * seen.std(axis=1)).filled(math.inf)
        sudden = failed & (before > usual[:, None])
        falls = np.where(failed & ~sudden, before, seen.filled(0.0))
        return lived, rewards, falls, sudden + hazards, losses, left

    def _drawn_tasks(self, mission: Schedule, start: float, length: float, count: int) -> Floats:
        """A task for each sample, from its own future at some time in a stretch."""
        times = start + length * (self._brief.stream("tasks").permutation(count) + 0.5) / count
        piece, future = mission.piece(times), np.arange(count) % len(mission.values)
        values = (
            mission.values[future, piece]
            + mission.slopes[future, piece] * (times - mission.times[piece])[:, None]
        )
        weights = mission.weights[piece] if self._brief.planner.total == TRACKING else np.ones(count)
        return np.column_stack([values, weights])

    def _made_steady(self, anchor: Floats) -> bool:
        """Give each sample its task to hold, unless holding the tasks of a spell changes its mean results."""
        real, spell = self._groups, self._spell
        changes = np.count_nonzero(real[0].mission.times < self._brief.times[-1]) - 1
        if changes * spell > self._brief.span / 4:
            first = self._amounts(anchor)
            self._groups = [
                _held(g.cloud, self._drawn_tasks(g.mission, g.cloud.time + spell, spell, len(g.cloud)))
                for g in real
            ]
            if not all(map(_alike, first[1:3], self._amounts(anchor)[1:3])):
                few = len(real[0].mission.values) == 1 and changes * spell < _PHASES * self._brief.span
                self._groups = self._dephased(real) if few else real
                return False
        tasks = np.split(self.tasks, np.cumsum([len(group.cloud) for group in real]))
        self._groups = [_held(group.cloud, own) for group, own in zip(real, tasks, strict=False)]
        return True

    def _dephased(self, groups: list[_Group]) -> list[_Group]:
        """Each age at several points of the mission, or a busy spell would be taken for the effect of age."""
        brief, length, found = self._brief, 2 * self._spell, []
        for age, (cloud, mission, weights) in enumerate(groups):
            for phase, some in enumerate(np.array_split(np.arange(len(cloud)), min(_PHASES, len(cloud)))):
                start = brief.origin.time + brief.on_grid(
                    (brief.span - length) * ((age * _PHASES + phase) * _GOLDEN % 1)
                )
                part = mission.between(start, start + length)
                moved = Schedule(part.times - start + cloud.time, part.values, part.slopes, part.weights)
                found.append(_Group(cloud.take(some), moved, weights[some]))
        return found

    def _spells(
        self, group: _Group, cloud: Cloud, settings: Floats, samples: Ints
    ) -> tuple[Floats, Floats, Cloud]:
        return self._brief.hold(cloud, settings, group.mission, samples, cloud.time + self._spell)

    def _settled(self, group: _Group, anchor: Floats) -> Floats:
        states = group.cloud.rows(self._names).T
        ends, _, cloud = self._spells(group, group.cloud, anchor, np.arange(len(states)))
        states[ends == math.inf] = cloud.rows(self._names).T
        return states

    def _probe(self, group: _Group, settings: Floats) -> Floats:
        """The time lived, the reward, the index before and after, and the `chances`, by setting and sample."""
        size = len(group.cloud)
        samples, settings = np.tile(np.arange(size), len(settings)), settings.repeat(size, axis=0)
        out = np.zeros((7, len(samples)))
        out[2:4] = math.nan
        ends, _, cloud = self._spells(group, group.cloud.take(samples), settings, samples)
        alive = np.flatnonzero(ends == math.inf)
        out[2, alive] = indices(self._index, cloud.rows(self._names).T)
        ends, rewards, after = self._spells(group, cloud, settings[alive], samples[alive])
        out[0, alive] = np.clip(np.nan_to_num(ends - cloud.time), 1e-9 * self._spell, self._spell)
        out[1, alive] = np.nan_to_num(rewards) * group.weights[samples[alive]]
        out[3, alive[ends == math.inf]] = indices(self._index, after.rows(self._names).T)
        survived = np.flatnonzero(ends == math.inf)
        out[4:, alive[survived]] = chances(cloud.take(survived), after, self._index, self._names)
        return out.reshape(7, -1, size)


def _held(cloud: Cloud, tasks: Floats) -> _Group:
    values = np.ascontiguousarray(tasks[:, None, :-1])
    return _Group(
        cloud, Schedule(np.array([cloud.time]), values, np.zeros_like(values), np.ones(1)), tasks[:, -1]
    )


def _alike(first: Floats, second: Floats) -> bool:
    chance = 3 * math.sqrt((first.var() + second.var()) / first.size)
    return bool(abs(first.mean() - second.mean()) <= _ALIKE * abs(first.mean()) + chance)
