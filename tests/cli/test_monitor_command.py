import json
import subprocess
import sys
import time

import pytest

import hac
from tests.support import command

SCENARIO = """
base = "friction-drive"
title = "<b>Drive</b>"
dt = 0.1
estimator.every = 5.0
predictor = { every = "3 h", samples = 128 }
planner.every = "3 h"
"""


@pytest.fixture(scope="module")
def drive(tmp_path_factory):
    """A folder with a scenario and the log of its run."""
    folder = tmp_path_factory.mktemp("drive")
    (folder / "drive.toml").write_text(SCENARIO)
    assert command("run", "drive.toml", "--log", "logs/drive.csv", cwd=folder).returncode == 0
    return folder


def test_killed_on_a_live_stream_it_resumes_to_the_result_of_the_run(drive):
    lines = (drive / "logs/drive.csv").read_text().splitlines(keepends=True)
    half, scenario = len(lines) // 2, hac.load(drive / "drive.toml")
    arguments = ["monitor", "drive.toml", "-", "--state", "drive.state"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-m", "hac", *arguments], cwd=drive, **pipes) as process:
        try:
            process.stdin.write("".join(lines[: half + 1]))
            process.stdin.flush()
            assert process.stdout.readline().startswith("0 s: reference ")
            while (
                process.poll() is None
                and hac.Monitor(scenario, state=drive / "drive.state").result().rows < half
            ):
                time.sleep(0.5)
        finally:
            process.kill()

    done = command(*arguments, "--json", cwd=drive, input="".join([lines[0], *lines[half + 1 :]]))
    found, run = json.loads(done.stdout), json.loads((drive / "results/drive/summary.json").read_text())
    assert found == hac.Monitor(scenario).read(drive / "logs/drive.csv").summary()
    assert (found["predictions"], found["restarts"]) == (run["predictions"], run["restarts"])
    assert found == json.loads((drive / "results/drive-monitor/summary.json").read_text())
    assert "<b>" not in (drive / "results/drive-monitor/report.html").read_text()


def test_calibrate_writes_a_scenario_with_the_values(drive):
    done = command("calibrate", "drive.toml", "logs/drive.csv", "--fit", "eta2=2", "--json", cwd=drive)
    value = json.loads(done.stdout)["estimates"]["eta2"]["value"]
    assert hac.load(drive / "results/drive-calibrated/scenario.toml").plant.noise["eta2"].std == value
    assert "does not describe the logs" in done.stderr  # the wear rate doubles halfway


def test_a_log_never_takes_the_place_of_another_file(drive):
    with pytest.raises(hac.InputError, match="not written by hac"):
        hac.run(hac.load(drive / "drive.toml"), log=drive / "drive.toml")
    assert (drive / "drive.toml").read_text() == SCENARIO
