"""Carrying on after a stop: saving as a log is read, and passing over the rows that were taken before."""

import contextlib
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.monitoring.intake import Intake
from hac.monitoring.logs import Rows

_PAUSE = 1.0  # seconds between saves, unless they are slow


@contextlib.contextmanager
def saving(save: Callable[[], None]) -> Iterator[Callable[[], Any]]:
    """Call `save` about once a second, and at the end. Hold what the given function returns while changing.

    A thread does it, because the reader may wait on a quiet pipe for hours with rows still unsaved.
    """
    lock, ended, errors = threading.Lock(), threading.Event(), list[Exception]()

    def keep_saving() -> None:
        cost = 0.0
        while not ended.wait(max(_PAUSE, 10 * cost)) and not errors:
            with lock:
                started = time.perf_counter()
                try:
                    save()
                except Exception as error:
                    errors.append(error)
                cost = time.perf_counter() - started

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


def new_rows(chunks: Iterable[Rows], intake: Intake, unit: str) -> Iterator[Rows]:
    """The rows that the intake has not had. A log that overlaps them must be the one that they came from."""
    chunks = iter(chunks)
    if intake.rows:
        yield from _overlap(
            chunks, intake.memory.first.copy(), intake.recent.copy(), 1e-6 * intake.wiring.dt, unit
        )
    yield from chunks


def _overlap(chunks: Iterator[Rows], first: Any, recent: Any, slack: float, unit: str) -> Iterator[Rows]:
    now, passed, joined, same_start, source = recent[0, 0], 0, False, None, ""
    stranger = (
        f"the monitor has read up to {now:.12g} {unit}, and this log does not agree with what it read. If it is "
        "from another unit or another run, start a new state."
    )
    for rows in chunks:
        values, source = rows.values, rows.source
        if same_start is None:
            same_start = bool(values[0, 0] == first[0]) and not _differences(values[0], first)
            if first[0] == values[0, 0] < now and not same_start:
                raise InputError(f"{rows.where(0)}: {stranger}")
        later = np.flatnonzero(values[:, 0] > now + slack)
        fresh = np.arange(len(values)) >= (later[0] if len(later) else len(values))
        for i in np.flatnonzero(~fresh & (values[:, 0] >= now - slack)):
            fresh[i] = not any(
                np.allclose(values[i, 1:], row[1:], 1e-12, 0, equal_nan=True) for row in recent
            )
            # A file that is still growing may have been read in the middle of its last number.
            joined |= min(_differences(values[i], row) for row in recent) <= same_start
        passed += int((~fresh).sum())
        if fresh.any():
            if passed and not joined:
                raise InputError(f"{rows.where(np.argmax(fresh))}: {stranger}")
            if passed:
                warnings.warn(f"{source}: passed over {passed:,} row(s) that were read before", stacklevel=2)
            yield rows.only(fresh)
            return
    warnings.warn(
        f"{source} has no row after {now:.12g} {unit}, up to which the monitor had read", stacklevel=2
    )


def _differences(row: Any, other: Any) -> int:
    """In how many columns two rows have different values. A blank, as of an input not yet set, fits any."""
    return int(np.count_nonzero(abs(row - other)[1:] > 1e-12 * abs(row[1:])))
