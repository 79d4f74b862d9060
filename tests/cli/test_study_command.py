import json
import subprocess
import sys

import pytest

from hac.cli.study import _sweep
from hac.errors import InputError
from tests.studies.project import PLANT, write_project
from tests.support import command


def test_json_alone_on_standard_output(tmp_path):
    write_project(tmp_path)
    (tmp_path / "tool.py").write_text(
        PLANT.replace("def rates(self):", "def rates(self):\n        print('hello')")
    )
    options = ("--set", "planner.kind=none", "--sweep", "planner.target_life=1 min,190", "--workers", 1)
    done = command("study", "tool.toml", "--runs", 3, "--seed", 5, "--json", *options, cwd=tmp_path)
    summary = json.loads(done.stdout)
    assert (done.returncode, summary["seed"]) == (0, 5)
    assert [(s["target_life"], s["risk"]["early"]) for s in summary["settings"]] == [(60, 0), (190, 3)]
    (folder,) = (tmp_path / "results").iterdir()
    assert json.loads((folder / "summary.json").read_text()) == summary


def test_a_script_needs_no_main_guard(tmp_path):
    write_project(tmp_path)
    ending = """
print("once")
study = hac.study(hac.load("tool.toml", {"plant.model": Tool}), 2, workers=1)
print(study.columns["failure"].tolist())
"""
    (tmp_path / "script.py").write_text(PLANT + ending)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert (done.stdout, done.stderr) == ("once\n['worn', 'worn']\n", "")


def test_swept_values_may_hold_commas():
    options = ["a={ uniform = [1, 2] },3, 4 h", 'b="x,y",none,[1,2]']
    assert _sweep(options) == {"a": [{"uniform": [1, 2]}, 3, "4 h"], "b": ["x,y", "none", [1, 2]]}


@pytest.mark.parametrize("options", [["a"], ["a="], ["a=1,,2"], ["a=1", "a=2"]])
def test_a_bad_sweep_is_refused(options):
    with pytest.raises(InputError, match=r"sweep"):
        _sweep(options)
