"""The compiled loop that gives steps to a filter, and keeps an evenly thinned record of the estimate."""

import functools
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats, Ints
from hac.estimators.base import Data, Summarise
from hac.estimators.observer import Observe, Observer, Watch
from hac.logs.steps import ELAPSED, SETTLED, SIGNALS, TIME
from hac.native import callbacks
from hac.native.kernel import kernel

_RECORD_ROWS = 4096
_SEEN, _KEPT, _STRIDE = range(3)


class Record(NamedTuple):
    counters: Ints
    time: Floats
    signals: Floats
    summary: Floats


@functools.cache
def _feeding(observe: Observe[Data], summarise: Summarise[Data]) -> Any:
    @kernel
    def feed(
        data: Data, watch: Watch, record: Record, steps: Floats, start: int, due: float, span: float
    ) -> tuple[int, int]:
        width, counters, end = record.signals.shape[1], record.counters, steps[start, TIME] + span
        for k in range(start, len(steps)):
            time = steps[k, TIME]
            flags = observe(data, watch, steps[k, SIGNALS:], time, steps[k, ELAPSED])
            if steps[k, SETTLED]:
                if counters[_SEEN] % counters[_STRIDE] == 0:
                    record.time[counters[_KEPT]] = time
                    for i in range(width):
                        record.signals[counters[_KEPT], i] = steps[k, SIGNALS + width + i]
                    summarise(data, record.summary[counters[_KEPT]])
                    counters[_KEPT] += 1
                    _thin(record)
                counters[_SEEN] += 1
            if flags or time >= end or (steps[k, SETTLED] and time >= due):
                return k, flags
        return len(steps) - 1, 0

    return feed


@kernel
def _thin(record: Record) -> None:
    if record.counters[_KEPT] == len(record.time):
        for row in range(len(record.time) // 2):
            record.time[row] = record.time[2 * row]
            for i in range(record.signals.shape[1]):
                record.signals[row, i] = record.signals[2 * row, i]
            for i in range(record.summary.shape[1]):
                record.summary[row, i] = record.summary[2 * row, i]
        record.counters[_KEPT] //= 2
        record.counters[_STRIDE] *= 2


class Feed:
    """An observer, and the record of what it has been given."""

    def __init__(self, observer: Observer, width: int) -> None:
        self._observer, estimate = observer, observer.filter
        summary = 2 * len(estimate.system.equations.states) + len(estimate.extras)
        shapes = ((_RECORD_ROWS,), (_RECORD_ROWS, width), (_RECORD_ROWS, summary))
        self._record = Record(np.array([0, 0, 1]), *map(np.zeros, shapes))
        self._feed = _feeding(observer.observe, estimate.summarise)

    def run(self, steps: Floats, start: int, due: float) -> tuple[int, int]:
        """Go on to the first settled step at `due`, a flag, or a pause. Returns the last step and its flags."""
        estimate = self._observer.filter
        pause = 20_000 * estimate.system.dt  # so that Ctrl-C is heard
        outcome: tuple[int, int] = self._feed(
            estimate.data, self._observer.watch, self._record, steps, start, due, pause
        )
        callbacks.raise_pending()
        return outcome

    def summary(self) -> Any:
        """The present means, variances and extras."""
        out = np.zeros(self._record.summary.shape[1])
        self._observer.filter.summarise(self._observer.filter.data, out)
        return out

    def record(self, time: float, held: Floats) -> tuple[Floats, Floats, Floats]:
        """The times, the signals and the filter's summaries, ending with the present."""
        record = self._record
        kept = int(np.searchsorted(record.time[: record.counters[_KEPT]], time))
        return (
            np.append(record.time[:kept], time),
            np.vstack([record.signals[:kept], held]),
            np.vstack([record.summary[:kept], self.summary()]),
        )

    def snapshot(self) -> dict[str, Any]:
        """Views of all that changes, by name."""
        arrays = self._record._asdict()
        counters = arrays.pop("counters")
        return arrays | {name: counters[i : i + 1] for i, name in enumerate(("seen", "kept", "stride"))}
