"""Carrying on after a stop: saving as a log is read, and passing over the rows that were taken before."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.logs.rows import Rows
from hac.monitoring.tracker import Tracker

_PAUSE = 1.0  # seconds between saves, unless they are slow


@contextlib.contextmanager
def saving(save: Callable[[], None]) -> Iterator[Callable[[], Any]]:
    """Call `save` about once a second, and at the end. Hold what the given function returns while changing.

    A thread does it, because the reader may wait on a quiet pipe for hours with rows still unsaved. A save
    that the system refuses, as Windows does while another program has the file open, is made at a later turn.
    """
    lock, ended, errors = threading.Lock(), threading.Event(), list[Exception]()

    def keep_saving() -> None:
        cost, refused = 0.0, False
        while not ended.wait(max(_PAUSE, 10 * cost)) and not errors:
            with lock:
                started = time.perf_counter()
                try:
                    save()
                    cost, refused = time.perf_counter() - started, False
                except OSError as error:
                    if not refused:
                        warnings.warn(
                            f"the state could not be saved ({error}). The monitor goes on, and keeps trying.",
                            stacklevel=1,
                        )
                    refused = True
                except Exception as error:
                    errors.append(error)

    def changing() -> Any:
        if errors:
            raise errors[0]
        return lock

    thread = threading.Thread(target=keep_saving, daemon=True)
    thread.start()
    try:
        yield changing
    finally:
        ended.set()
        thread.join()
        save()


def new_rows(chunks: Iterable[Rows], tracker: Tracker) -> Iterator[Rows]:
    """The rows that the tracker has not had. A log that overlaps them must be the one that they came from."""
    chunks = iter(chunks)
    if tracker.intake.rows:
        yield from _overlap(chunks, tracker)
    yield from chunks


class _Past:
    """What is known of the rows that were taken: the first, the latest, and the thinned record of the rest."""

    def __init__(self, tracker: Tracker) -> None:
        intake = tracker.intake
        self.first, self.recent = intake.memory.first.copy(), intake.recent.copy()
        self.now, self.slack, self.unit = self.recent[0, 0], 1e-6 * intake.wiring.dt, tracker.setup.unit
        self._times, self._signals, _ = tracker.feed.record(intake.time, intake.memory.held)
        self._latest, self.recognised = tracker.time, False
        """Whether the log has been seen to agree with a row before the latest."""

    def check(self, rows: Rows) -> None:
        """Refuse rows that contradict earlier ones."""
        values, times = rows.values, rows.values[:, 0]
        if times[0] == self.first[0] < self.now:
            if _differences(values[0], self.first):
                raise self.stranger(rows, 0)
            self.recognised = True
        # The rows of a chunk's first and last times may go on in other chunks, so those are not judged.
        inner = (self._times > times[0] + self.slack) & (self._times < min(times[-1], self.now) - self.slack)
        for when, held in zip(self._times[inner], self._signals[inner], strict=True):
            same_time = np.flatnonzero(abs(times - when) <= self.slack)
            if len(same_time):
                if all(_differences(values[i, : 1 + len(held)], np.append(when, held)) for i in same_time):
                    raise self.stranger(rows, same_time[0])
                self.recognised = True

    def stranger(self, rows: Rows, position: int | np.integer) -> InputError:
        return InputError(
            f"{rows.where(position)}: the monitor has read up to {self._latest:.12g} {self.unit}, and this log "
            "does not agree with what it read. If it is from another unit or another run, start a new state."
        )


def _overlap(chunks: Iterator[Rows], tracker: Tracker) -> Iterator[Rows]:
    past, older = _Past(tracker), 0
    now, slack, passed, joined, source = past.now, past.slack, 0, False, ""
    for whole in chunks:
        (old, values), source = tracker.comparable(whole.values, passed > 0), whole.source
        rows, older = whole.only(slice(old, None)), older + old
        if not len(values):
            continue
        past.check(replace(rows, values=values))
        later = np.flatnonzero(values[:, 0] > now + slack)
        fresh = np.arange(len(values)) >= (later[0] if len(later) else len(values))
        for i in np.flatnonzero(~fresh & (values[:, 0] >= now - slack)):
            fresh[i] = not any(
                np.allclose(values[i, 1:], row[1:], 1e-12, 0, equal_nan=True) for row in past.recent
            )
            joined |= any(not _differences(values[i], row) for row in past.recent)
            if not joined and past.recognised and _was_cut(past.recent[-1], values[i]):
                joined = True
                warnings.warn(
                    f"{rows.where(i)} was only half written when this state read it, so the estimate has had a "
                    "wrong value. To be rid of that, name a new state and read the log from its start.",
                    stacklevel=2,
                )
        passed += int((~fresh).sum())
        if fresh.any():
            if passed and not joined:
                raise past.stranger(rows, np.argmax(fresh))
            if passed := passed + older:
                warnings.warn(f"{source}: passed over {passed:,} row(s) that were read before", stacklevel=2)
            yield rows.only(fresh)
            return
    warnings.warn(
        f"{source} has no row after {tracker.time:.12g} {past.unit}, up to which the monitor had read",
        stacklevel=2,
    )


def _was_cut(old: Floats, new: Floats) -> bool:
    """Whether two rows differ only in one number, of which the old row has the first digits."""
    if _differences(new, old) != 1:
        return False
    i = 1 + np.nanargmax(abs(new - old)[1:])
    short, whole = (
        np.format_float_scientific(abs(row[i])).partition("e")[0].replace(".", "") for row in (old, new)
    )
    return whole.startswith(short.rstrip("0"))


def _differences(row: Floats, other: Floats) -> int:
    """In how many columns two rows have different values. A blank, as of an input not yet set, fits any."""
    return int(np.count_nonzero(abs(row - other)[1:] > 1e-12 * abs(row[1:])))
