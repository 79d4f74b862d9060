"""Small simulated tables whose right answers are known, and which a plain fit gets wrong."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hac
from tests.fitting.fleets import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def table(name):
    return Path(__file__).with_name("tables") / f"{name}.csv"


@functools.cache
def fit(name, **options):
    return hac.fit(table(name), **COLUMNS, **options)


def test_wear_that_is_noisier_where_it_is_faster_does_not_double_the_load_effect():
    law = fit("load_effect_doubled", threshold=1, load="load")
    low, high = law.intervals()["load_effect"]
    assert 1.7 < low < 2 < high < 2.3
    last = pd.read_csv(table("load_effect_doubled")).groupby("unit").last()
    assert law.parameters["spread"] == pytest.approx(np.log(last.x / last.load**2).std(), rel=0.2)
    life = hac.predict(law, table("load_effect_now"), load=2)["A"].rul
    assert life["p05"] < 42.5 < life["p95"]
    assert life["p50"] == pytest.approx(42.5, rel=0.05)


def test_the_law_that_predicted_worst_is_not_chosen():
    law = fit("worst_law_chosen", threshold=0.77)
    assert law.comparison[law.law] == min(law.comparison.values())


@pytest.mark.parametrize(
    ("name", "threshold", "mean_life"), [("runin_knee", 0.77, 0.92), ("flat_then_rise", 4, 0.41)]
)
def test_knees_and_onsets_are_predicted_no_worse_than_by_the_mean_life(name, threshold, mean_life):
    summary = hac.backtest(table(name), **COLUMNS, threshold=threshold, law="paths").summary()
    assert summary["baseline"]["accuracy"] == pytest.approx(mean_life, abs=0.005)
    assert summary["accuracy"] >= mean_life


@functools.cache
def without_the_first_onset():
    data = pd.read_csv(table("flat_then_rise"))
    return data[data.unit == 0], hac.fit(data[data.unit != 0], **COLUMNS, threshold=4, law="paths")


@pytest.mark.parametrize("onset", [40, 90, 170])
def test_a_prediction_is_sharp_once_the_rise_has_begun(onset):
    last, law = without_the_first_onset()
    rise = last[last.x > 1.15]
    now = rise[rise.x < 2]
    flat = np.arange(0, onset, 2)
    unit = {
        "unit": 0,
        "t": [*flat, *(now.t - now.t.min() + onset)],
        "x": [*np.resize(last.x[:20], len(flat)), *now.x],
    }
    truth, life = np.interp(4, rise.x, rise.t) - now.t.max(), hac.predict(law, unit)[0].rul
    assert life["p50"] == pytest.approx(truth, rel=0.25)
    assert life["p95"] - life["p05"] < truth


def test_one_wild_reading_is_not_the_end_of_a_life():
    trial = hac.backtest(table("one_spike_is_the_truth"), **COLUMNS, threshold=1, law="linear").trials[0]
    assert trial.time + trial.true_rul == pytest.approx(107, abs=1)  # its other readings cross there
    assert trial.accuracy > 0.95


def test_units_that_fail_at_levels_of_their_own_are_covered():
    lives = hac.predict(
        fit("own_level_train", failed="all", law="power"), table("own_level_test")
    ).to_pandas()
    assert 24 <= ((lives.p05 <= 8) & (lives.p95 >= 8)).sum() <= 29
    assert lives.p50.median() == pytest.approx(8, rel=0.15)


@pytest.mark.parametrize(("role", "name"), [("load", "load_effect"), ("temperature", "activation_energy")])
def test_a_life_at_room_temperature_follows_arrhenius(role, name):
    law = fit("arrhenius", threshold=1, law="linear", **{role: "celsius"})
    assert law.parameters[name] == pytest.approx(0.7, abs=0.03)
    life = hac.predict(law, table("arrhenius_new"))["new"].rul
    assert 9.4e5 / 2 < life["p05"] < 9.4e5 < life["p95"] < 2 * 9.4e5


@pytest.mark.parametrize("name", ["weak_replicate", "destructive"])
def test_replicates_and_destructive_tests_fall_from_8(name):
    law = fit(name, threshold=4)
    assert (law.law, law.form.direction) == ("linear", "falling")
    assert law.parameters["initial"] == pytest.approx(8, abs=0.3)
    assert law.parameters["rate"] == pytest.approx(0.05, rel=0.15)
