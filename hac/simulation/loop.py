"""The compiled loop. At each sample the controller acts, the plant steps, and the estimator reads."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

from hac.aliases import Floats, Ints, Keys
from hac.estimators.base import Data, Summarise
from hac.estimators.observer import Observe, Watch
from hac.native.code import LANES
from hac.native.kernel import call, kernel
from hac.native.random import draw
from hac.simulation.short_steps import ShortSteps, short_step
from hac.simulation.snapshots import WINDOW, Snapshots, snap

SAMPLE, LANE, STRIDE, ROWS, LOGGED = range(5)
NOW, HEARD_AT = range(2)
PART_LOST = 1 << 30
"""The status of a plant that works, but has just lost a part that is watched."""


class Loop(NamedTuple):
    control: int
    advance: int
    z: Floats
    signals: Floats
    constants: Floats
    setpoint: Floats
    modes: Floats
    laws: Floats
    keys: Keys
    noise: Floats
    """A block of noise, of which each step uses one lane."""
    lanes: Floats
    """The same memory, flat."""
    dt: float
    control_period: int
    """Samples between runs of the controller; 0 for one that acts at once, even between samples."""
    reading_period: int
    update_period: int
    """Between sparse readings the filter is moved on this often, so that its estimate is never far behind."""
    inputs: int
    sensors: int
    counters: Ints
    times: Floats
    heard: Floats
    """The signals as the estimator gets them: inputs and references are means since its last update."""
    integrals: Floats
    record: Floats
    log: Floats
    snapshots: Snapshots
    commands: Floats
    """The inputs after each run of a controller that cannot be run again; no rows for any other."""
    replays: bool
    """Whether `commands` stand in for the controller."""


class Clock(NamedTuple):
    """Where the loop stands. The samples to the next control and reading are counted down, as a division is slow."""

    time: float
    sample: int
    on_sample: bool
    lane: int
    to_control: int
    to_read: int


@kernel
def whole_step(loop: Loop, short: int, time: float, h: float, noise: Floats) -> int:
    return int(
        call(loop.advance, loop.z, loop.signals, loop.constants, loop.setpoint, time, h, noise, loop.modes)
    )


@kernel
def step_in_parts(loop: Loop, short: ShortSteps, time: float, h: float, noise: Floats) -> int:
    return int(
        short_step(short, loop.z, loop.signals, loop.constants, loop.setpoint, time, h, noise, loop.modes)
    )


@kernel
def watched_step(loop: Loop, flags: Ints, time: float, h: float, noise: Floats) -> int:
    """`flags` has a row for each watched flag: its place in z, and whether it is known to be up."""
    status = int(whole_step(loop, 0, time, h, noise))
    for k in range(len(flags) if status == 0 else 0):
        if flags[k, 1] and loop.z[flags[k, 0]] < 0.5:
            status = PART_LOST
    return status


@kernel
def no_update(data: int, watch: int, signals: Floats, time: float, elapsed: float) -> int:
    return 0


@kernel
def no_summary(data: int, out: Floats) -> None:
    pass


@functools.cache
def looping(observe: Observe[Data], summarise: Summarise[Data], step: Callable[..., int]) -> Any:
    """The loop's kernel for one kind of filter, and one way to step."""

    @kernel
    def run(
        loop: Loop, data: Data, watch: Watch, short: ShortSteps | int, until: float, most: int
    ) -> tuple[int, int]:
        """Go on to `until`, for at most `most` steps, or until the plant or the estimator raises a flag."""
        now, status, flags = _clock(loop), 0, 0
        while now.time < until and most > 0 and status == 0 and flags == 0:
            _snapshot(loop, now)
            _control(loop, now)
            first = _record(loop, now)
            if first > 0:
                summarise(data, loop.record[loop.counters[ROWS] - 1][first:])
                _thin(loop)
            h, then = _tick(loop, now, until)
            lane = _draw_noise(loop, now, h)
            status, most = step(loop, short, now.time, h, loop.lanes[lane:]), most - 1
            elapsed, gathered = _hear(loop, now, then, h)
            if elapsed > 0 and status >= 0:
                row = loop.heard if gathered else loop.signals
                flags = observe(data, watch, row, then.time, elapsed)
                if len(loop.log) and write_log(loop, row, then.time):
                    most = 0
            now = then
        loop.counters[SAMPLE], loop.counters[LANE], loop.times[NOW] = now.sample, now.lane, now.time
        return status, flags

    return run


@kernel
def _clock(loop: Loop) -> Clock:
    time, k = loop.times[NOW], loop.counters[SAMPLE]
    to_control, to_read = -k % max(loop.control_period, 1), -(k + 1) % loop.reading_period
    return Clock(time, k, time == k * loop.dt, loop.counters[LANE], to_control, to_read)


@kernel
def _tick(loop: Loop, now: Clock, until: float) -> tuple[float, Clock]:
    """The length of the next step, which ends on a sample or at `until`, and the clock after it."""
    time, sample, on_sample, lane, to_control, to_read = now
    end = (sample + 1) * loop.dt
    whole = end <= until
    if whole:
        sample += 1
        to_control = to_control - 1 if to_control > 0 else loop.control_period - 1
        to_read = to_read - 1 if to_read > 0 else loop.reading_period - 1
    else:
        end = until
    h = loop.dt if on_sample and whole else end - time
    return h, Clock(end, sample, whole, (lane + 1) % LANES if h == loop.dt else 0, to_control, to_read)


@kernel
def _snapshot(loop: Loop, now: Clock) -> None:
    if now.sample & (WINDOW - 1) == 0 and now.on_sample:
        snap(loop.snapshots, now.sample // WINDOW, now.time, loop.z, loop.signals)


@kernel
def _draw_noise(loop: Loop, now: Clock, h: float) -> int:
    """The lane that holds a step's noise. White noise depends on the step, so a part of one draws its own."""
    if now.lane and h == loop.dt:
        return now.lane
    draw(loop.laws, loop.keys, loop.noise, h)
    return 0


@kernel
def _control(loop: Loop, now: Clock) -> None:
    if loop.control_period and not (now.on_sample and now.to_control == 0):
        return
    if not loop.replays:
        call(loop.control, loop.z, loop.signals, loop.constants, loop.setpoint, now.time)
    if len(loop.commands):
        row = min(now.sample // loop.control_period, len(loop.commands) - 1)
        for i in range(loop.inputs):
            if loop.replays:
                loop.signals[i] = loop.commands[row, i]
            else:
                loop.commands[row, i] = loop.signals[i]


@kernel
def _hear(loop: Loop, now: Clock, then: Clock, h: float) -> tuple[float, bool]:
    """How far the filter is to be moved after a step, or 0, and whether its signals were gathered in `heard`."""
    if then.on_sample and h == loop.dt and loop.reading_period == 1:
        loop.times[HEARD_AT] = then.time
        return loop.dt, False
    for i in range(len(loop.signals)):
        loop.integrals[i] += loop.signals[i] * h
    due = then.on_sample and (now.to_read == 0 or then.sample % loop.update_period == 0)
    return gather(loop, then.time, now.to_read == 0) if due else 0.0, True


@kernel
def gather(loop: Loop, time: float, read: bool) -> float:
    """Fill `heard`, with the sensors only if they are `read`, and return the time since it was last filled."""
    elapsed = time - loop.times[HEARD_AT]
    for i in range(len(loop.signals)):
        if loop.inputs <= i < loop.inputs + loop.sensors:
            loop.heard[i] = loop.signals[i] if read else math.nan
        else:
            loop.heard[i] = loop.integrals[i] / elapsed if elapsed > 0 else loop.signals[i]
        loop.integrals[i] = 0.0
    loop.times[HEARD_AT] = time
    return float(elapsed)


@kernel
def write_log(loop: Loop, signals: Floats, time: float) -> bool:
    """Add a row to the log, and say whether it is now full."""
    row = loop.counters[LOGGED]
    loop.log[row, 0] = time
    for i in range(len(signals)):
        loop.log[row, 1 + i] = signals[i]
    loop.counters[LOGGED] += 1
    return bool(row + 1 == len(loop.log))


@kernel
def _record(loop: Loop, now: Clock) -> int:
    """If a row of the record is due, start it with the time, the signals and z. Returns its length so far."""
    if not now.on_sample or now.sample & (loop.counters[STRIDE] - 1):
        return 0
    row = loop.record[loop.counters[ROWS]]
    row[0] = now.time
    for i in range(len(loop.signals)):
        row[1 + i] = loop.signals[i]
    for i in range(len(loop.z)):
        row[1 + len(loop.signals) + i] = loop.z[i]
    loop.counters[ROWS] += 1
    return 1 + len(loop.signals) + len(loop.z)


@kernel
def _thin(loop: Loop) -> None:
    """When the record is full, keep every other row and record half as often."""
    if loop.counters[ROWS] == len(loop.record):
        for row in range(len(loop.record) // 2):
            for column in range(loop.record.shape[1]):
                loop.record[row, column] = loop.record[2 * row, column]
        loop.counters[ROWS] //= 2
        loop.counters[STRIDE] *= 2
