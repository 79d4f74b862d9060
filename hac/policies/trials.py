"""Trying a policy on whole lives, and what is measured on them."""

import itertools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.policies.brief import Brief
from hac.policies.emulation import Predicted, Sharpness
from hac.policies.fleet import Fleet, live
from hac.policies.lookup import indices
from hac.policies.policy import Policy
from hac.policies.tables import spread_of

_BATCH = 32768
_REAL_WORTH = 0.7  # the share of the work of predicted lives that is spent on real ones
_LONGEST, _ASKED, _LOOKS = 48, 24, 100  # stages of the programme, lives whose filter is asked, and times
_PILOT, _LONGEST_PILOT = 2e8, 1e9


class Simulated(Fleet, Protocol):
    """Lives in the simulator, each with the real filter."""

    @abstractmethod
    def truth(self, names: tuple[str, ...]) -> Floats: ...

    @abstractmethod
    def moments(self, life: int, names: tuple[str, ...]) -> tuple[Floats, Floats]: ...


@dataclass(frozen=True)
class Rehearsals:
    start: Callable[[int, np.random.Generator], Simulated]
    work: float
    """Of one whole life."""
    most: int
    """How many lives can be held at once."""
    counts: bool
    """Whether they can count the objective."""


@dataclass(frozen=True, eq=False)
class Ground:
    """The lives on which policies are tried: those of the simulator if they are given, or else predicted ones."""

    brief: Brief
    sharpness: Sharpness
    real: Rehearsals | None = None

    def affordable(self, work: float, least: int, most: int) -> int:
        brief = self.brief
        if self.real:
            return max(min(int(brief.effort * work * _REAL_WORTH / self.real.work), most), least)
        return brief.affordable(work, brief.span, len(brief.times), least, most)

    def fleets(self, policy: Policy, count: int, name: str) -> Iterator[tuple[Fleet, Schedule]]:
        """So many lives in batches, with their futures."""
        for size, mission, rng in batches(self.brief, count, self.real.most if self.real else _BATCH, name):
            fleet = (
                self.real.start(size, rng)
                if self.real
                else Predicted(self.brief, policy, self.sharpness, size, rng)
            )
            yield fleet, mission

    def outcome(self, policy: Policy, count: int, name: str) -> "Outcome":
        brief, edges = self.brief, stage_edges(self.brief)
        course, places, totals = np.zeros((len(brief.times), 5)), set(edges.tolist()), []
        for fleet, mission in self.fleets(policy, count, name):
            totals.append(np.zeros(len(fleet)))
            for step in live(brief, policy, fleet, mission):
                totals[-1][step.alive] += step.rewards
                early = np.count_nonzero(step.ends < brief.times[-1] * (1 - 1e-12))
                course[step.stage + 1, :2] += early, step.rewards.sum()
                if len(totals) == 1 and step.stage in places:
                    course[step.stage, 2:] = np.quantile(step.health[:1000], [0.05, 0.5, 0.95])
        failures, rewards = round(course[:, 0].sum()), np.concatenate(totals)
        course[:, :2] = course[:, :2].cumsum(axis=0) / count
        error = float(rewards.std() / math.sqrt(count))
        return Outcome(count, failures, float(rewards.mean()), error, course[edges])


@dataclass(frozen=True, eq=False)
class Outcome:
    lives: int
    failures: int
    reward: float
    error: float
    """The standard error of that mean."""
    course: Floats


def stage_edges(brief: Brief) -> Ints:
    """The plans at which the programme's stages begin, and the end. Where there are many, the early ones merge."""
    count, left = len(brief.times) - 1, [0]
    while left[-1] < count:
        left.append(min(left[-1] + max(min(left[-1] // 3, math.ceil(count / _LONGEST * 1.5)), 1), count))
    return count - np.array(left[::-1]) if count > _LONGEST else np.arange(count + 1)


def batches(
    brief: Brief, count: int, most: int, *purpose: object
) -> Iterator[tuple[int, Schedule, np.random.Generator]]:
    """So many lives in batches, each life with a future of its own."""
    most = min(most, brief.most_futures(brief.span))
    for number, batch in enumerate(np.array_split(np.arange(count), math.ceil(count / most))):
        rng = brief.stream(*purpose, number)
        yield len(batch), brief.mission(brief.times[-1], len(batch), rng), rng


def first_doubt(brief: Brief, policy: Policy) -> tuple[float, float]:
    """The estimated index now, and the variance of its error."""
    rows = [brief.origin.system.equations.states.index(name) for name in policy.names]
    mean, covariance = brief.belief.moments()
    return float(indices(policy.index, mean[None, rows])[0]), _doubt(
        policy, mean[rows], covariance[np.ix_(rows, rows)]
    )


def _doubt(policy: Policy, mean: Floats, covariance: Floats) -> float:
    return float(spread_of(policy.index, mean, covariance, np.zeros(len(mean))) ** 2)


def sharpness_under(brief: Brief, policy: Policy, rehearsals: Rehearsals | None) -> Sharpness:
    """The filter's own variances in a few simulated lives, scaled to its real errors where those clearly differ.

    If not even two whole lives are affordable, nothing is taken to be learnt beyond the time that they reach.
    """
    stages, n = len(brief.times), len(policy.names)
    table, errors = np.full((stages, 2 + n * n), math.nan), np.full(n, math.inf)
    if rehearsals and (looks := list(_pilot(brief, policy, rehearsals))):
        at, lives, doubts, covariances, claimed, real = map(np.array, zip(*looks, strict=True))
        near, lives = abs(at[:, None] - at) <= 0.1 * stages, lives[:, None]
        ratio = (near @ real + 1e-150) / (near @ claimed + 1e-150)
        differs = (abs(np.log(ratio)) > 3 * np.sqrt(2 / lives)) & ((ratio > 1) | (lives >= 30))
        scales = np.where(differs & (claimed > 0), np.sqrt(ratio), 1.0)
        covariances *= scales[:, :, None] * scales[:, None]
        covariances[:, range(n), range(n)] += real * (claimed == 0)
        rows, reached = np.hstack([doubts, covariances.reshape(len(at), -1)]), np.arange(at[-1] + 1)
        table[reached] = np.column_stack([np.interp(reached, at, column) for column in rows.T])
        errors = np.sqrt(np.median(real, axis=0))
    return Sharpness(table[:, 0], table[:, 1], table[:, 2:].reshape(stages, n, n), errors)


class _Look(NamedTuple):
    """The real filters at one plan."""

    stage: int
    lives: int
    doubts: tuple[float, float]
    covariance: Floats
    """As in a `Sharpness`."""
    claimed: Floats
    real: Floats
    """The mean squared error of each state."""


def _pilot(brief: Brief, policy: Policy, rehearsals: Rehearsals) -> Iterator[_Look]:
    count, stages = (
        min(max(int(brief.effort * _PILOT / rehearsals.work), 2), 256, rehearsals.most),
        len(brief.times) - 1,
    )
    last = min(int(_LONGEST_PILOT / count / rehearsals.work * stages), stages)
    size, mission, rng = next(batches(brief, count, count, "pilot"))
    fleet, wanted = (
        rehearsals.start(size, rng),
        set(np.linspace(0, last, _LOOKS).round().astype(int).tolist()),
    )
    later = (step.stage + 1 for step in live(brief, policy, fleet, mission, last))
    for stage in itertools.chain([0] * bool(brief.times[0] == brief.origin.time), later):
        if stage not in wanted or not len(fleet):
            continue
        states, index = fleet.look(policy, stage)
        moments = [fleet.moments(life, policy.names) for life in np.argsort(index)[_evenly(len(fleet))]]
        doubts, covariances = (
            np.array([_doubt(policy, *x) for x in moments]),
            np.array([x for _, x in moments]),
        )
        weak, real = (len(moments) + 1) // 2, np.mean((states - fleet.truth(policy.names)) ** 2, axis=0)
        typical, claimed = (np.median(doubts), np.median(doubts[:weak])), covariances.mean(axis=0).diagonal()
        yield _Look(stage, len(fleet), typical, covariances[:weak].mean(axis=0), claimed, real)


def _evenly(count: int) -> Ints:
    """The ranks of the lives whose filters are asked."""
    asked = min(count, _ASKED)
    return ((np.arange(asked) + 0.5) * count / asked).astype(np.int64)
