"""The update and the summary of a filter with bookkeeping."""

import functools
import math
from typing import Any, NamedTuple

from hac.aliases import Floats, Ints
from hac.estimators.base import Data, Summarise, Update, step_start, substeps
from hac.estimators.bookkeeping.shadows import Shadows, count_cycles, counted, follow, move, row_moments
from hac.native.kernel import call, kernel


class Books(NamedTuple):
    inner: Any
    dt: float
    discrete: bool
    places: Ints
    """For each of the inner filter's states, its place among all states."""
    resting: Floats
    """The summary of all states, but for what changes."""
    working: Floats
    flags: Ints
    """The places of those flags among all states."""
    first_flag: int
    """Among the inputs."""
    shadows: Shadows
    damages: Ints
    """The place of each fatigue among all states."""
    fed: Ints
    """For each fatigue: the input that takes the rate of its count, or -1 if it is added to the estimate."""
    owed: Floats
    """What has been counted for that input, and not yet handed on."""
    leeway: Floats
    """For each of the inner filter's sensors: by how much to widen its gate for shocks, or 0 if none reach it."""
    gate: Floats
    silence: Floats
    before: Floats
    after: Floats
    weights: Floats
    overruled: Floats
    """Whether a restart or an event has overruled the prior."""


@functools.cache
def kernels(inner_update: Update[Data], inner_summarise: Summarise[Data]) -> tuple[Any, Any]:
    @kernel(inline=False)
    def once(f: Books, u: Floats, y: Floats, time: float, elapsed: float, innovation: Floats) -> int:
        return inner_update(f.inner, u, y, time, elapsed, f.gate, innovation)

    @kernel(inline=False)
    def look(f: Books, out: Floats) -> None:
        inner_summarise(f.inner, out)

    @kernel(inline=False)
    def update(
        f: Books, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
    ) -> int:
        m, s, flags = len(f.gate), f.shadows, 0
        changed = _prepare(f, u, y, gate)
        count, h = substeps(time, elapsed, f.dt, f.discrete) if s.fatigues else (1, elapsed)
        for k in range(max(count, 1)):
            last, stepping = k >= count - 1, count > 0 and h > 0
            end = time if last else step_start(time, count - 1 - k, h, f.dt)
            # The shadows need the estimate from before the readings, and a part fails at the end of a step.
            apart = last and (s.noisy or changed)
            _feed(f, u, h * stepping)
            if not apart or stepping:
                heard = y[:m] if last and not apart else f.silence
                flags |= once(f, u, heard, end, h * stepping, innovation[:m])
            if s.noisy:
                look(f, f.before)
                if stepping:
                    move(s, u, step_start(time, count - k, h, f.dt), h)
            if apart:
                _note_failed_parts(f, u, y)
                flags |= once(f, u, y[:m], end, 0.0, innovation[:m])
            if s.fatigues:
                look(f, f.after)
                follow(s, f.before, f.after)
                _count(f, u, end)
        _report(f, innovation)
        return flags

    @kernel(inline=False)
    def summarise(f: Books, out: Floats) -> None:
        look(f, f.after)
        n, every, s = len(f.places), len(f.resting) // 2, f.shadows
        for i in range(2 * every):
            out[i] = f.resting[i]
        for i in range(n):
            out[f.places[i]], out[every + f.places[i]] = f.after[i], f.after[n + i]
        for i in range(2 * n, len(f.after)):
            out[2 * (every - n) + i] = f.after[i]
        for i in range(len(f.flags)):
            out[f.flags[i]] = f.working[i]
        if s.fatigues:
            call(s.weigh, f.after, s.constants, f.weights)
        for k in range(s.fatigues):
            mean, luck, rough = counted(s, k)
            mean, variance, weight = mean * (f.fed[k] < 0), luck + rough, f.weights[k]
            out[f.damages[k]] += weight * mean
            out[every + f.damages[k]] += weight * weight * variance + f.weights[s.fatigues + k] * mean * mean

    return update, summarise


@kernel
def _prepare(f: Books, u: Floats, y: Floats, gate: Floats) -> bool:
    """Set the gates and the flags, and say whether a reading contradicts a flag."""
    m, changed = len(f.gate), False
    for j in range(m):
        f.gate[j] = gate[j] * max(f.leeway[j], 1.0)
    for i in range(len(f.working)):
        u[f.first_flag + i] = f.working[i]
        changed |= y[m + i] < 0.5 if f.working[i] else y[m + i] >= 0.5
    return changed


@kernel
def _note_failed_parts(f: Books, u: Floats, y: Floats) -> None:
    for i in range(len(f.working)):
        if not math.isnan(y[len(f.gate) + i]):
            u[f.first_flag + i] = f.working[i] = y[len(f.gate) + i] >= 0.5


@kernel
def _count(f: Books, u: Floats, time: float) -> None:
    s = f.shadows
    count_cycles(s, u, time)
    for k in range(s.fatigues):
        if f.fed[k] >= 0:
            f.owed[k] += row_moments(s, s.counts + s.fatigues + k)[0]


@kernel
def _feed(f: Books, u: Floats, h: float) -> None:
    """Hand the inner filter, over a step of length h, the counts that it is owed."""
    for k in range(len(f.fed)):
        if f.fed[k] >= 0 and h > 0:
            u[f.fed[k]], f.owed[k] = f.owed[k] / h, 0.0


@kernel
def _report(f: Books, innovation: Floats) -> None:
    """Flags have no innovations. Those of a sensor that shocks reach are not normal, so only wild ones count."""
    for j in range(len(innovation)):
        if j >= len(f.gate) or (f.leeway[j] and abs(innovation[j]) <= f.gate[j]):
            innovation[j] = math.nan
