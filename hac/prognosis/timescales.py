"""Telling slow states from fast ones, by measuring a stretch of the real loop.

Each state is nudged in a twin run with the same noise. A state is fast if it forgets the nudge, if it keeps
coming back to the same values, or if it runs on like an angle, whose effects keep coming back.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from sympy import Expr

from hac.aliases import Bools, Floats, Ints
from hac.controllers.base import state_names
from hac.errors import InputError
from hac.missions.schedule import Schedule
from hac.model.equations import STRESS, names_in, symbol
from hac.native.code import LANES
from hac.native.lower import evaluator
from hac.prognosis.couplings import formulas, margins, phases, sources
from hac.prognosis.method import Cloud, Trip
from hac.prognosis.stepping import EverySample
from hac.prognosis.totals import channels, outcomes, sums

_FORGOTTEN = 0.05  # of the nudge
_SHORTEST, _USUAL, _LONGEST = 32, 2**15, 2**21  # steps
_WORK = 4e8  # plain steps, at most
_FILLING = 2**11  # steps, at most, for a count of cycles to settle: a window is the least that a burst costs
_PER_OCTAVE = 24


@dataclass(frozen=True)
class Timescales:
    """Of the states that bear on a failure or a total. The totals themselves are slow."""

    slow: tuple[str, ...]
    window: int
    """The steps in which the others settle."""
    longest: int
    """The steps that were watched. What takes longer to settle counts as slow."""
    pace: float
    """The quickest rate at which the slow states relax or grow, per unit of time."""
    settled: dict[str, float]
    """The fast states after that stretch."""
    nudges: dict[str, float]
    """How far to stir each of them at the start of a burst, lest it sit on a rest that has become unstable."""
    drift: dict[str, float]
    """How far each slow state moved, per unit of time."""
    cycles: bool
    """Whether some fast state, other than a plain angle, goes round without forgetting where it started."""


def measure(cloud: Cloud, exact: EverySample, reference: Schedule, life: float) -> Timescales:
    """Watch the loop from a typical state, at the heaviest load in the `life` that is left."""
    model, law, steps = exact.model, exact.law, life / cloud.dt
    bearing = sources(model, law, outcomes(model)) - {*sums(model), *model.memory}
    names = [name for name in (*model.states, *state_names(law)) if name in bearing]
    longest = min(max(steps / 2000, _USUAL), _LONGEST, steps / 20, _WORK / LANES / exact.cost(cloud))
    shortest = _SHORTEST * cloud.period
    windows = shortest * 2 ** np.arange(max(int(math.log2(max(longest / shortest, 1))), 1) + 1)
    marks = np.unique(np.geomspace(2, windows[-1], int(_PER_OCTAVE * math.log2(windows[-1]))).round())

    start, n = cloud.typical(), len(names)
    count = -(-(n + 17) // LANES) * LANES
    x = np.array([start[name] for name in names]).reshape(n)
    nudges = np.where(x == 0, 1e-6, 1e-3 * abs(x))
    nudges[[(high := model.limit(name)[1]) is not None and start[name] >= high for name in names]] *= -1
    twins = cloud.take(np.zeros(count, int), np.random.default_rng(cloud.keys[0]))
    twins.keys[: n + 1] = twins.keys[n]
    nudged = dict(zip(names, x[:, None] + np.eye(n, count) * nudges[:, None], strict=True))
    twins = twins.at(cloud.time, {**{name: start[name] for name in cloud.states}, **nudged})
    at, load = cloud.time + marks * cloud.dt, _heaviest(reference, cloud.time, cloud.time + life)
    counters = [counter for name, counter in model.fatigues.items() if name in names]
    stresses = tuple(sign * symbol(counter.memory[STRESS]) for counter in counters for sign in (1, -1))
    paths = replace(exact, watched=stresses, mortal=False).run(twins, Trip(load, at[-1], life, at=at)).paths

    levels = dict(zip(channels(model, law), load.values[0, 0].tolist(), strict=True))
    X = np.array([paths[name] for name in names]).reshape(n, count, len(marks))
    sound = marks[np.isfinite(X).all(axis=(0, 1))].max(initial=0)
    windows = windows[: max(np.count_nonzero(windows <= sound), 1)]
    with np.errstate(all="ignore"):
        # Entry (i, j) is what is left in state i of the nudge to state j.
        memory = (X[:, :n] - X[:, n : n + 1]) / nudges[None, :, None]
        at_limit = np.array([start[name] in model.limit(name) for name in names], bool)
        fast = np.array([_settles(np.diagonal(memory).T, X[:, n:], marks, int(w), at_limit) for w in windows])
        last = int(np.searchsorted(marks, windows[-1], side="right")) - 1
        for j in np.flatnonzero(~fast[-1]):
            ranges = [np.ptp(X[j, n, marks <= w]) for w in windows]
            fast[:, j] = _turns(exact, start | levels, names[j], ranges)
    # A flag that has fallen forgets its nudge, but never moves again.
    fast[:, np.isin(names, model.flags)] = False
    slow, angles = ~fast[-1], np.isin(names, list(names_in(phases(model, outcomes(model)))))
    # A state counts from the window after which it stays fast.
    window = windows[np.flatnonzero(~fast[:, ~slow].all(axis=1)).max(initial=-1) + 1]
    for k, counter in enumerate(counters):
        stress, troughs, peaks = (
            paths[x][n:] for x in (counter.memory[STRESS], f"least.{2 * k}", f"least.{2 * k + 1}")
        )
        filled = _filled(stress, troughs, -peaks, marks, windows, counter.slope) if exact.noises(cloud) else 0
        window = min(max(window * (2 if k == 0 else 1), min(filled, _FILLING * cloud.period)), windows[-1])
    quarter = int(np.searchsorted(marks, windows[-1] / 4))
    smooth = slow & ~np.isin(names, model.flags)
    block = np.nan_to_num(memory[smooth][:, smooth, quarter], nan=0.0, posinf=0.0, neginf=0.0)
    growth = np.abs(np.log(np.linalg.eigvals(block).astype(complex) + 1e-300))
    moved = np.nan_to_num(
        np.sqrt(np.mean((X[:, n:, last] - x[:, None]) ** 2, axis=1)) / (marks[last] * cloud.dt)
    )
    slow_names = tuple(name for name, is_slow in zip(names, slow, strict=True) if is_slow)
    slow_names += tuple(sums(model))
    others = [name for name in paths if name not in slow_names and not name.startswith("least.")]
    return Timescales(
        slow_names,
        int(window),
        int(windows[-1]),
        float(min(growth.max(initial=0.0), 3.0) / (marks[quarter] * cloud.dt)),
        {name: float(np.nan_to_num(paths[name][n, last])) for name in others},
        {name: _stir(paths[name][n, : last + 1]) for name in others if name in names},
        {name: float(rate) for name, rate in zip(names, moved, strict=True) if name in slow_names},
        bool((abs(np.diagonal(memory).T[~slow & ~angles][:, marks > windows[-1] / 2]) > 0.5).any()),
    )


def _filled(stress: Floats, low: Floats, high: Floats, marks: Floats, windows: Ints, slope: float) -> int:
    """The first window in half of which a stress spans the ranges that do most harm. Counting takes that to settle.

    For a normal stress they are 2 √(slope + 2) standard deviations. `low` and `high` are its extremes between marks.
    """
    halves = [(marks > window / 2) & (marks <= window) for window in windows]
    ranges = np.array([(high[:, half].max(axis=1) - low[:, half].min(axis=1)).mean() for half in halves])
    wanted = min(2 * math.sqrt(slope + 2) * stress[:, halves[-1]].std(axis=1).mean(), 0.9 * ranges[-1])
    return int(windows[min(np.flatnonzero(ranges < wanted).max(initial=-1) + 1, len(windows) - 1)])


def _stir(path: Floats) -> float:
    """A hundredth of how far a state has moved, unless it keeps to whole numbers."""
    return 0.0 if (path == path.round()).all() else float(np.nan_to_num(np.ptp(path)) / 100)


def _heaviest(reference: Schedule, start: float, end: float) -> Schedule:
    levels = reference.levels(start, end, 8)
    return Schedule.constant(levels[np.abs(levels).sum(axis=1).argmax()], start)


def _settles(memory: Floats, X: Floats, marks: Floats, window: int, at_limit: Bools) -> Bools:
    """Which states have forgotten their nudge by this window, or go round and round within it."""
    late, early = (marks > window / 4) & (marks <= window), (marks > window / 16) & (marks <= window / 4)
    recent = memory[:, late & (marks > window / 2)]
    forgotten = abs(recent).max(axis=1) < _FORGOTTEN
    # Noise that presses a slow state against its limit wipes out a nudge too, but the samples keep spreading.
    spreading = X[:, :, late].std(axis=1).mean(axis=1) > 1.5 * X[:, :, early].std(axis=1).mean(axis=1)
    now, before = (X[:, :, part].std(axis=2).mean(axis=1) for part in (late, early))
    steady = recent.std(axis=1) < 0.3 * abs(recent.mean(axis=1))
    recurrent = (now < 1.4 * before) & (now > 0.6 * before) & ~steady
    return np.asarray((forgotten & ~(at_limit & spreading)) | recurrent)


def _turns(exact: EverySample, values: dict[str, float], name: str, ranges: list[float]) -> list[bool]:
    """For each range: whether moving a state across it does as much as moving it a thousand times further."""
    given, watched = formulas(exact.model, exact.law), [e for _, e in margins(exact.model)]
    effects: list[Expr] = [e for key, e in given.items() if key != name] + watched
    if not 0 < ranges[-1] < math.inf or not any(e.has(symbol(name)) for e in effects):
        return [False] * len(ranges)
    effects = [e for e in effects if e.has(symbol(name))]
    evaluate, shares = evaluator(tuple(effects)), np.random.default_rng(0).random(48)
    # Noises, readings and states at rest are given a size, lest they hide the effect.
    values = {key: values.get(key) or 1.0 for key in names_in(effects)} | {name: values[name]}

    def effect(size: float) -> Floats:
        return np.asarray(
            np.ptp([evaluate(values | {name: values[name] + s * size}) for s in shares], axis=0)
        )

    try:
        far = effect(1000 * ranges[-1])
    except InputError:  # a user's function need not be defined so far off
        return [False] * len(ranges)
    if not (far.any() and (effect(ranges[-1]) >= 0.7 * far).all()):
        return [False] * len(ranges)
    # It must come round several times in a window. One that wraps had then covered its whole range long before.
    wrapped = [k >= 2 and ranges[k - 2] > 0.8 * ranges[-1] for k in range(len(ranges))]
    return [
        wrapped[k] or bool((effect(size / 4) >= 0.7 * far).all()) for k, size in enumerate(ranges[:-1])
    ] + [True]
