"""The monitor's work at each reading: residuals, the alarm, and then the inner filter at its own rate."""

import functools
import math
from typing import Any, NamedTuple

from hac.aliases import Floats, Ints
from hac.diagnosis.generator import MURK, OUTPUTS, TOO_MURKY
from hac.diagnosis.residuals import Bank, feed, report
from hac.estimators.base import ALARM, BROKEN, Data, Summarise, Update
from hac.native.kernel import kernel

NOW, ALARM_AT, UPDATED, _DUE = range(4)
_SINCE, LEFT_AT = range(2)


class Monitoring(NamedTuple):
    bank: Bank
    inner: Any
    period: float
    persistence: float
    nominal: float
    clock: Floats
    outside: Floats
    """For each residual: since when it has been outside its threshold, and when it first stayed outside."""
    observed: Ints
    """The residuals that the inner filter reads, each of which is also the position of its detector."""
    added_noise: Floats
    carried: Floats
    """Over the filter's present interval: each carried signal's integral, and the time that it was known."""
    u: Floats
    y: Floats
    gate: Floats
    innovation: Floats


@functools.cache
def wrapping(inner_update: Update[Data], inner_summarise: Summarise[Data]) -> tuple[Any, Any]:
    """The `update` and `summarise` of a monitor around the filter that has these."""

    # Inlining a whole filter that runs once in many readings would only slow the compiler.
    @kernel(inline=False)
    def run_inner(
        inner: Data, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
    ) -> int:
        return int(inner_update(inner, u, y, time, elapsed, gate, innovation))

    @kernel(inline=False)
    def update(
        m: Monitoring, u: Floats, y: Floats, time: float, elapsed: float, gate: Floats, innovation: Floats
    ) -> int:
        feed(m.bank, u, y, time, elapsed)
        m.clock[NOW] = time
        for j in range(len(innovation)):
            innovation[j] = math.nan
        for i in range(len(m.carried)):
            signal = u[len(m.bank.pending) + i]
            if not math.isnan(signal):
                m.carried[i, 0] += signal * elapsed
                m.carried[i, 1] += elapsed
        flags: int = _detect(m, time)
        if math.isnan(m.clock[ALARM_AT]) or flags:
            _prepare(m, time, gate)
        elif time >= m.clock[_DUE]:
            since = time - m.clock[UPDATED]
            _prepare(m, time, gate)
            flags = run_inner(m.inner, m.u, m.y, time, since, m.gate, m.innovation) & BROKEN
            for k in range(len(m.observed)):
                innovation[m.observed[k]] = m.innovation[k]
        return flags

    @kernel(inline=False)
    def summarise(m: Monitoring, out: Floats) -> None:
        first = len(out) - 2 * len(m.outside) - 1
        if math.isnan(m.clock[ALARM_AT]):
            for i in range(first):
                out[i] = math.nan
        else:
            inner_summarise(m.inner, out[:first])
        report(m.bank, m.nominal, out[first:])

    return update, summarise


@kernel
def _detect(m: Monitoring, time: float) -> int:
    """Algorithm 1, with persistence. The alarm is raised once."""
    for j in range(len(m.outside)):
        if not math.isfinite(m.bank.out[OUTPUTS * j]):
            return BROKEN
        if not abs(m.bank.residual[j]) > m.bank.threshold[j]:
            m.outside[j, _SINCE] = math.inf
        else:
            m.outside[j, _SINCE] = min(m.outside[j, _SINCE], time)
            if time - m.outside[j, _SINCE] >= m.persistence:
                m.outside[j, LEFT_AT] = min(m.outside[j, LEFT_AT], time)
    for j in m.observed:
        if math.isnan(m.clock[ALARM_AT]) and m.outside[j, LEFT_AT] <= time:
            m.clock[ALARM_AT] = time
            return ALARM
    return 0


@kernel
def _prepare(m: Monitoring, time: float, gate: Floats) -> None:
    """Fill in the inner filter's inputs and readings, and begin its next interval."""
    carried, count = len(m.carried), len(m.observed)
    for i in range(carried):
        if m.carried[i, 1] > 0:
            m.u[i] = m.carried[i, 0] / m.carried[i, 1]
        m.carried[i, 0] = m.carried[i, 1] = 0.0
    for k in range(len(m.u) - carried - count):
        m.u[carried + k] = m.bank.out[OUTPUTS * len(m.outside) + k]
    for k in range(count):
        j = m.observed[k]
        # Readings closer than one delay share their noise, so each counts for less.
        variance = m.bank.noise[j] ** 2 * max(m.bank.delay / m.period, 1.0) + m.added_noise[k] ** 2
        m.u[len(m.u) - count + k] = max(math.sqrt(variance), 1e-4 * abs(m.bank.out[OUTPUTS * j]), 1e-100)
        m.y[k] = m.bank.residual[j] if m.bank.out[OUTPUTS * j + MURK] < TOO_MURKY else math.nan
        m.gate[k] = gate[j]
    m.clock[UPDATED], m.clock[_DUE] = time, (math.floor(time / m.period + 1e-6) + 1 - 1e-6) * m.period
