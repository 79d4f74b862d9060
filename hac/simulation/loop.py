"""The compiled loop. At each sample the controller acts, the plant steps, and the estimator reads."""

import functools
import math
from typing import Any, NamedTuple

from hac.aliases import Floats
from hac.native.code import LANES
from hac.native.kernel import call, kernel
from hac.native.random import draw
from hac.simulation.short_steps import ShortSteps, short_step
from hac.simulation.snapshots import WINDOW, Snapshots, snap

SAMPLE, LANE, STRIDE, ROWS, LOGGED = range(5)
NOW, HEARD_AT = range(2)


class Loop(NamedTuple):
    control: int
    advance: int
    z: Any
    signals: Any
    constants: Any
    setpoint: Any
    modes: Any
    laws: Any
    keys: Any
    noise: Any
    """A block of noise, of which each step uses one lane."""
    lanes: Any
    """The same memory, flat."""
    dt: float
    control_period: int
    """Samples between runs of the controller; 0 for one that acts at once, even between samples."""
    reading_period: int
    update_period: int
    """Between sparse readings the filter is moved on this often, so that its estimate is never far behind."""
    inputs: int
    sensors: int
    counters: Any
    times: Any
    heard: Any
    """The signals as the estimator gets them: inputs and references are means since its last update."""
    integrals: Any
    record: Any
    log: Any
    snapshots: Snapshots
    commands: Floats
    """The inputs after each run of a controller that cannot be run again; no rows for any other."""
    replays: bool
    """Whether `commands` stand in for the controller."""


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
def no_update(data: Any, watch: Any, signals: Any, time: float, elapsed: float) -> int:
    return 0


@kernel
def no_summary(data: Any, out: Any) -> None:
    pass


@functools.cache
def looping(observe: Any, summarise: Any, step: Any) -> Any:
    """The loop's kernel for one kind of filter, and one way to step."""

    @kernel
    def run(loop: Any, data: Any, watch: Any, short: Any, until: float, most: int) -> tuple[int, int]:
        """Go on to `until`, for at most `most` steps, or until the plant or the estimator raises a flag."""
        k, lane, time, dt = loop.counters[SAMPLE], loop.counters[LANE], loop.times[NOW], loop.dt
        to_control, to_read = -k % max(loop.control_period, 1), -(k + 1) % loop.reading_period
        status = flags = 0
        while time < until and most > 0 and status == 0 and flags == 0:
            on_sample, whole = time == k * dt, (k + 1) * dt <= until
            if k & (WINDOW - 1) == 0 and on_sample:
                snap(loop.snapshots, k // WINDOW, time, loop.z, loop.signals)
            if loop.control_period == 0 or (on_sample and to_control == 0):
                _control(loop, k, time)
            if on_sample and k & (loop.counters[STRIDE] - 1) == 0:
                first = _record(loop, time)
                summarise(data, loop.record[loop.counters[ROWS] - 1][first:])
                _thin(loop)
            end = (k + 1) * dt if whole else until
            h = dt if on_sample and whole else end - time
            if lane == 0 or h != dt:  # white noise depends on the step, so a part of one draws its own
                lane = 0
                draw(loop.laws, loop.keys, loop.noise, h)
            status = step(loop, short, time, h, loop.lanes[lane:])
            lane, most, time = (lane + 1) % LANES if h == dt else 0, most - 1, end
            if whole and to_read == 0 and h == dt and loop.reading_period == 1:
                row, elapsed, loop.times[HEARD_AT] = loop.signals, dt, time
            else:
                _integrate(loop, h)
                due = whole and (to_read == 0 or (k + 1) % loop.update_period == 0)
                row, elapsed = loop.heard, gather(loop, time, to_read == 0) if due else 0.0
            if elapsed > 0 and status >= 0:
                flags = observe(data, watch, row, time, elapsed)
                if len(loop.log) and write_log(loop, row, time):
                    most = 0
            if whole:
                k += 1
                to_control = to_control - 1 if to_control > 0 else loop.control_period - 1
                to_read = to_read - 1 if to_read > 0 else loop.reading_period - 1
        loop.counters[SAMPLE], loop.counters[LANE], loop.times[NOW] = k, lane, time
        return status, flags

    return run


@kernel
def _control(loop: Loop, sample: int, time: float) -> None:
    if not loop.replays:
        call(loop.control, loop.z, loop.signals, loop.constants, loop.setpoint, time)
    if len(loop.commands):
        row = min(sample // loop.control_period, len(loop.commands) - 1)
        for i in range(loop.inputs):
            if loop.replays:
                loop.signals[i] = loop.commands[row, i]
            else:
                loop.commands[row, i] = loop.signals[i]


@kernel
def _integrate(loop: Any, h: float) -> None:
    for i in range(len(loop.signals)):
        loop.integrals[i] += loop.signals[i] * h


@kernel
def gather(loop: Any, time: float, read: bool) -> float:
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
def write_log(loop: Any, signals: Any, time: float) -> bool:
    """Add a row to the log, and say whether it is now full."""
    row = loop.counters[LOGGED]
    loop.log[row, 0] = time
    for i in range(len(signals)):
        loop.log[row, 1 + i] = signals[i]
    loop.counters[LOGGED] += 1
    return bool(row + 1 == len(loop.log))


@kernel
def _record(loop: Any, time: float) -> int:
    """Start a row of the record with the time, the signals and z, and return how long it is so far."""
    row = loop.record[loop.counters[ROWS]]
    row[0] = time
    for i in range(len(loop.signals)):
        row[1 + i] = loop.signals[i]
    for i in range(len(loop.z)):
        row[1 + len(loop.signals) + i] = loop.z[i]
    loop.counters[ROWS] += 1
    return 1 + len(loop.signals) + len(loop.z)


@kernel
def _thin(loop: Any) -> None:
    """When the record is full, keep every other row and record half as often."""
    if loop.counters[ROWS] == len(loop.record):
        for row in range(len(loop.record) // 2):
            for column in range(loop.record.shape[1]):
                loop.record[row, column] = loop.record[2 * row, column]
        loop.counters[ROWS] //= 2
        loop.counters[STRIDE] *= 2
