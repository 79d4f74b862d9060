"""Saying that some work will take long, and how far it has got.

The messages go to the logger "hac", which by default writes them to standard error. They depend on the clock,
and nothing else does.
"""

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

from hac.model.units import format_time

_FIRST_LOOK, _LONG, _BETWEEN = 2.0, 20.0, 10.0  # seconds


class Progress:
    """Call it now and then with the share done. It is silent unless the work looks like taking long."""

    def __init__(self, work: str, cure: str) -> None:
        self._work, self._cure = work, cure
        self._first: tuple[float, float] | None = None
        """The clock and the share when the work was first seen to move, which is after any compiling."""
        self._wait, self._announced = _FIRST_LOOK, False

    def __call__(self, share: float) -> None:
        if not 0 < share < 1:
            return
        started, before = self._first = self._first or (time.monotonic(), share)
        elapsed = time.monotonic() - started
        if elapsed < self._wait or share <= before:
            return
        left, log = elapsed * (1 - share) / (share - before), logging.getLogger("hac")
        if self._announced:
            log.warning("%s: %.2g %% done, up to %s to go.", self._work, 100 * share, _roughly(left))
        elif left > _LONG:
            log.warning("%s will take up to %s. %s", self._work, _roughly(left), self._cure)
            self._announced = True
        if self._announced:
            self._wait = elapsed + max(_BETWEEN, elapsed / 4)


@contextlib.contextmanager
def unless_quick(message: str) -> Iterator[None]:
    """Give the message if the work inside, whose length cannot be told, is not over soon."""
    timer = threading.Timer(_BETWEEN, logging.getLogger("hac").warning, [message])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()


def _roughly(seconds: float) -> str:
    number, unit = format_time(seconds, "s").split()
    return f"{float(format(float(number.replace(',', '')), '.2g')):,g} {unit}"
