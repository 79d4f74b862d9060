"""Running a study."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from hac.errors import InputError
from hac.native.threads import cores
from hac.scenarios.scenario import Scenario
from hac.studies.cluster import on_cluster
from hac.studies.design import Design, count, design
from hac.studies.journal import Journal
from hac.studies.ledger import Ledger
from hac.studies.local import on_cores
from hac.studies.parcel import pack
from hac.studies.result import Study, conclude


def study(
    scenario: Scenario | str | os.PathLike[str],
    runs: int,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    seed: int | None = None,
    workers: int | None = None,
    scheduler: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Study:
    """Simulate many lives of each setting, with the same draws for every setting.

    The result does not depend on where the lives run, or on whether the study was interrupted.

    Parameters
    ----------
    scenario
        A scenario, a built-in name or a TOML file.
    runs
        The number of lives for each setting.
    sweep
        Values by dotted key, such as `{"planner.risk": [0.01, 0.05]}`. Every combination is a setting.
    seed
        The seed from which each run's own is derived. By default the scenario's.
    workers
        The number of local processes. By default one a core.
    scheduler
        The address of a Dask scheduler, or a `distributed.Client`, in place of local processes.
    checkpoint
        A folder that keeps each life as it ends. The same study then resumes from it, or adds more runs.
    progress
        Called with the share of the lives that is done.
    """
    plan = design(scenario, runs, sweep or {}, {} if seed is None else {"seed": seed})
    return carry_out(plan, workers, scheduler, None if checkpoint is None else Path(checkpoint), progress)


def worker_count(workers: int | None) -> int:
    """The number of local processes: as given, or one a core."""
    workers = cores() if workers is None else count("workers", workers)
    if workers > (most := max(8 * cores(), 32)):
        raise InputError(f"{workers} workers are too many for {cores()} cores: the most is {most}")
    return workers


def carry_out(
    plan: Design,
    workers: int | None,
    scheduler: Any,
    folder: Path | None,
    progress: Callable[[float], None] | None,
) -> Study:
    if workers is not None and scheduler is not None:
        raise InputError("give either workers or a scheduler, not both")
    workers = worker_count(workers)
    ledger, journal = Ledger(plan), None if folder is None else Journal(folder, plan.identity, plan.location)
    for record in journal.valid() if journal else ():
        ledger.add(record)
    total, done = ledger.done.size, int(ledger.done.sum())
    if done == total:
        return conclude(ledger)
    tasks = (
        (setting, run, plan.seed_of(run))
        for run in range(plan.runs)
        for setting in range(len(plan.scenarios))
        if not ledger.done[setting, run]
    )
    packed = pack(plan.scenarios)
    records = on_cores(packed, tasks, workers) if scheduler is None else on_cluster(packed, tasks, scheduler)
    with contextlib.closing(records):
        for record in records:
            if journal:
                journal.add(record)
            ledger.add(record)
            done += 1
            if progress:
                progress(done / total)
    return conclude(ledger)
