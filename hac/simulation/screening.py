"""A quick screen for steps that are too long: from each snapshot, a window in whole steps and in short ones.

Both run under the controller, with every noise at its mean. A state is suspect if the differences between
the two, added up over the life, are a noticeable share of its movement. That also catches errors which are
soon forgotten, so a suspicion is only a reason to look closer.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.model.delay import transport
from hac.native import callbacks
from hac.native.code import LANES
from hac.native.kernel import call, kernel
from hac.simulation.plant_code import advancing, controlling
from hac.simulation.rig import Rig
from hac.simulation.short_steps import (
    PARTS,
    ShortSteps,
    calls_back,
    jumps,
    short_step,
    short_steps,
    take_marks,
)
from hac.simulation.snapshots import TIME, WEIGHT, WINDOW, Z, kept

SUSPECT = 0.015
_AROUND = 3  # steps in the window around a mark
_MOST_MARKS = 4096
_ALLOWANCE = 1e6
_SHARE_IN_PYTHON = 0.1  # of a life's own steps, for a plant that is called back


class Windows(NamedTuple):
    """Where each window starts, and the settings that were then in force."""

    rows: Floats
    setpoints: Floats
    constants: Floats
    modes: Floats
    steps: Ints


class Bench(NamedTuple):
    control: int
    period: int
    """Samples between runs of the controller; 0 to hold the inputs."""
    advance: int
    dt: float
    noise: Floats
    z: Floats
    signals: Floats


@dataclass(frozen=True)
class Suspicion:
    """Where the most suspect state went most wrong."""

    state: str
    timed: bool
    """Whether that was around marks."""
    moments: Floats
    """The snapshots at which its errors had set in, had half added up, and were worst."""


def screen(rig: Rig) -> Suspicion | None:
    eq, rows = rig.plant.equations, kept(rig.snapshots)
    if eq.discrete or not len(rows):
        return None
    bench, short = (
        _bench(rig),
        short_steps(rig.plant, rig.control.law, PARTS, 0.0 if calls_back(eq) else _ALLOWANCE),
    )
    timed = _around_marks(rig, bench, short, rows)
    if calls_back(eq):
        most = 3 + int(_SHARE_IN_PYTHON * rig.sample / (WINDOW * (PARTS + 1)))
        timed, rows = thinned(timed, 4 * most), thinned(rows, most)
    rows = np.vstack([timed, rows])
    is_timed = np.arange(len(rows)) < len(timed)
    left = np.ceil((rig.time - rows[:, TIME]) / bench.dt - 1e-6)
    windows = _windows(rig, rows, np.minimum(np.where(is_timed, _AROUND, WINDOW), left).astype(np.int64))
    ends, fails = np.zeros((2, len(rows), len(eq.states))), np.zeros((2, len(rows)), np.int64)
    _run_windows(bench, short, windows, ends, fails)
    callbacks.raise_pending()

    start = rows[:, Z : Z + len(eq.states)]
    periods = np.array([eq.wraps.get(name, (0.0, np.inf))[1] for name in eq.states])
    with np.errstate(all="ignore"):
        errors = _apart(ends[1], ends[0], periods) - 1e-12 * np.abs(start)  # less what rounding can do
        moves = _apart(ends[0], start, periods)
        errors = (
            np.where(np.isfinite(errors), np.maximum(errors, 0.0), np.nan_to_num(moves)) * rows[:, [WEIGHT]]
        )
        errors[:, np.isin(eq.states, [*transport(eq).updates, *eq.memory])] = 0.0  # these only hand values on
        errors[is_timed & (fails[0] != fails[1])] = 1e300 / len(rows)
        shares = errors / (rows[:, WEIGHT] @ np.nan_to_num(moves) + 1e-300)
    worst = int(np.argmax(np.minimum(shares, 1e9).sum(axis=0)))
    shares = np.minimum(shares[:, worst], 1e9)
    if not shares.sum() > SUSPECT:
        return None
    by_marks = bool(shares[is_timed].sum() > shares[~is_timed].sum() / 3)
    shares *= is_timed == by_marks
    onset, middle = np.searchsorted(np.cumsum(shares), np.array([0.01, 0.5]) * shares.sum())
    return Suspicion(eq.states[worst], by_marks, rows[[onset, middle, np.argmax(shares)]])


def visited(rig: Rig, moment: Floats) -> list[dict[str, float]]:
    """The value of every symbol at each step of the window that starts at a snapshot."""
    bench, windows = _bench(rig), _windows(rig, moment[None], np.array([WINDOW]))
    eq, law, settings = rig.plant.equations, rig.control.law, (windows.constants[0], windows.setpoints[0])
    z, signals = np.split(moment[Z:].copy(), [len(bench.z)])
    first, found = round(moment[TIME] / bench.dt), []
    for k in range(first, first + WINDOW):
        if bench.period and k % bench.period == 0:
            controlling(eq, law)(z, signals, *settings, k * bench.dt)
        found.append(rig.named(k * bench.dt, z, signals, *settings))
        step = advancing(eq, law, rig.plant.method)
        if step(z, signals, *settings, k * bench.dt, bench.dt, bench.noise, windows.modes[0]):
            break
    return found


def _bench(rig: Rig) -> Bench:
    """A controller that is a Python object is called once a sample and no more, so its inputs are held."""
    plant, law = rig.plant, rig.control.law
    eq = plant.equations
    means = [plant.noises[name].mean for name in (*eq.process_noises, *eq.sensor_noises)]
    return Bench(
        controlling(eq, law).address,
        round(rig.control.period / plant.dt) if law.pure else 0,
        advancing(eq, law, plant.method).address,
        plant.dt,
        np.repeat(np.array(means, float), LANES),
        *map(np.zeros, rig.sizes),
    )


def _windows(rig: Rig, rows: Floats, steps: Ints) -> Windows:
    setpoints, constants, modes = rig.settings_at(rows[:, TIME])
    return Windows(rows, setpoints, rig.without_ito(constants), modes, steps)


def _around_marks(rig: Rig, bench: Bench, short: ShortSteps, rows: Floats) -> Floats:
    """Snapshots made up for the times at which marks jump: the one before, with its clocks moved on."""
    if not short.mark:
        return rows[:0]
    found = np.zeros((_MOST_MARKS + short.marks.shape[1], rows.shape[1]))
    windows = _windows(rig, rows, np.zeros(0, np.int64))
    seen = np.zeros(short.marks.shape[1], np.int64)
    return found[: _find_marks(bench, short, windows, rig.time, found, seen)]


def thinned(rows: Floats, most: int) -> Floats:
    """So many rows, spread evenly by their weights, and the last two."""
    if len(rows) <= most + 2:
        return rows
    passed = np.cumsum(rows[:, WEIGHT])
    chosen = rows[np.searchsorted(passed, (np.arange(most) + 0.5) * passed[-1] / most)]
    chosen[:, WEIGHT] = passed[-1] / most
    return np.vstack([chosen, rows[-2:]])


def _apart(a: Floats, b: Floats, periods: Floats) -> Floats:
    distance = np.abs(a - b)
    return np.minimum(distance, np.abs(periods - distance))


@kernel
def _load(bench: Bench, row: Floats) -> None:
    for i in range(len(bench.z)):
        bench.z[i] = row[Z + i]
    for i in range(len(bench.signals)):
        bench.signals[i] = row[Z + len(bench.z) + i]


@kernel
def _run_windows(bench: Bench, short: ShortSteps, windows: Windows, ends: Floats, fails: Ints) -> None:
    """Store the states at the end of each window, and whether it failed: in whole steps, then in short ones."""
    z, signals, dt = bench.z, bench.signals, bench.dt
    for w in range(len(windows.rows)):
        constants, setpoint, modes = windows.constants[w], windows.setpoints[w], windows.modes[w]
        first = int(windows.rows[w, TIME] / dt + 0.5)
        last = first + windows.steps[w]
        for way in range(2):
            _load(bench, windows.rows[w])
            k = first
            while k < last:
                if bench.period and k % bench.period == 0:
                    call(bench.control, z, signals, constants, setpoint, k * dt)
                if way:
                    status = short_step(
                        short, z, signals, constants, setpoint, k * dt, dt, bench.noise, modes
                    )
                else:
                    status = int(
                        call(bench.advance, z, signals, constants, setpoint, k * dt, dt, bench.noise, modes)
                    )
                k += 1
                if status:
                    fails[way, w], last = 1, last if way else k
            for i in range(ends.shape[2]):
                ends[way, w, i] = z[i]


@kernel
def _find_marks(
    bench: Bench, short: ShortSteps, windows: Windows, end: float, found: Floats, seen: Ints
) -> int:
    """Between each snapshot and the next, find one jump of each mark by bisection. Returns how many there are.

    Every mark has its share of `found`, so that a frequent one leaves room for a lone one.
    """
    rows, z, signals, count = windows.rows, bench.z, bench.signals, 0
    for w in range(len(rows)):
        time, constants = rows[w, TIME], windows.constants[w]
        gap = (rows[w + 1, TIME] if w + 1 < len(rows) else end) - time
        _load(bench, rows[w])
        take_marks(short, 0, z, signals, constants, time, 0.0)
        take_marks(short, 1, z, signals, constants, time, gap)
        for mark in range(len(seen)):
            weight, low, high = jumps(short, mark), 0.0, gap
            if not weight or seen[mark] >= len(found) // len(seen):
                continue
            while high - low > bench.dt / 2:
                take_marks(short, 1, z, signals, constants, time, (low + high) / 2)
                low, high = (low, (low + high) / 2) if jumps(short, mark) else ((low + high) / 2, high)
            ahead = max(np.floor(low / bench.dt - 0.5), 0.0) * bench.dt
            take_marks(short, 1, z, signals, constants, time, ahead)
            for column in range(rows.shape[1]):
                found[count, column] = rows[w, column]
            for i in range(len(short.clocks)):
                found[count, Z + i] = short.clocks[i]
            found[count, WEIGHT], found[count, TIME] = weight, time + ahead
            count, seen[mark] = count + 1, seen[mark] + 1
            take_marks(short, 1, z, signals, constants, time, gap)
    return count
