"""Whole lives under the exported policy: in C, on a Cortex-M, and as FMUs. `pytest -s checks/test_export_policy.py`."""

import itertools
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hac
from hac.exporting.timetable import MISSING, RESTARTED
from tests.exporting.building import SANITIZED, cosimulated, discrepancy, needs_cc, replayed
from tests.exporting.cortex_m import CORES, needs_arm, on_board
from tests.support import HOUR, ROOT, Brake, brake, changed
from tests.test_docs import snippets

pytestmark = needs_cc
FIXED = {"planner__kind": "policy", "planner__fixed": True, "predictor__start": 1e9}


def silent(sensor, start, end):
    return [{"at": at, "set": {f"sensors.{sensor}": mode}} for at, mode in ((start, "off"), (end, "on"))]


def drive(jump="4 h", **changes):
    events = [*silent("w2", 100, 130), {"at": jump, "set": {"plant.m": 2e-6}}]
    return changed("friction-drive", events=events, **FIXED, **changes)


class Gauged(Brake):
    wear = hac.Parameter(hac.Uniform(0.8e-6, 1.2e-6))
    fan = hac.Input(0.0, low=0, high=1)
    gauge = hac.Noise(std=0.2)

    def rates(self):
        rates = super().rates()
        return rates | {"pad": rates["pad"] * (1 - 0.3 * self.fan)}

    def sensors(self):
        return super().sensors() | {"pad": self.pad + self.gauge}

    def totals(self):
        return {"profit": self.speed - 5 * self.fan}


DESIGNS = {
    "friction drive": drive,
    "servo": lambda: changed(
        "servo",
        planner__decide={"controller.kp": [1.0, 6.0]},
        supervisor={"kind": "restart"},
        events=[*silent("output", 100, 130), {"at": "1 h", "set": {"plant.wear": 0.6}}],
        **FIXED,
    ),
    "a user's brake": lambda: brake(
        plant__model=Gauged,
        controller=hac.PI(sensor="speed", input="torque", kp=1.0, ki=0.5, reference=30.0, every=0.4),
        estimator__every=0.4,
        supervisor={"kind": "restart"},
        planner={"kind": "policy", "target_life": "11 h", "maximise": "profit", "every": 333.3},
        planner__decide={"reference": {"low": 10, "rate": 0.05}, "plant.fan": [0, 1]},
        events=[*silent("pad", "1 h", "2 h"), {"at": "3 h", "set": {"plant.pad": 6.5}}],
        **FIXED,
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_c_follows_a_whole_life(name, tmp_path):
    result, found, errors = replayed(DESIGNS[name](), tmp_path, "-O1", *SANITIZED, every=32)
    flags = np.bitwise_or.reduce(found["flags"].astype(int))
    print(f"{name}: {errors.max():.1e} in {errors.idxmax()}, over {len(result.plans)} plans; flags {flags}")
    decided = [column for column in errors.index if column == "reference" or "." in column]
    assert errors.max() < 1e-9 and flags & MISSING and flags & RESTARTED
    assert found[decided].nunique().max() > 2


@needs_arm
def test_the_drive_on_a_cortex_m(tmp_path):
    """The jump comes early, since the code does not depend on it and the emulated doubles are slow."""
    simulation = drive(jump=200)
    result = hac.run(simulation, log=tmp_path / "log.csv")
    hac.export(simulation, tmp_path)
    end = round((result.restarts[0] + 400) / 0.01)
    with (tmp_path / "log.csv").open() as whole:
        (tmp_path / "start.csv").write_text("".join(itertools.islice(whole, end)))
    for core in CORES:
        found, flash, ram = on_board(
            tmp_path, tmp_path / ("log.csv" if core == "M7" else "start.csv"), core, 256
        )
        error = discrepancy(found, result).max()
        print(
            f"Cortex-{core}: {flash:,} bytes of flash, {ram:,} of RAM; {error:.1e} over {found['time'].max():.0f} s"
        )
        assert flash < 64_000 and ram < 8_000 and error < 1e-9


def test_the_drive_reaches_its_target_as_two_fmus(tmp_path):
    pytest.importorskip("fmpy", reason="FMPy is not installed")
    scenario = changed("friction-drive", **FIXED)
    result, found = hac.run(scenario), cosimulated(scenario, tmp_path, every=256)
    error, end = discrepancy(found, result).max(), found["time"].max()
    print(f"The FMUs ran for {end / HOUR:.3f} h, and differ from the run by {error:.1e}.\n{result}")
    assert end > 9 * HOUR and error < 1e-9
    later = found[(found["time"] > 5 * HOUR) & (found["time"] < 9 * HOUR)]
    assert later["reference"].mean() > 14  # it meets the jump, and does not merely give up


def test_the_tutorial(tmp_path):
    page = ROOT / "docs/from-a-scenario-to-c.md"
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for language, text in snippets(page):
        if named := re.search(r"file: (\S+)", text):
            (tmp_path / named[1]).write_text(text)
        elif language == "sh":
            said = subprocess.check_output(
                ["sh", "-ec", text], cwd=tmp_path, env=os.environ | {"PATH": path}, text=True
            )
    print(said)
    assert "the wear has changed" in said and "9 h: " in said
