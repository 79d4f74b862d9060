"""The entry points of the exported code. They keep the timetable of `simulation.loop`, and raise flags.

All that they compute is in the kernels of a simulation. They are translated, and never run in Python.
"""

import math
from collections.abc import Callable

from hac.aliases import Floats
from hac.estimators import base, observer
from hac.estimators.observer import Observer, Watch
from hac.estimators.supervisor import reopen
from hac.exporting.machine import Estimation, Machine
from hac.native.kernel import call, kernel
from hac.simulation.loop import gather, no_summary, no_update

FLAGS = {
    "MISSING": "A sensor gave no reading. The estimate goes on without it.",
    "FROZEN": "A sensor repeats itself, and is ignored until it moves.",
    "WILD": "A reading is far from its prediction. It is ignored, unless that persists.",
    "RESTARTED": "The model no longer fitted, so the supervisor has reopened the bounds.",
    "HOLDING": "A sensor that the controller reads is silent, so the commands are held.",
    "BROKEN": "The estimate is no longer a number. This lasts until the state is started or restored.",
    "BAD_TIME": "The time or the interval was not a usable number. Nothing was done.",
}
MISSING, FROZEN, WILD, RESTARTED, HOLDING, BROKEN, BAD_TIME = (1 << k for k in range(len(FLAGS)))
_SAMPLE, _STARTED, _LASTING = range(3)
_REFERENCE = 2  # where it starts in the setpoint


@kernel
def set_input(m: Machine, which: int, value: float) -> None:
    if 0 <= which < m.inputs and math.isfinite(value):
        m.signals[which] = value


@kernel
def set_demand(m: Machine, channel: int, value: float) -> None:
    if 0 <= channel < len(m.demand) and math.isfinite(value):
        m.demand[channel] = value


@kernel
def reset_controller(m: Machine) -> None:
    m.status[_STARTED] = 0.0


@kernel
def _read(m: Machine, readings: Floats) -> None:
    for j in range(m.sensors):
        m.signals[m.inputs + j] = readings[j] if math.isfinite(readings[j]) else math.nan


@kernel
def _decide(m: Machine) -> None:
    for k in range(len(m.demand)):
        m.setpoint[_REFERENCE + k] = m.demand[k]


@kernel
def _run_law(m: Machine, time: float) -> int:
    """Runs the controller on the latest readings. Its first state may depend on them."""
    flags = 0
    for i in range(0 if m.status[_STARTED] else len(m.memory)):
        m.memory[i] = m.first_memory[i, 0]
        for j in range(m.sensors):
            if not math.isnan(m.signals[m.inputs + j]):
                m.memory[i] += m.first_memory[i, 1 + j] * m.signals[m.inputs + j]
    m.status[_STARTED] = 1.0
    for j in range(m.sensors):
        if m.heeded[j] and math.isnan(m.signals[m.inputs + j]):
            flags = HOLDING
    _decide(m)
    call(m.control, m.memory, m.signals, m.tuning, m.setpoint, time)
    return flags


@kernel
def control(m: Machine, time: float, readings: Floats, commands: Floats) -> int:
    if not math.isfinite(time):
        return BAD_TIME
    _read(m, readings)
    flags: int = _run_law(m, time)
    for i in range(m.inputs):
        commands[i] = m.signals[i]
    return flags


@kernel
def _screened(watch: Watch, signals: Floats) -> int:
    """The flags for what became of the readings."""
    flags = 0
    for j in range(len(watch.y)):
        if math.isnan(signals[watch.sensor_at[j]]):
            flags |= MISSING
        elif math.isnan(watch.y[j]):
            flags |= FROZEN
        elif abs(watch.innovation[j]) > watch.outliers:
            flags |= WILD
    return flags


def kernels(watching: Observer | None) -> dict[str, Callable[..., object]]:
    """The entry points, by name."""
    observe = watching.observe if watching else no_update
    summarise, revise = (watching.filter.summarise, watching.filter.revise) if watching else (no_summary,) * 2

    @kernel
    def reset(m: Machine, state: int, mean: float, std: float) -> None:
        if m.estimates and math.isfinite(mean + std):
            e = m.inner
            for i in range(len(e.means)):
                e.means[i], e.added[i] = (mean, std * std) if i == state else (math.nan, 0.0)
            revise(e.filter, e.added, e.means)

    @kernel
    def restart(e: Estimation) -> None:
        """Reopens the bounds, so that the filter can learn the plant anew."""
        summarise(e.filter, e.summary)
        reopen(e.reopening, e.summary, e.added)
        for i in range(len(e.means)):
            e.means[i] = math.nan
        revise(e.filter, e.added, e.means)

    @kernel
    def follow(m: Machine, time: float, elapsed: float, signals: Floats) -> int:
        flags = 0
        if m.estimates:
            e = m.inner
            if not (math.isfinite(time) and 0.0 <= elapsed <= e.longest):
                return BAD_TIME
            for i in range(len(m.heard)):
                m.heard[i] = signals[i] if math.isfinite(signals[i]) else math.nan
            if not m.status[_LASTING]:
                outcome = observe(e.filter, e.watch, m.heard, time, elapsed)
                flags = _screened(e.watch, m.heard)
                if outcome & base.BROKEN:
                    m.status[_LASTING] = BROKEN
                elif outcome & observer.RESTART:
                    restart(e)
                    flags |= RESTARTED
        return flags | int(m.status[_LASTING])

    @kernel
    def step(m: Machine, readings: Floats, commands: Floats) -> int:
        """Between sparse readings the filter is moved on now and then, with the mean of each input."""
        sample = m.status[_SAMPLE]
        time, flags = sample * m.dt, int(m.status[_LASTING])
        _read(m, readings)
        if m.open_loop and sample == 0:
            _run_law(m, time)
        if m.reading_period == 1:
            flags |= follow(m, time, m.dt if sample > 0 else 0.0, m.signals)
        else:
            for i in range(len(m.signals) if sample > 0 else 0):
                m.integrals[i] += m.signals[i] * (m.stride * m.dt)
            read = sample % m.reading_period == 0
            if read or sample % m.update_period == 0:
                flags |= follow(m, time, gather(m, time, read), m.heard)
                flags -= 0 if read else flags & MISSING
        if m.control_period == m.stride or sample % m.control_period == 0:
            flags |= _run_law(m, time)
        for i in range(m.inputs):
            commands[i] = m.signals[i]
        m.status[_SAMPLE] += m.stride
        return flags

    @kernel
    def report(m: Machine, mean: Floats, low: Floats, high: Floats, decisions: Floats) -> None:
        if m.estimates:
            e = m.inner
            summarise(e.filter, e.summary)
            for i in range(len(e.summary) if m.status[_LASTING] else 0):
                e.summary[i] = math.nan
            call(e.bounds, e.summary, e.factor, mean, low, high)
        _decide(m)
        for k in range(len(m.demand)):
            decisions[k] = m.setpoint[_REFERENCE + k]

    entries = step, follow, control, report, reset, reset_controller, set_input, set_demand
    return {entry.py_func.__name__: entry for entry in entries}
