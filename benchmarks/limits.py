"""Start-up, compilation, growth and memory."""

import operator
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial

import hac
from benchmarks.timing import Ratio, race
from hac.simulation.life import Life
from tests.policies.plants import SCENARIOS

_MILLION = """
import hac
hac.Simulation(hac.load("friction-drive-estimation", {"predictor.samples": 10**6, "predictor.start": 9})).predict()
"""
_NEW_PLANT = """
import time
from benchmarks.chain import first_run
first_run(2)
started = time.perf_counter()
first_run({})
print(time.perf_counter() - started)
"""
# A process inherits its parent's peak memory, so a small one stands between.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def figures() -> Iterator[tuple[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        environment = {key: value for key, value in os.environ.items() if key != "HAC_THREADS"} | {
            "HAC_CACHE": f"{folder}/cache"
        }

        def python(*arguments: str) -> str:
            return subprocess.check_output([sys.executable, *arguments], env=environment, text=True)

        def megabytes(*arguments: str) -> str:
            peak = int(python("-c", _MEASURE, sys.executable, *arguments).split()[-1])
            return f"{peak / (1e6 if sys.platform == 'darwin' else 1e3):.0f} MB"

        run, started = ("-m", "hac", "run", "friction-drive", "--out", f"{folder}/out"), time.perf_counter()
        memory = megabytes(*run)
        yield "`hac run friction-drive`, first time", f"{time.perf_counter() - started:.1f} s, {memory}"
        yield (
            "`hac run friction-drive`, warm",
            f"{race(partial(python, *run), rounds=3)[0]:.1f} s, {megabytes(*run)}",
        )
        yield "`hac --help`", f"{race(partial(python, '-m', 'hac', '--help'))[0]:.2f} s"
        for states in (6, 30):
            yield (
                f"Compiling a new plant of {states} states",
                f"{float(python('-c', _NEW_PLANT.format(states))):.1f} s",
            )
        yield "A prediction with a million samples", megabytes("-c", _MILLION)

    yield "A policy for the reference plant, and a study of 5,000 lives, on two cores", _policy_study()
    long_steps = _prediction({"predictor.method": "implicit"})
    yield "A prediction of 1,000 drives with no slow model", f"{race(long_steps)[0] * 1e3:.0f} ms"
    for what, work in (
        ("samples", lambda n: _prediction({"predictor.samples": 20_000 * n})),
        (
            "particles",
            lambda n: _life({"duration": 20, "estimator.kind": "pf", "estimator.particles": 1024 * n}),
        ),
        ("duration", lambda n: _life({"duration": 2500 * n})),
    ):
        yield f"Ten times the {what}", f"{operator.truediv(*race(work(10), work(1))):.1f} times as long"


def _policy_study() -> str:
    scenario = hac.Scenario(**SCENARIOS["reference"])
    hac.study(scenario, 2, workers=1)  # to compile
    started = time.perf_counter()
    hac.study(scenario, 5000, workers=2)
    return f"{time.perf_counter() - started:.0f} s"


def _prediction(changes: dict[str, object]) -> partial[object]:
    return partial(hac.Simulation(hac.load("friction-drive-estimation", changes)).predict)


def _life(changes: dict[str, object]) -> partial[object]:
    scenario = hac.load("friction-drive-estimation", changes)
    return partial(lambda: Life(scenario, detail=False).advance())


def study_scaling() -> Iterator[Ratio]:
    scenario, times, tables = hac.load("friction-drive"), [], []
    hac.run(scenario)
    for workers in (2, 1):
        started = time.perf_counter()
        tables.append(hac.study(scenario, runs=200, workers=workers).to_pandas())
        times.append(time.perf_counter() - started)
    assert tables[0].equals(tables[1])
    yield Ratio("Study of 200 lives of `friction-drive` on two cores", "one core", *times)
