"""From the rows of a log to the steps of a filter.

A row holds its time, a value for each signal, and then for each signal the value that acted up to that
time; NaN is no value. The signals are those of `Setup.signals`, then the mission's demand. An input holds
from its row until it is given again, and the readings of its row see it.

A step holds its time, the time since the last step, whether plans may be made after it, the signals for
the filter, and the latest value of every signal.
"""

import math
from typing import NamedTuple

import numpy as np

from hac.aliases import Bools, Floats, Ints
from hac.native.kernel import kernel

TIME, ELAPSED, SETTLED, SIGNALS = range(4)
"""The columns of a step."""

BACKWARDS, FAR, CROWDED = 1, 2, 3
MOST_AT_ONCE = 64
_LEEWAY = 0.01  # by which a logged input may pass its limits, since it is rounded or measured
GAP = 20.0  # times the mean interval so far
COUNTS = ("now", "rows", "first", "at_once", "shared", "early", "gaps", "longest", "longest_at")
NOW, ROWS, FIRST, AT_ONCE, SHARED, EARLY, GAPS, LONGEST, LONGEST_AT = range(len(COUNTS))


class Wiring(NamedTuple):
    """What each signal is to the filter."""

    sensor: Bools
    needed: Bools
    """It cannot start without a value."""
    direct: Bools
    """Its sensors read this input."""
    twin: Ints
    """In open loop, the reference that an input equals, and the reverse; else -1."""
    low: Floats
    high: Floats
    dt: float
    exact: bool
    """Whether a simulation would give the filter each sample, with `dt` itself as the interval."""
    piece: float
    farthest: float


class Memory(NamedTuple):
    counts: Floats
    held: Floats
    seen: Floats
    beyond: Floats
    """How often each input was outside its limits."""
    first: Floats
    recent: Floats
    """The rows of the present time."""


@kernel
def take(
    wiring: Wiring, memory: Memory, rows: Floats, start: int, until: float, steps: Floats
) -> tuple[int, int, int, int]:
    counts, dt, slack = memory.counts, wiring.dt, 1e-6 * wiring.dt
    count = repeats = 0
    for position in range(start, len(rows)):
        row, now = rows[position], counts[NOW]
        sample = np.floor(row[0] / dt + 0.5) * dt
        time = sample if abs(sample - row[0]) <= slack else row[0]
        again = counts[AT_ONCE] > 0 and row[0] == memory.recent[0, 0]
        if count + 2 > len(steps):
            return position, count, repeats, 0
        if time < now or time - now > wiring.farthest:
            return position, count, repeats, BACKWARDS if time < now else FAR
        if again and _is_repeat(memory, row):
            repeats += 1
            continue
        if again and counts[AT_ONCE] == MOST_AT_ONCE:
            return position, count, repeats, CROWDED
        if not _set_acting(wiring, memory, row, steps[count]):
            _hold(wiring, memory, row)
            counts[EARLY] += 1.0
            continue

        stop = until if until < time - slack else math.inf
        if min(stop, now + wiring.piece) < time - slack:
            _close(wiring, memory, steps[count], min(stop, now + wiring.piece), stop <= now + wiring.piece)
            return position, count + 1, repeats, 0
        if time > now and _changes_reading(wiring, row, steps[count]):
            _close(wiring, memory, steps[count], time, False)
            count += 1
            _set_acting(wiring, memory, row, steps[count])
        _hold(wiring, memory, row)
        for i in range(len(memory.held)):
            if wiring.sensor[i]:
                steps[count, SIGNALS + i] = row[1 + i]
            elif wiring.direct[i] and math.isnan(row[1 + len(memory.held) + i]):
                steps[count, SIGNALS + i] = memory.held[i]
        _close(wiring, memory, steps[count], time, True)
        _note(wiring, memory, row, again)
        count += 1
        if time + slack >= until:
            return position + 1, count, repeats, 0
    return len(rows), count, repeats, 0


@kernel
def _given(wiring: Wiring, values: Floats, i: int) -> float:
    """A signal's value in one half of a row, or else its twin's."""
    twin = wiring.twin[i]
    if math.isnan(values[i]) and twin >= 0 and not math.isnan(values[twin]):
        return float(min(max(values[twin], wiring.low[i]), wiring.high[i]))
    return float(values[i])


@kernel
def _set_acting(wiring: Wiring, memory: Memory, row: Floats, step: Floats) -> bool:
    """Fill a step with what acted up to a row, and no readings. False if a needed input is still unknown."""
    n, known = len(memory.held), True
    for i in range(n):
        value = _given(wiring, row[1 + n :], i)
        if math.isnan(value) and memory.counts[ROWS] == 0:
            value = _given(wiring, row[1:], i)
        value = memory.held[i] if math.isnan(value) else value
        step[SIGNALS + i] = math.nan if wiring.sensor[i] else value
        known &= not (wiring.needed[i] and math.isnan(value))
    return known


@kernel
def _changes_reading(wiring: Wiring, row: Floats, step: Floats) -> bool:
    """Whether the readings of a row see other inputs than those that led up to it."""
    n = len(wiring.direct)
    for i in range(n):
        if wiring.direct[i] and math.isnan(row[1 + n + i]):
            value = _given(wiring, row[1:], i)
            if not math.isnan(value) and value != step[SIGNALS + i]:
                return True
    return False


@kernel
def _hold(wiring: Wiring, memory: Memory, row: Floats) -> None:
    n = len(memory.held)
    for i in range(n):
        own = row[1 + n + i] if math.isnan(row[1 + i]) else row[1 + i]
        if not math.isnan(own):
            memory.held[i] = own
            memory.seen[i] += 1.0
            memory.beyond[i] += max(wiring.low[i] - own, own - wiring.high[i]) > _LEEWAY * abs(own)
        elif not memory.seen[i] and not math.isnan(_given(wiring, row[1:], i)):
            memory.held[i] = _given(wiring, row[1:], i)


@kernel
def _close(wiring: Wiring, memory: Memory, step: Floats, time: float, settled: bool) -> None:
    elapsed, n = time - memory.counts[NOW], len(memory.held)
    step[TIME], step[SETTLED], memory.counts[NOW] = time, settled, time
    step[ELAPSED] = wiring.dt if wiring.exact and abs(elapsed - wiring.dt) <= 1e-6 * wiring.dt else elapsed
    for i in range(n):
        step[SIGNALS + n + i] = memory.held[i]


@kernel
def _is_repeat(memory: Memory, row: Floats) -> bool:
    for k in range(int(memory.counts[AT_ONCE])):
        same = True
        for i in range(len(row)):
            same &= row[i] == memory.recent[k, i] or (math.isnan(row[i]) and math.isnan(memory.recent[k, i]))
        if same:
            return True
    return False


@kernel
def _note(wiring: Wiring, memory: Memory, row: Floats, again: bool) -> None:
    """Count a row that has been taken, and any gap before it."""
    counts, last = memory.counts, memory.recent[0, 0]
    if counts[ROWS] == 0:
        counts[FIRST] = counts[NOW]
        for i in range(len(row)):
            memory.first[i] = row[i]
    elif counts[ROWS] > 1 and row[0] - last > GAP * max(
        (last - counts[FIRST]) / (counts[ROWS] - 1), wiring.dt
    ):
        counts[GAPS] += 1.0
        if row[0] - last > counts[LONGEST]:
            counts[LONGEST], counts[LONGEST_AT] = row[0] - last, last
    counts[ROWS] += 1.0
    counts[SHARED] += again
    counts[AT_ONCE] = counts[AT_ONCE] + 1.0 if again else 1.0
    for i in range(len(row)):
        memory.recent[int(counts[AT_ONCE]) - 1, i] = row[i]
