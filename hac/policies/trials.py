"""Trying a policy on whole lives, and what is measured on them."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hac.aliases import Floats, Ints
from hac.missions.schedule import Schedule
from hac.policies.brief import Brief
from hac.policies.fleet import Fleet, Predicted, Sharpness, bend, live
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
    """The filter's own variance in a few simulated lives, or its real errors where those clearly differ.

    If not even two whole lives are affordable, nothing is taken to be learnt beyond the time that they reach.
    """
    doubts, first = np.full(len(brief.times), math.nan), first_doubt(brief, policy)[1]
    bent = np.ones(len(doubts))
    if rehearsals is None:
        return Sharpness(doubts, bent, first, dict.fromkeys(policy.names, math.inf))
    count = min(max(int(brief.effort * _PILOT / rehearsals.work), 2), 256, rehearsals.most)
    last = min(int(_LONGEST_PILOT / count / rehearsals.work * (len(doubts) - 1)), len(doubts) - 1)
    size, mission, rng = next(batches(brief, count, count, "pilot"))
    fleet, wanted = (
        rehearsals.start(size, rng),
        set(np.linspace(0, last, _LOOKS).round().astype(int).tolist()),
    )
    seen, squares = [], []

    def note(stage: int) -> None:
        if stage in wanted and len(fleet):
            truth, (states, index) = fleet.truth(policy.names), fleet.look(policy, stage)
            claims = [_doubt(policy, *fleet.moments(i, policy.names)) for i in range(min(len(fleet), _ASKED))]
            real = np.mean((index - indices(policy.index, truth)) ** 2)
            middle, scale = np.median(claims), bend(brief, policy, stage, float(np.median(claims)))
            near_zero = (
                np.median(claims / (1 + (index[: len(claims)] / scale) ** 2)) / middle if middle else 1.0
            )
            seen.append(
                (
                    stage,
                    middle,
                    real * middle / (np.mean(claims) or 1.0) if middle else real,
                    len(fleet),
                    near_zero,
                )
            )
            squares.append(np.mean((states - truth) ** 2, axis=0))

    if brief.times[0] == brief.origin.time:
        note(0)
    for step in live(brief, policy, fleet, mission, last):
        note(step.stage + 1)
    if not seen:
        return Sharpness(doubts, bent, first, dict.fromkeys(policy.names, math.inf))
    stages, claimed, real, lives, near_zero = np.array(seen).T
    near = abs(stages[:, None] - stages) <= 0.1 * len(doubts)
    ratio = (near @ real + 1e-300) / (near @ claimed + 1e-300)
    differs = (abs(np.log(ratio)) > 3 * np.sqrt(2 / lives)) & ((ratio > 1) | (lives >= 30))
    sure = np.where(differs, np.where(claimed > 0, claimed * np.minimum(ratio, 1e12), real), claimed)
    doubts[: last + 1] = np.interp(np.arange(last + 1), stages, sure)
    bent = np.interp(np.arange(len(doubts)), stages, near_zero)
    errors = np.sqrt(np.median(squares, axis=0))
    return Sharpness(doubts, bent, first, dict(zip(policy.names, errors.tolist(), strict=True)))
