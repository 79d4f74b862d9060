"""Running kernels on several threads, in a way that Ctrl-C can stop."""

import functools
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from hac.aliases import Ints
from hac.errors import InputError
from hac.native import callbacks


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def count() -> int:
    """How many threads to use: `HAC_THREADS`, or one a core."""
    chosen = os.environ.get("HAC_THREADS") or str(cores())
    if not chosen.isdecimal() or int(chosen) < 1:
        raise InputError(f"HAC_THREADS must be a whole number above 0, not {chosen!r}")
    return int(chosen)


def run(
    task: Callable[[Any], object],
    items: Iterable[Any],
    stop: Ints,
    waiting: Callable[[], None] = lambda: None,
) -> None:
    """Call `task` on each item, and `waiting` now and then. On an interruption set `stop[0]`, which kernels watch."""
    futures = [_pool(count(), os.getpid()).submit(lambda x: stop[0] or task(x), item) for item in items]
    try:
        while wait(futures, timeout=0.2).not_done:
            callbacks.raise_pending()
            waiting()
    except BaseException:
        stop[0] = 1
        raise
    for future in futures:
        future.result()
    callbacks.raise_pending()


@functools.cache
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(size, "hac")
