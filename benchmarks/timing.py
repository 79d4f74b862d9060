"""Timing, and building the C peers."""

import contextlib
import ctypes
import os
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Ratio:
    """How many times faster hac is than a peer. Times are in seconds."""

    work: str
    peer: str
    ours: float
    theirs: float


def race(*functions: Callable[[], object], rounds: int = 7) -> list[float]:
    """The shortest time of each function. They take turns, so that a slow spell of the machine hits all."""
    times = np.zeros((rounds + 1, len(functions)))
    for place in np.ndindex(times.shape):
        started = time.perf_counter()
        functions[place[1]]()
        times[place] = time.perf_counter() - started
    return times[1:].min(axis=0).tolist()


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    os.environ["HAC_THREADS"] = str(count)
    try:
        yield
    finally:
        os.environ["HAC_THREADS"] = "1"


def c_function(name: str) -> Callable[..., None]:
    """The function `run` of NAME.c, which takes arrays and whole numbers."""
    with tempfile.TemporaryDirectory() as folder:
        library = Path(folder) / f"{name}.so"
        flags = ["-O3", "-march=native", "-fno-math-errno", "-fno-trapping-math", "-shared", "-fPIC"]
        source = Path(__file__).with_name(f"{name}.c")
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True)
        run = ctypes.CDLL(str(library)).run

    def call(*arguments: Any) -> None:
        run(*(a.ctypes if isinstance(a, np.ndarray) else ctypes.c_long(a) for a in arguments))

    return call
