"""Running lives on this machine's cores."""

import itertools
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait

from hac.studies.worker import Record, Task, Worker


def on_cores(packed: bytes, tasks: Iterator[Task], count: int) -> Generator[Record, None, None]:
    """The record of each task, as they finish. Closing the generator ends the processes."""
    workers = [Worker(packed) for _ in range(count)]
    with ThreadPoolExecutor(count, "hac-study") as threads:
        try:
            busy = {threads.submit(w.live, task): w for w, task in zip(workers, tasks, strict=False)}
            while busy:
                # Windows delivers Ctrl-C only between waits.
                for future in wait(busy, 0.2, FIRST_COMPLETED).done:
                    worker, record = busy.pop(future), future.result()
                    busy |= {threads.submit(worker.live, task): worker for task in itertools.islice(tasks, 1)}
                    yield record
        finally:
            for worker in workers:
                worker.kill()  # all first, so that many end as quickly as one
            for worker in workers:
                worker.close()
