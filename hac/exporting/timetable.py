"""The entry points of the exported code. They keep the timetable of `simulation.loop`, and raise flags.

All that they compute is in the kernels of a simulation. They are translated, and never run in Python.
"""

import math
from collections.abc import Callable

from hac.aliases import Floats
from hac.estimators import base, observer
from hac.estimators.observer import Observer, Watch
from hac.estimators.supervisor import reopen
from hac.exporting import deciding
from hac.exporting.machine import Estimation, Machine
from hac.exporting.revising import revising
from hac.native.kernel import call, kernel
from hac.simulation.informing import informing
from hac.simulation.loop import gather, no_summary, no_update

FLAGS = {
    "MISSING": "A sensor gave no reading. The estimate goes on without it.",
    "FROZEN": "A sensor repeats itself, and is ignored until it moves.",
    "WILD": "A reading is far from its prediction. It is ignored, unless that persists.",
    "RESTARTED": "The model no longer fitted, so the supervisor has reopened the bounds.",
    "HOLDING": "A sensor that the controller reads is silent, so the commands are held.",
    "BROKEN": "The estimate is no longer a number. This lasts until the state is started or restored.",
    "BAD_TIME": "The time or the interval was not a usable number. Nothing was done.",
    "BEYOND": "At the last plan the machine was outside the policy's range, so the decisions are the safest.",
    "UNFORESEEN": "The policy goes on under a demand or an input that it was not made for. Its risk may not hold.",
}
MISSING, FROZEN, WILD, RESTARTED, HOLDING, BROKEN, BAD_TIME, BEYOND, UNFORESEEN = (
    1 << k for k in range(len(FLAGS))
)
_SAMPLE, _STARTED, _LASTING = range(3)
_REFERENCE = 2  # where it starts in the setpoint


@kernel
def set_input(m: Machine, which: int, value: float) -> None:
    if 0 <= which < m.inputs and math.isfinite(value):
        m.signals[which] = value


@kernel
def set_demand(m: Machine, channel: int, value: float) -> None:
    if 0 <= channel < len(m.task) - 1:
        _set_task(m, channel, value)


@kernel
def set_weight(m: Machine, weight: float) -> None:
    if weight >= 0.0:
        _set_task(m, len(m.task) - 1, weight)


@kernel
def _set_task(m: Machine, entry: int, value: float) -> None:
    if math.isfinite(value) and value != m.task[entry]:
        m.task[entry] = value
        if m.plans:
            deciding.outdate(m.policy)


@kernel
def replan(m: Machine) -> None:
    if m.plans:
        deciding.hurry(m.policy)


@kernel
def reset_controller(m: Machine) -> None:
    m.status[_STARTED] = 0.0


@kernel
def _read(m: Machine, readings: Floats) -> None:
    for j in range(m.sensors):
        m.signals[m.inputs + j] = readings[j] if math.isfinite(readings[j]) else math.nan


@kernel
def _decide(m: Machine, time: float) -> None:
    if m.plans:
        deciding.decide(m.policy, time, m.task, m.setpoint[_REFERENCE:])
    else:
        for k in range(m.channels):
            m.setpoint[_REFERENCE + k] = m.task[k]


@kernel
def _lasting(m: Machine) -> int:
    """The flags that hold from one step to the next."""
    flags = int(m.status[_LASTING])
    if m.plans:
        flags |= BEYOND if deciding.is_beyond(m.policy) else 0
        flags |= UNFORESEEN if deciding.is_unforeseen(m.policy, m.heard) else 0
    return flags


@kernel
def _start_law(m: Machine) -> None:
    """The controller's first state may depend on the readings."""
    for i in range(len(m.memory)):
        m.memory[i] = m.first_memory[i, 0]
        for j in range(m.sensors):
            if not math.isnan(m.signals[m.inputs + j]):
                m.memory[i] += m.first_memory[i, 1 + j] * m.signals[m.inputs + j]
    m.status[_STARTED] = 1.0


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
    summarise, revise = (
        (watching.filter.summarise, revising(watching.filter)) if watching else (no_summary,) * 2
    )
    inform = informing(observe, summarise)[2]

    @kernel
    def run_law(m: Machine, time: float) -> int:
        """Runs the controller on the latest readings."""
        flags = 0
        if not m.status[_STARTED]:
            _start_law(m)
        for j in range(m.sensors):
            if m.heeded[j] and math.isnan(m.signals[m.inputs + j]):
                flags = HOLDING
        if m.informs:
            inform(m.informed)
        _decide(m, time)
        call(m.control, m.memory, m.signals, m.tuning, m.setpoint, time)
        return flags

    @kernel
    def control(m: Machine, time: float, readings: Floats, commands: Floats) -> int:
        if not math.isfinite(time):
            return BAD_TIME
        _read(m, readings)
        flags: int = run_law(m, time)
        for i in range(m.inputs):
            commands[i] = m.signals[i]
        return flags

    @kernel
    def look(m: Machine) -> None:
        e = m.inner
        summarise(e.filter, e.summary)
        for i in range(len(e.summary) if m.status[_LASTING] else 0):
            e.summary[i] = math.nan

    @kernel
    def attend(m: Machine, time: float) -> None:
        """Plans if that is due. A limit on the rate counts from the time of the plan."""
        if m.plans:  # noqa: SIM102  # without a policy, the rest cannot be translated
            if deciding.is_due(m.policy, time):
                look(m)
                deciding.make_plan(m.policy, time, m.inner.summary, m.task)
        _decide(m, time)

    @kernel
    def reset(m: Machine, state: int, mean: float, std: float) -> None:
        if m.estimates:
            e = m.inner
            if not (math.isfinite(mean + std * std) and 0 <= state < len(e.shown)):
                return
            for i in range(len(e.means)):
                e.means[i], e.added[i] = (mean, std * std) if i == e.shown[state] else (math.nan, 0.0)
            revise(e.filter, e.added, e.means)
            replan(m)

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
                    replan(m)
                elif outcome & observer.RESTART:
                    restart(e)
                    replan(m)
                    flags |= RESTARTED
        attend(m, time)
        return flags | _lasting(m)

    @kernel
    def step(m: Machine, readings: Floats, commands: Floats) -> int:
        """Between sparse readings the filter is moved on now and then, with the mean of each input."""
        sample = m.status[_SAMPLE]
        time, flags = sample * m.dt, 0
        _read(m, readings)
        if m.open_loop and sample == 0:
            run_law(m, time)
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
            flags |= run_law(m, time)
        else:
            _decide(m, time)
        for i in range(m.inputs):
            commands[i] = m.signals[i]
        m.status[_SAMPLE] += m.stride
        return flags | _lasting(m)

    @kernel
    def report(m: Machine, mean: Floats, low: Floats, high: Floats, decisions: Floats) -> float:
        """Returns the remaining life."""
        if m.estimates:
            look(m)
            call(m.inner.bounds, m.inner.summary, m.inner.factor, mean, low, high)
        for k in range(m.channels):
            decisions[k] = m.setpoint[_REFERENCE + k]
        return float(deciding.life_left(m.policy, m.inner.summary, m.task, m.heard) if m.plans else math.nan)

    entries = (
        step,
        follow,
        control,
        report,
        reset,
        reset_controller,
        set_input,
        set_demand,
        set_weight,
        replan,
    )
    return {entry.py_func.__name__: entry for entry in entries}
