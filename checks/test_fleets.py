"""Are fleets that no formula fits predicted well, and can a fitted effect of the load be trusted?"""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hac
from tests.fitting.fleets import COLUMNS, NOISES, accelerated
from tests.fitting.shapes import SHAPES, cut_short, run_to_failure, scores, signals_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parents[2] / "shared" / "data"
TABLES = Path(__file__).parents[1] / "tests" / "fitting" / "tables"
real = pytest.mark.skipif(not DATA.exists(), reason="the real data are not beside the repository")
DEVICE_B = {"unit": "device", "time": "hours", "signal": "powerdrop", "threshold": -0.5}
TURBOFANS = {"unit": "V1", "time": "V2", "signal": [f"V{k}" for k in range(6, 27)], "failed": "all"}


def backtested(path, **options):
    result = hac.backtest(path, **options)
    print(f"\n{path.name}\n{result}")
    assert result.coverage >= 0.8
    return result.accuracy, result.summary()["baseline"]["accuracy"]


@real
def test_cells_with_a_knee():
    ours, mean_life = backtested(
        DATA / "calce.csv", unit="cell", time="cycle", signal="capacity", threshold=0.77
    )
    assert ours >= mean_life - 0.02


@real
def test_cutters():
    ours, mean_life = backtested(DATA / "phm2010.csv", unit="flute", time="cut", signal="wear", threshold=150)
    assert ours >= mean_life - 0.02
    if ours < 0.81:
        pytest.xfail("the lives of the nearest paths score 0.83, which is over 0.02 more")


@real
@pytest.mark.xfail(
    raises=AssertionError, strict=True, reason="bearings that never failed lengthen each prediction"
)
def test_bearings():
    ours, mean_life = backtested(
        DATA / "ims_bearings.csv", unit="bearing", time="stamp", signal="vib", threshold=0.2
    )
    assert ours > mean_life


@real
def test_amplifiers_at_three_temperatures():
    assert backtested(DATA / "device_b.csv", **DEVICE_B, temperature="celsius")[0] >= 0.67
    law = hac.fit(DATA / "device_b.csv", **DEVICE_B, temperature="celsius")
    low, high = law.intervals()["activation_energy"]
    print(f"{law.parameters['activation_energy']:.3f} eV ({low:.3f} to {high:.3f})")
    assert 0.6 < low < 0.67 < high < 0.8


@pytest.mark.parametrize(("name", "threshold"), [("runin_knee", 0.77), ("flat_then_rise", 4)])
def test_the_choice_of_law_loses_nothing_to_the_mean_life(name, threshold):
    ours, mean_life = backtested(TABLES / f"{name}.csv", **COLUMNS, threshold=threshold)
    assert ours >= mean_life


@real
@pytest.mark.skipif(sys.platform != "linux", reason="the memory is measured as Linux reports it")
@pytest.mark.parametrize(("name", "conditions"), [("FD001", []), ("FD002", ["V3", "V4", "V5"])])
def test_turbofans(name, conditions, tmp_path):
    import os

    folder, law, command = DATA / "cmapss", tmp_path / "law.toml", [sys.executable, "-m", "hac"]
    flags = ["--unit=V1", "--time=V2", "--failed=all", f"--out={law}"]
    flags += [f"--signal={s}" for s in TURBOFANS["signal"]] + [f"--condition={c}" for c in conditions]
    with subprocess.Popen([*command, "fit", folder / f"train_{name}.txt.gz", *flags]) as fit:
        used = os.wait4(fit.pid, 0)[2]
    printed = subprocess.check_output([*command, "predict", law, folder / f"test_{name}.txt.gz", "--json"])
    lives = pd.DataFrame([unit["rul"] for unit in json.loads(printed)["units"]])
    truth = np.loadtxt(folder / f"RUL_{name}.txt.gz")
    rmse = np.sqrt(np.mean((lives.p50.clip(upper=125) - truth.clip(max=125)) ** 2))
    covered = (lives.p05 <= truth) & (truth <= lives.p95)
    late, seconds = covered[truth <= 30], used.ru_utime + used.ru_stime
    print(
        f"\n{name}: RMSE {rmse:.2f}, coverage {covered.mean():.3f}, and {late.mean():.3f} of {len(late)} near failure"
    )
    print(f"the fit took {seconds:.0f} s and {used.ru_maxrss / 1e3:.0f} MB")
    assert rmse <= 12.5
    for held in (covered, late):
        assert abs(held.mean() - 0.9) <= max(0.05, 2 * np.sqrt(0.09 / len(held)))
    assert seconds < 120 and used.ru_maxrss < 1e6


@real
def test_the_time_of_a_fit_grows_no_faster_than_the_fleet():
    data = pd.read_csv(
        DATA / "cmapss" / "train_FD001.txt.gz", sep=r"\s+", names=[f"V{k + 1}" for k in range(26)]
    )
    seconds = []
    for copies in (1, 10):
        start = time.process_time()
        hac.fit(pd.concat([data.assign(V1=data.V1 + 100 * k) for k in range(copies)]), **TURBOFANS)
        seconds.append(time.process_time() - start)
    print(f"\n100 units took {seconds[0]:.0f} s, and 1,000 took {seconds[1]:.0f} s")
    assert seconds[1] < 12 * seconds[0]


@pytest.mark.parametrize("noise", NOISES)
def test_the_interval_of_the_load_effect_covers(noise):
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        law = hac.fit(accelerated(noise, rng), **COLUMNS, threshold=1, load="load", law="linear")
        low, high = law.intervals()["load_effect"]
        covered.append(law.form.load_law == "power" and low < 2 < high)
    print(f"\n{noise}: {np.mean(covered):.3f}")
    assert 0.85 <= np.mean(covered) <= 0.95


@pytest.mark.parametrize("shape", SHAPES)
def test_fleets_of_other_shapes_with_the_defaults(shape):
    rng, rows, laws = np.random.default_rng(1), [], []
    for units in (8, 15, 30):
        data = run_to_failure(shape, rng, units, step=4)
        now, truth = cut_short(run_to_failure(shape, rng, 40, step=4), rng)
        options = {"unit": "unit", "time": "t", "signal": signals_of(data), "failed": "all"}
        chosen, mean_life = (hac.fit(data, **options, law=law) for law in (None, "mean-life"))
        rows.append([*scores(hac.predict(chosen, now), truth), scores(hac.predict(mean_life, now), truth)[0]])
        laws.append(chosen.law)
    error, covered, by_age = np.mean(rows, axis=0)
    print(f"\n{shape}: error {error:.2f} against {by_age:.2f}, coverage {covered:.2f}, by {', '.join(laws)}")
    assert error < (1.05 if shape == "silent" else 0.9) * by_age
    assert covered >= 0.8
