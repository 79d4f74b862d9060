import json
import signal
import subprocess
import sys

import pandas as pd
import pytest

import hac
from tests.support import command

QUICK = ("--set", "dt=0.1", "--set", "duration=1 h")


def test_run_writes_the_promised_files_and_its_scenario_repeats_it(tmp_path):
    (tmp_path / "shown.toml").write_text(command("show", "friction-drive").stdout, encoding="utf-8")
    done = command("run", "shown.toml", *QUICK, "--seed", 7, "--out", "first", "--json", cwd=tmp_path)
    summary = json.loads(done.stdout, parse_constant=pytest.fail)
    assert summary == json.loads((tmp_path / "first/summary.json").read_text())
    assert (summary["format"], summary["seed"], summary["end_of_life"], summary["restarts"]) == (
        1,
        7,
        None,
        [],
    )
    assert set(summary["predictions"][0]["eol"]) == {"p05", "p50", "p95"}
    table = pd.read_csv(tmp_path / "first/trajectory.csv")
    assert {"time", "reference", "torque", "alpha", "alpha_hat", "alpha_low", "alpha_high"} <= set(table)
    assert table.notna().all(axis=None)
    assert hac.run(hac.load(tmp_path / "first/scenario.toml")).summary() == summary


def test_list_names_the_main_job():
    assert command("list").stdout.count("friction-drive ") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("run", "friction-drive", "--set", "planner.risk=1.5", "--json"), "planner.risk"),
        (("run", "friction-drive", "--set", "risk"), "KEY=VALUE"),
        (("show", "frictoin-drive"), "Did you mean 'friction-drive'"),
        (("run", "friction-drive", "--sed", "1"), "--sed"),
    ],
)
def test_bad_input_exits_with_2_and_no_traceback(arguments, words, tmp_path):
    done = command(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr and "Traceback" not in done.stderr
    assert not list(tmp_path.iterdir())


def test_help_imports_nothing_heavy():
    program = (
        "import sys, hac.cli; print(*{'numpy', 'numba', 'sympy', 'pandas', 'pydantic'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_ends_a_long_run_cleanly(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import hac\nfrom hac.plants.friction_drive import FrictionDrive\n"
        "class Announcer(hac.Planner):\n"
        "    def plan(self, situation):\n"
        "        print('running', flush=True)\n"
        "        return hac.Plan()\n"
    )
    line = [sys.executable, "-m", "hac", "run", "friction-drive", "--set", "dt=1e-6"]
    line += ["--set", "planner.kind=slow.py:Announcer"]
    with subprocess.Popen(line, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr.readline() == "running\n"
        process.send_signal(signal.SIGINT)
        try:
            assert process.communicate(timeout=120)[1].strip() == "interrupted"
        finally:
            process.kill()
    assert process.returncode == 1
    assert not (tmp_path / "results").exists()
