"""The main job and the core tests on an emulated ARM64 processor, from an empty compile cache."""

import json
import os
import subprocess
import sys

import pytest

from checks import arm64

pytestmark = pytest.mark.skipif(
    bool(arm64.missing()),
    reason=f"needs Debian's qemu-user (apt-get install qemu-user); not found: {', '.join(arm64.missing())}",
)

# Generated code, random numbers, integration and the Kalman filters. The main job adds the loop and the predictor.
CORE = (
    "tests/native/test_code.py",
    "tests/native/test_random.py",
    "tests/model/test_integrate.py",
    "tests/estimators/test_kf.py",
)


@pytest.fixture(scope="module")
def emulated(tmp_path_factory):
    python, cache = arm64.python(), tmp_path_factory.mktemp("cache")
    environment = os.environ | {"HAC_CACHE": str(cache), "PYTHONPATH": str(arm64.PROJECT)}
    environment |= {"HAC_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONNOUSERSITE": "1"}
    for name in ("OPENBLAS_CORETYPE", "NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES"):  # they name this processor
        environment.pop(name, None)

    def run(*arguments):
        before = os.times()
        line = ["nice", "-n", "19", python, *arguments]
        done = subprocess.run(line, cwd=arm64.PROJECT, env=environment, stdout=subprocess.PIPE, text=True)
        assert done.returncode == 0, done.stdout
        print(f"\n{sum(os.times()[2:4]) - sum(before[2:4]):.0f} s of CPU")
        return done.stdout

    assert run("-c", "import llvmlite.binding as b; print(b.get_process_triple())").startswith("aarch64")
    return run


def test_the_main_job_gives_the_result_of_this_machine(emulated, tmp_path):
    line = ["-m", "hac", "run", "friction-drive", "--json", "--out"]
    there = json.loads(emulated(*line, tmp_path / "arm64"))
    here = json.loads(subprocess.check_output([sys.executable, *line, tmp_path / "here"], cwd=arm64.PROJECT))
    assert there["target_met"] and (tmp_path / "arm64" / "report.html").exists()
    for key in ("end_of_life", "restarts", "totals"):
        print(f"{key}: {there[key]} on ARM64, {here[key]} here")
        assert there[key] == pytest.approx(here[key], rel=1e-6)


def test_the_core_tests_pass(emulated):
    print(emulated("-m", "pytest", "-q", "-p", "no:cacheprovider", *CORE))
