"""A user's folder: a scenario, a plant that needs two files beside it, and a mission table."""

import contextlib
import subprocess
import sys
import time

PLANT = """
from pathlib import Path

import numpy as np
import wear_law

import hac

GAIN = np.loadtxt(Path(__file__).with_name("gain.txt"))


class Tool(hac.Model):
    method = "euler"
    wear = hac.State(0.0)
    load = hac.Input(1.0)
    rate = hac.Parameter(0.01)
    shock = hac.Noise(std=0.003)
    error = hac.Noise(std=0.02)

    def rates(self):
        return {"wear": float(GAIN) * wear_law.pace(self.rate, self.load) + self.shock}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}
"""
SCENARIO = """
format = 1
duration = 200
dt = 0.5
plant = { model = "tool.py:Tool", parameters = { rate = { uniform = [0.008, 0.014] } } }
controller = { kind = "none", reference = { kind = "table", file = "mission.csv" } }
estimator = { kind = "ekf" }
predictor = { samples = 64 }
planner = { kind = "offset", target_life = 100, every = 25 }
events = [{ at = { uniform = [10, 30] }, set = { sensors.wear = "off" } }, { at = 40, set = { sensors.wear = "on" } }]
"""


def write_project(folder):
    folder.mkdir(exist_ok=True)
    (folder / "tool.py").write_text(PLANT)
    (folder / "wear_law.py").write_text("def pace(rate, load):\n    return rate * load\n")
    (folder / "gain.txt").write_text("1.1\n")
    (folder / "mission.csv").write_text("time,reference\n0,0.8\n50,1.2\n")
    (folder / "tool.toml").write_text(SCENARIO)
    sys.modules.pop("wear_law", None)
    return folder / "tool.toml"


@contextlib.contextmanager
def started(*arguments, **options):
    """A Python process that does not outlive the block."""
    with subprocess.Popen([sys.executable, *map(str, arguments)], text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
    return value


def lives_kept(folder):
    journal = folder / "lives.jsonl"
    return journal.read_bytes().count(b"\n") - 1 if journal.exists() else 0


@contextlib.contextmanager
def cluster(folder, workers=2):
    """A scheduler and workers on the loopback address, in a folder of their own, with no dashboard."""
    import json

    folder.mkdir()
    quiet = {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    file = folder / "scheduler.json"
    with contextlib.ExitStack() as stack:
        line = ("-m", "distributed.cli.dask_scheduler", *local, "--port", 0, "--scheduler-file", file)
        scheduler = stack.enter_context(started(*line, **quiet))
        wait_for(lambda: file.exists() and file.read_text().rstrip().endswith("}"))
        address = json.loads(file.read_text())["address"]
        line = ("-m", "distributed.cli.dask_worker", address, *local, "--nthreads", 1, "--no-nanny")
        line += ("--local-directory", folder)
        yield address, scheduler, [stack.enter_context(started(*line, **quiet)) for _ in range(workers)]
