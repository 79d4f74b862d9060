"""The monitor on every built-in scenario and on a very long log, and the coverage of calibration."""

import io
import json
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

import hac
from hac.scenarios import built_in
from tests.monitoring.logs import inspections, learning
from tests.support import brake, changed, wiener

pytestmark = pytest.mark.filterwarnings("ignore:.*passed over")
SPARSE = {"dt": 0.1, "estimator__every": 1.0, "predictor__every": "1 h", "planner__every": "1 h"}
CASES = {name: (name, SPARSE if name.startswith("friction") else {}) for name in built_in()}
CASES |= {
    kind: ("crack-onset", {"estimator__kind": kind, "estimator__start": {"x": 0.4}})
    for kind in ("swarms", "z-test")
}
CASES |= {kind: (learning(), {"estimator__kind": kind}) for kind in ("kf", "ukf", "pf", "daum")}


@pytest.mark.parametrize("name", CASES)
def test_a_log_gives_its_run_even_in_two_sittings(name, tmp_path):
    scenario, log, state = changed(CASES[name][0], **CASES[name][1]), tmp_path / "log.csv", tmp_path / "state"
    result, lines = hac.run(scenario, log=log), log.read_text().splitlines(keepends=True)
    hac.Monitor(scenario, state=state).read(io.StringIO("".join(lines[: 2 * len(lines) // 3])))
    found = hac.Monitor(scenario, state=state).read(log)
    for key, estimate in found.estimate.items():
        np.testing.assert_allclose(estimate["mean"], result.trajectory[f"{key}_hat"][-1], rtol=1e-12)
    # The last row has no input, and a plant that fails there gets no prediction.
    ours, theirs = (
        [p for p in x.summary()["predictions"] if p["time"] < result.time] for x in (found, result)
    )
    assert ours == theirs
    assert found.detected_at == result.detected_at


def measured(*arguments, cwd):
    """A command's JSON, its CPU time in seconds, and its peak memory in MB."""
    with (cwd / "out.json").open("w") as out:
        process = subprocess.Popen([sys.executable, "-m", "hac", *arguments, "--json"], cwd=cwd, stdout=out)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    megabyte = 1e6 if sys.platform == "darwin" else 1e3
    return (
        json.loads((cwd / "out.json").read_text()),
        usage.ru_utime + usage.ru_stime,
        usage.ru_maxrss / megabyte,
    )


@pytest.mark.skipif(not hasattr(os, "wait4"), reason="needs a process's peak memory")
def test_ten_million_rows(tmp_path):
    drive = ("friction-drive", "--set", "dt=0.0032")
    run, writing, _ = measured("run", *drive, "--log", "long.csv", cwd=tmp_path)
    with (tmp_path / "long.csv").open() as whole, (tmp_path / "short.csv").open("w") as part:
        part.writelines(line for _, line in zip(range(1_000_001), whole, strict=False))
    for _ in range(2):  # the first time may compile
        _, _, small = measured("monitor", *drive, "short.csv", cwd=tmp_path)
    found, seconds, large = measured("monitor", *drive, "long.csv", "--state", "state", cwd=tmp_path)
    (tmp_path / "long.csv").unlink()
    print(
        f"\n{found['rows']:,} rows: written in {writing:.1f} s, read at {found['rows'] / seconds:,.0f} a second"
    )
    print(f"peak memory: {large:.0f} MB, and {small:.0f} MB for a million rows")
    assert found["rows"] > 10**7 and found["predictions"] == run["predictions"]
    assert found["rows"] / seconds > 200_000
    assert large < 1.15 * small


def wiener_case(rows):
    def case(seed, folder):
        times = np.cumsum(np.random.default_rng([1, seed]).uniform(0.1, 1.9, rows)) * 100 / rows
        return wiener(), inspections(times, seed), {"rate": 0.01, "shock": 0.01, "error": 0.02}

    return case


def simulated_case(scenario, truth):
    def case(seed, folder):
        hac.run(scenario(), seed=seed, log=folder / "log.csv")
        return scenario(), folder / "log.csv", truth

    return case


def drive():
    quiet = {"events": [], "supervisor__kind": "none", "predictor__start": "1 h"}
    return changed("friction-drive-estimation", dt=0.05, duration="2 min", **quiet)


COVERAGE = {
    "Wiener wear, 20 readings": (200, wiener_case(20)),
    "Wiener wear, 300 readings": (400, wiener_case(300)),
    "brake under PI control": (
        200,
        simulated_case(
            lambda: brake(duration=60, predictor__start=99), {"inertia": 2, "drag": 0.3, "tacho": 0.5}
        ),
    ),
    "friction drive": (
        200,
        simulated_case(drive, {"B2": 0.625, "J2": 12.25, "alpha": 10, "eta2": 0.33**0.5}),
    ),
}


@pytest.mark.parametrize("name", COVERAGE)
def test_calibration_covers(name, tmp_path):
    (count, case), inside, within, misfits, cautions = COVERAGE[name], [], [], 0, 0
    for seed in range(count):
        scenario, log, truth = case(seed, tmp_path)
        guesses = np.random.default_rng([2, seed]).lognormal(0, 0.5, len(truth)) * list(truth.values())
        found = hac.calibrate(scenario, log, dict(zip(truth, guesses, strict=True)))
        inside.append([found.intervals[key][0] <= x <= found.intervals[key][1] for key, x in truth.items()])
        within.append([abs(found.values[key] - x) <= 1.96 * found.errors[key] for key, x in truth.items()])
        cautions += any("readings are few" in text for text in found.warnings)
        misfits += any("does not describe" in text or "did not reach" in text for text in found.warnings)
    print(f"\n{name}: {count} logs, {misfits} with a warning of misfit or of no maximum")
    for key, share, other in zip(truth, np.mean(inside, 0), np.mean(within, 0), strict=True):
        print(f"  {key}: in the 95 % interval {share:.1%}, within 1.96 standard errors {other:.1%}")
    low, high = np.array(stats.binom.interval(0.999, count, 0.95)) / count
    # The intervals rest on large samples: they must hold their rate, or else always say that they may not.
    assert cautions == count or ((np.mean(inside, 0) >= low) & (np.mean(inside, 0) <= high)).all()
