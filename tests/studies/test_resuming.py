"""A resumed study gives what a new one would, whatever has happened to the files that its lives read."""

import ctypes
import json
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

import hac
from hac import reads
from hac.locate import find
from hac.studies.design import design
from hac.studies.journal import Journal
from hac.studies.ledger import Ledger
from hac.studies.result import conclude
from tests.studies.project import write_project

CONTROLLER = """
from pathlib import Path

import hac

KNOWN = []


def fixed(time, reference, readings):
    if not KNOWN:  # only the first life of a process opens the file
        KNOWN.append(float(Path(__file__).with_name("load.txt").read_text()))
    return KNOWN[0]


class Tool(hac.Model):
    wear = hac.State(0.0)
    load = hac.Input(1.0)

    def rates(self):
        return {"wear": 0.125 * self.load}

    def sensors(self):
        return {"wear": self.wear}

    def failures(self):
        return {"worn": self.wear >= 1}
"""
SCENARIO = """
duration = 50
dt = 0.5
plant.model = "own.py:Tool"
controller = { kind = "python", object = "own.py:fixed", reference = 0.0 }
estimator.kind = "none"
"""


def test_lives_follow_a_file_that_the_controller_reads(tmp_path):
    def study(folder):
        simulated = []
        found = hac.study(
            folder / "own.toml", 3, workers=1, checkpoint=folder / "out", progress=simulated.append
        )
        return found.columns["end_of_life"].tolist(), len(simulated)

    here, there = tmp_path / "here", tmp_path / "there"
    here.mkdir()
    (here / "own.py").write_text(CONTROLLER)
    (here / "own.toml").write_text(SCENARIO)
    assert np.isnan(study(here)[0]).all()  # they crash for want of the file

    (here / "load.txt").write_text("1")
    assert study(here) == (pytest.approx([8] * 3), 3)
    assert study(here) == (pytest.approx([8] * 3), 0)

    (here / "load.txt").write_text("2")
    with pytest.warns(UserWarning, match="3 of the lives .*load.txt"):
        assert study(here) == (pytest.approx([4] * 3), 3)

    shutil.copytree(here, there)
    (there / "load.txt").write_text("4")
    with pytest.warns(UserWarning, match="changed or moved"):
        assert study(there) == (pytest.approx([2] * 3), 3)


def test_data_read_on_loading_is_read_again_in_the_same_process(tmp_path):
    scenario = write_project(tmp_path)
    first = design(scenario, 1, {}, {}).identity
    (tmp_path / "gain.txt").write_text("1.2\n")
    assert design(scenario, 1, {}, {}).identity != first
    (tmp_path / "gain.txt").write_text("1.1\n")
    assert design(scenario, 1, {}, {}).identity == first


def test_what_counts_as_read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("table.npy", np.ones(3))
    sqlite3.connect("gains.db").close()
    with reads.watching() as read:
        np.load("table.npy")
        sqlite3.connect("gains.db").close()
        with pytest.raises(OSError):
            ctypes.CDLL("./law.so")
        Path("scratch").write_text("its own")
        Path("scratch").read_text()
        with Path("trace.log").open("a") as log:
            log.write("a line")
        Path(json.__file__).read_bytes()
        with pytest.raises(OSError):
            Path("__pycache__/law.nbi").read_bytes()
    assert set(read.digests) == {"table.npy", "gains.db", "./law.so"} and not reads.changed(read.digests)
    Path("law.so").write_text("now it is there")
    assert reads.changed(read.digests) == ["./law.so"]


def test_a_file_that_differs_between_lives_is_pointed_out():
    ledger = Ledger(design("friction-drive", 2, {}, {}))
    for run, digest in enumerate("ab"):
        ledger.add({"setting": 0, "run": run, "failure": None, "files": {"gains": digest, "limits": "c"}})
    assert ledger.unsteady_files == ["gains"]


def test_a_life_that_does_not_say_what_it_read_is_not_trusted(tmp_path):
    journal = Journal(tmp_path, "a")
    journal.add({"setting": 0, "run": 0})
    journal.add({"setting": 0, "run": 1, "files": {}})
    assert [record["run"] for record in journal.valid()] == [1]


def test_a_journal_that_windows_has_locked_for_a_while_loses_no_life(tmp_path, monkeypatch):
    def locked(*arguments):
        raise PermissionError(13, "The file is being used by another process")

    journal = Journal(tmp_path, "a")
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match="cannot add"):
        patch.setattr(Path, "open", locked)
        journal.add({"run": 0})
    journal.add({"run": 1})
    assert [record["run"] for record in journal] == [0, 1]


@pytest.mark.parametrize("helper", ["wear_law.py", "wear_law/__init__.py"])
def test_a_helper_counts_by_its_code_after_another_file_was_loaded(helper, tmp_path):
    def identity(factor, other):
        (tmp_path / helper).write_text(f"def pace(rate, load):\n    return {factor} * rate * load\n")
        plan = design(scenario, 1, {}, {})
        if other:
            (tmp_path / other).write_text("class Other: pass\n")
            find(f"{tmp_path / other}:Other", {}, "model")
        return plan.identity

    scenario = write_project(tmp_path)
    (tmp_path / "wear_law.py").unlink()
    (tmp_path / helper).parent.mkdir(exist_ok=True)
    assert identity(2, None) == identity(2, "second.py") != identity(3, "third.py")


@pytest.mark.parametrize("order", [1, -1])
def test_the_least_trusted_predictor_is_named_whatever_the_order_of_the_lives(order):
    ledger = Ledger(design("friction-drive", 4, {"planner.risk": [0.01, 0.05]}, {}))
    found = [("full", 0.0), ("slow", 0.02), ("averaged", 0.02), ("slow", 0.01)] + [("full", 0.0)] * 4
    for k, (method, discrepancy) in list(enumerate(found))[::order]:
        verdict = {"method": method, "discrepancy": discrepancy}
        ledger.add({"setting": k // 4, "run": k % 4, "failure": None, "time": 1.0, "verdict": verdict})
    study = conclude(ledger)
    assert study.summary()["predictor"] == {"method": "averaged", "discrepancy": 0.02}
    assert [setting["predictor"]["method"] for setting in study.settings] == ["averaged", "full"]
    assert "method was averaged, and its lives differed from the simulator's by 2" in repr(study)
