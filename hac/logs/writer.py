"""A run's full sensor log, written as a machine's logger would write it and as `Monitor` reads it."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pydantic_core

from hac.aliases import Floats
from hac.files import check_folder, to_csv, write_folder
from hac.missions.base import Mission
from hac.model.equations import names_in
from hac.scenarios.setup import Setup, demand_names

BEFORE, MEASURED = "_before", "_measured"
"""Endings of column names: a value that acted up to its row's time, and a sensor that shares its name."""


def work_names(setup: Setup) -> tuple[str, ...]:
    """The columns that say whether each job of maintenance is under way."""
    return tuple(job.name for job in setup.aims.programme.jobs) if setup.aims else ()


class LogWriter:
    """Turns the rows that a `Life` logs into lines of CSV.

    The loop gives each input with the time up to which it acted, and a log holds it from its row's time
    on, so inputs and references move up a row. An input that a sensor reads stays, as NAME_before,
    because the reading of its row was taken before it changed.
    """

    def __init__(self, stream: BinaryIO) -> None:
        self._stream = stream
        self._last: Any = None
        self._moved: list[int] = []
        self._jobs = 0

    def write(self, setup: Setup, rows: Floats, demand: Floats) -> None:
        """Add rows of the time and the signals, and of the jobs under way, with what the mission asked for at each."""
        jobs = len(work_names(setup))
        rows, busy = np.hsplit(rows, [rows.shape[1] - jobs])
        rows = np.hstack([rows, demand[:, : demand.shape[1] * _has_profile(setup)], busy])
        if self._last is None:
            self._begin(setup)
        else:
            rows = np.vstack([self._last, rows])
        self._last = rows[-1:].copy()
        rows[:-1, self._moved] = rows[1:, self._moved]
        self._put(rows[:-1])

    def finish(self) -> None:
        """Write the last row, from which no input acts."""
        if self._last is not None:
            self._last[:, self._moved[: len(self._moved) - self._jobs]] = np.nan
            self._put(self._last)

    def _begin(self, setup: Setup) -> None:
        inputs, sensors, references = setup.signals
        models = [setup.plant] if setup.model is None else [setup.plant, setup.model]
        read = names_in(e for model in models for e in model.equations.sensors.values())
        header = [
            "time",
            *(name + BEFORE * (name in read) for name in inputs),
            *(name + MEASURED * (name in (*inputs, *references)) for name in sensors),
            *(name + BEFORE * (name in read) for name in references),
            *(demand_names(setup) if _has_profile(setup) else ()),
            *work_names(setup),
        ]
        self._moved = [header.index(name) for name in (*inputs, *references) if name not in read]
        self._moved += map(header.index, work_names(setup))
        self._jobs = len(work_names(setup))
        self._stream.write(to_csv(header, ()).encode())

    def _put(self, rows: Floats) -> None:
        if len(rows):
            # This gives the shortest digits that read back exactly, as repr does, but several times faster.
            listed = pydantic_core.to_json(rows.ravel().tolist())
            text = np.frombuffer(listed[1:-1] + b",", np.uint8).copy()
            text[np.flatnonzero(text == ord(","))[rows.shape[1] - 1 :: rows.shape[1]]] = ord("\n")
            self._stream.write(text.data)


def _has_profile(setup: Setup) -> bool:
    later = [event.set.get("controller.reference") for event in setup.scenario.events]
    return isinstance(setup.scenario.controller.reference, Mission) or any(
        isinstance(reference, Mission | dict) for reference in later
    )


@contextlib.contextmanager
def sensor_log(file: str | os.PathLike[str] | None) -> Iterator[LogWriter | None]:
    """A writer whose file appears only if the block ends well, and never in place of a stranger's."""
    if file is None:
        yield None
        return
    path = Path(file).absolute()
    check_folder(path.parent, [path.name])
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with scratch.open("wb") as stream:
            writer = LogWriter(stream)
            yield writer
            writer.finish()
        write_folder(path.parent, {path.name: scratch})
    finally:
        scratch.unlink(missing_ok=True)
