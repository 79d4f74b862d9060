"""Running lives on a Dask cluster.

A thread of a Dask worker hands its life to a `Worker` process. So a life runs exactly as it does locally, and
one that kills its process cannot take the Dask worker, or other people's tasks, with it. Each study keeps its
own processes, since Dask interleaves the tasks of studies and a start costs as much as many lives.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import queue
import threading
import time
import uuid
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from hac.errors import InputError
from hac.studies.parcel import versions
from hac.studies.worker import Record, Task, Worker

if TYPE_CHECKING:
    from distributed import Client

_CONNECT = 10  # seconds
_QUEUED = 4  # tasks kept with the scheduler for each thread of the cluster
_RECOUNT = 5  # seconds between counts of those threads, as workers come and go
_PATIENCE = 60  # seconds for which an unused process is kept while other studies run

_lock = threading.Lock()
_busy: dict[Worker, str] = {}
_idle: dict[str, list[tuple[float, Worker]]] = {}
"""On a Dask worker: the processes of each study that wait for a life, each with the time of its last."""


def on_cluster(
    packed: bytes, tasks: Iterator[Task], scheduler: "str | Client"
) -> Generator[Record, None, None]:
    """The record of each task, as they finish. `scheduler` is an address or a `distributed.Client`."""
    study = uuid.uuid4().hex
    with _connected(scheduler) as client:
        try:
            yield from _gather(client, study, packed, tasks)
        except (Exception, asyncio.CancelledError) as error:
            from distributed.comm import CommClosedError

            # Dask reports a lost scheduler in whichever way suits the call that was in progress.
            lost = (CancelledError, asyncio.CancelledError, CommClosedError)
            if isinstance(error, lost) or client.status != "running":
                raise ConnectionError("the connection to the Dask scheduler was lost") from error
            raise
        finally:
            with contextlib.suppress(Exception):
                if client.status == "running":
                    client.run(_release, study, on_error="ignore", callback_timeout=0.4)


def _gather(client: "Client", study: str, packed: bytes, tasks: Iterator[Task]) -> Iterator[Record]:
    from distributed import KilledWorker

    # A task, unlike scattered data, is computed again if the workers that hold it are lost.
    parcel = client.submit(bytes, packed, key=f"hac-scenarios-{study}")
    busy: dict[Any, Task] = {}
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def submit(task: Task) -> None:
        future = client.submit(_live, study, parcel, task, pure=False)
        busy[future] = task
        future.add_done_callback(finished.put)

    threads, counted = -1, -math.inf
    try:
        while True:
            if time.monotonic() - counted > _RECOUNT:
                before, threads, counted = threads, _threads(client), time.monotonic()
                if before and not threads:
                    warnings.warn("the scheduler has no workers; waiting for one to join", stacklevel=1)
            for task in itertools.islice(tasks, max(_QUEUED * max(threads, 1) - len(busy), 0)):
                submit(task)
            if not busy:
                return
            try:
                future = finished.get(timeout=0.2)
            except queue.Empty:
                continue
            task = busy.pop(future)
            try:
                record = future.result()
            except KilledWorker:  # lives run in other processes, so this one was only a bystander
                if parcel.status == "error":
                    parcel.retry()
                submit(task)
            except (ImportError, RuntimeError) as error:
                raise InputError(
                    f"the cluster cannot run a life. Its scheduler and workers need {versions()}. Dask said: {error}"
                ) from error
            else:
                yield record
            future.release()
    finally:
        for future in (parcel, *busy):
            future.release()


def _threads(client: "Client") -> int:
    if client.status != "running":
        raise CancelledError
    return int(sum(client.nthreads().values()))


@contextlib.contextmanager
def _connected(scheduler: "str | Client") -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('a scheduler needs Dask: pip install "health-aware-control[cluster]"') from None
    if isinstance(scheduler, Client):
        yield scheduler
        return
    client = _client(scheduler)
    try:
        yield client
    finally:
        if client.status != "running":
            # As it gives up reconnecting, now or later, Dask logs tracebacks that add nothing to our error.
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
        with contextlib.suppress(Exception):
            client.close(timeout=0.4)


def _client(address: str) -> Any:
    from distributed import Client
    from distributed.comm import get_address_host_port

    try:
        get_address_host_port(address)
    except (ValueError, TypeError, NotImplementedError):
        raise InputError(f"scheduler takes an address such as tcp://HOST:8786, not {address!r}") from None
    try:
        return Client(address, timeout=_CONNECT, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None


def _live(study: str, packed: bytes, task: Task) -> Record:
    with _lock:
        spare = _idle.get(study)
        worker = spare.pop()[1] if spare else Worker(packed)
        _busy[worker] = study
        abandoned = _take_idle(time.monotonic() - _PATIENCE)
    for other in abandoned:
        other.close()
    try:
        return worker.live(task)
    finally:
        with _lock:
            if _busy.pop(worker, None):
                _idle.setdefault(study, []).append((time.monotonic(), worker))


def _take_idle(since: float) -> list[Worker]:
    """Remove the processes that have waited since then, as those of a study that was killed would for ever."""
    taken = []
    for study, spare in list(_idle.items()):
        taken += [worker for last, worker in spare if last < since]
        spare[:] = [(last, worker) for last, worker in spare if last >= since]
        if not spare:
            del _idle[study]
    return taken


def _release(study: str) -> None:
    with _lock:
        workers = [worker for worker, served in _busy.items() if served == study]
        for worker in workers:
            del _busy[worker]
        workers += [worker for _, worker in _idle.pop(study, [])]
    for worker in workers:
        worker.close()
