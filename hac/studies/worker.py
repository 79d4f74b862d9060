"""A process that simulates lives, one at a time, and the handle by which another process drives it.

It is a fresh interpreter that never imports the user's script, so that needs no `__main__` guard. A life
that takes the process down with it is known exactly, and costs no other life. The first message is the
packed scenarios, and each later one asks for a life. Every answer is a line of JSON.
"""

import contextlib
import gc
import json
import os
import pkgutil
import queue
import shutil
import subprocess
import sys
import tempfile
import threading
import uuid
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any

from hac import reads
from hac.errors import InputError
from hac.files import plain

Record = dict[str, Any]
"""What is kept of one life: its `setting`, its `run`, and either an `error` or the keys of `_live`.

With the latter, `files` has the digest of each file that the process had read, since it may have kept their data.
"""
Task = tuple[int, int, int] | tuple[int, int, int, str, list[float]]
"""The setting, the run and the seed, and perhaps a probe, "module:function", with its argument.

A probe is called with the new run, and advances it as far as it is wanted. What it returns is kept as `probe`.
"""

_TRIES = 2  # a process can be killed from outside, but twice in one life points at that life
_ONE_THREAD = (
    "HAC_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Worker:
    """Starts its process when first needed, and again whenever that dies."""

    def __init__(self, packed: bytes) -> None:
        self._packed, self._lock, self._closed = packed, threading.Lock(), False
        self._folder = Path(tempfile.gettempdir(), f"hac-{uuid.uuid4().hex}")
        self._process: subprocess.Popen[bytes] | None = None

    def live(self, task: Task) -> Record:
        for _ in range(_TRIES):
            process = self._process or self._start()
            record = self._ask(process, json.dumps(task).encode())
            if record is not None:
                break
        else:
            record = {"error": f"its process died ({_cause(process.returncode)})"}
        return {"setting": task[0], "run": task[1], **record}

    def kill(self) -> None:
        """End the process for good, without waiting for it. Any thread may call this."""
        with self._lock:
            self._closed, process = True, self._process
        if process:
            process.kill()

    def close(self) -> None:
        self.kill()
        if process := self._process:
            _bury(process)
        shutil.rmtree(self._folder, ignore_errors=True)

    def _start(self) -> "subprocess.Popen[bytes]":
        environment = os.environ | dict.fromkeys(_ONE_THREAD, "1")
        environment["PYTHONPATH"] = os.pathsep.join(map(str, sys.path))
        for _ in range(_TRIES + 1):
            with self._lock:
                if self._closed:
                    raise ChildProcessError("the study was stopped")
                process = self._process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__, self._folder],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=environment,
                    **_apart(),
                )
            answer = self._ask(process, self._packed)
            if answer is None:
                continue
            if "error" in answer:
                self.close()
                raise InputError(f"a worker could not load the scenario: {answer['error']}")
            return process
        raise ChildProcessError(f"a worker process cannot start ({_cause(process.returncode)})")

    def _ask(self, process: Any, message: bytes) -> Record | None:
        """The answer, or None if the process died first."""
        try:
            process.stdin.write(len(message).to_bytes(8) + message)
            process.stdin.flush()
            return dict(json.loads(process.stdout.readline()))
        except (OSError, ValueError):
            if self._closed:
                raise ChildProcessError("the study was stopped") from None
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(5)
        process.kill()
        _bury(process)
        self._process = None
        return None


def _apart() -> dict[str, Any]:
    """Options that keep Ctrl-C from a process. It is for the study, which must not take it for a crash."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def _bury(process: Any) -> None:
    process.wait()
    for pipe in (process.stdin, process.stdout):
        with contextlib.suppress(OSError):
            pipe.close()


def _cause(status: int) -> str:
    return f"signal {-status}" if status < 0 else f"exit status {status}"


def _serve(folder: Path, read: reads.Reads) -> None:
    # The pipes move to descriptors of their own, out of the way of what a user's code reads or prints.
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    sys.stdout = sys.stderr
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(questions, inbox, folder), daemon=True).start()

    def answer(record: Record) -> None:
        with contextlib.suppress(OSError):  # on Windows a closed pipe is an invalid argument
            answers.write(json.dumps(record) + "\n")

    try:
        from hac.studies.parcel import Parcel

        parcel = Parcel(inbox.get(), folder)
    except Exception as error:
        answer({"error": _words(error)})
        return
    answer({})
    while True:
        setting, _, seed, *probe = json.loads(inbox.get())
        try:
            record = _live(parcel.scenario(setting), seed, *probe) | {"files": dict(read.digests)}
        except (Exception, SystemExit) as error:
            record = {"error": _words(error)}
        answer(record)


def _listen(questions: IO[bytes], inbox: "queue.SimpleQueue[bytes]", folder: Path) -> None:
    """Pass on the questions, and end the process, even in mid-life, once the study is gone."""
    while size := int.from_bytes(questions.read(8)):
        inbox.put(questions.read(size))
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)


def _live(scenario: Any, seed: int, probe: str = "", argument: Sequence[float] = ()) -> Record:
    from hac.simulation.run import begin

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        life = begin(scenario, seed, detail=False)
        probed = {"probe": pkgutil.resolve_name(probe)(life, argument)} if probe else {}
        if not probe:
            life.advance()
        result = life.result()
    kept = "time end_of_life failure target_life target_met detected_at drawn totals totals_at_target"
    return {key: getattr(result, key) for key in kept.split()} | {
        **probed,
        "maintenance": result.maintenance.figures() if result.maintenance else {},
        "restarts": len(result.restarts),
        "verdict": result.verdict and plain(asdict(result.verdict)),
        "warnings": [*result.warnings, *dict.fromkeys(str(warning.message) for warning in caught)],
    }


def _words(error: BaseException) -> str:
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())[:500]


if __name__ == "__main__":
    gc.set_threshold(100_000)  # loading the libraries and compiling make millions of objects
    with reads.watching() as _read:
        _serve(Path(sys.argv[1]), _read)
