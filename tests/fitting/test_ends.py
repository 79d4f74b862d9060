"""How the end of each life is found: marks, levels of failure, replicates and wild readings."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hac
from hac.fitting.censored import regress
from hac.fitting.histories import History, read_histories
from hac.fitting.reading import Columns
from hac.fitting.wild import without_absurd, without_wild
from tests.fitting.fleets import COLUMNS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def ends(marks, x=(1, 2, 3, 1, 2, 3), name="state"):
    data = {"unit": list("aaabbb"), "t": [0, 1, 2] * 2, "x": x, name: marks}
    return [unit.end for unit in read_histories(data, Columns(**COLUMNS, failed=name))[0]]


@pytest.mark.parametrize(
    "marks",
    [
        [0, 0, 1, 0, 0, 0],
        [1.0, 1.0, 1.0, 0.0, 0.0, 0.0],
        [None, None, "Failed", None, None, None],
        [True] * 3 + [False] * 3,
        list("FFFSSS"),
        list("TTTFFF"),
    ],
)
def test_each_way_of_marking_a_failure(marks):
    assert ends(marks) == [2, None]


def test_a_failure_may_have_a_row_of_its_own_and_ends_the_history():
    assert ends([0, 0, 1, 0, 1, 1], x=[1, 2, None, 1, 2, 3]) == [2, 1]


@pytest.mark.parametrize(
    ("marks", "name", "message"),
    [
        ([0, 0, 2, 0, 0, 0], "state", "row 3, column 'state': '2' does not say"),
        ([0, 1, 0, 0, 0, 0], "state", "later rows"),
        (["F"] * 6, "state", "does not say"),
        ([0, 0, 1, 0, 0, 0], "censored", "did not fail"),
    ],
)
def test_unclear_marks_are_refused(marks, name, message):
    with pytest.raises(hac.InputError, match=message):
        ends(marks, name=name)


def test_censored_values_give_scipys_fit():
    y = np.random.default_rng(0).normal(3, 2, 40)
    mean, deviation = stats.norm.fit(stats.CensoredData.right_censored(np.minimum(y, 3.5), y > 3.5))
    fit = regress(np.ones((40, 1)), np.minimum(y, 3.5), y <= 3.5, 1e-6)
    assert fit.coefficients[0] == pytest.approx(mean, rel=1e-3)
    assert fit.deviation == pytest.approx(deviation * np.sqrt(1 + 1 / fit.freedom), rel=1e-3)


@pytest.mark.parametrize("threshold", [None, 3.5])
def test_levels_of_failure_are_learnt_from_failed_and_running_units(threshold):
    rng, frames = np.random.default_rng(0), []
    for unit, level in enumerate(stats.norm(4, 0.8).ppf((np.arange(40) + 0.5) / 40)):
        rate = 0.06 * rng.lognormal(0, 0.1)
        t = np.linspace(0, min((10 - level) / rate, 105), 12)
        x = 10 - rate * t + rng.normal(0, 0.02, 12)
        frames.append(pd.DataFrame({"unit": unit, "t": t, "x": x, "broke": t[-1] < 105}))
    law = hac.fit(pd.concat(frames), **COLUMNS, failed="broke", threshold=threshold, law="linear")
    assert (law.form.threshold, law.form.threshold_std) == pytest.approx((4, 0.85), abs=0.15)
    t = np.arange(0, 101, 10)
    life = hac.predict(law, {"unit": 0, "t": t, "x": 10 - 0.06 * t})[0].rul
    levels = stats.truncnorm(-np.inf, 0, 4, 0.85).isf([0.05, 0.5, 0.95])
    assert list(life.values()) == pytest.approx(
        (4 - np.maximum(levels, threshold or 0)) / 0.06, rel=0.2, abs=0.5
    )


def test_a_fit_needs_a_threshold_or_failures():
    with pytest.raises(hac.InputError, match="give --threshold, or --failed"):
        hac.fit({"unit": [0], "t": [0], "x": [0]}, **COLUMNS)


T = np.arange(40.0)


@pytest.mark.parametrize(
    ("extra", "rows"),
    [
        (5.0 * (T == 20), [20]),
        (-5.0 * np.isin(T, (1, 20, 21)), [1, 20, 21]),
        (5.0 * (T >= 20), []),
        (5 * (T >= 20) * 0.6 ** abs(T - 20), []),
        (np.exp(T - 35), []),
        (5.0 * (T == 39), []),
    ],
)
def test_only_readings_that_come_back_are_wild(extra, rows):
    x = 0.1 * T + np.random.default_rng(0).normal(0, 0.02, 40) + extra
    assert without_wild([History("a", T, x, T, np.arange(40))])[1] == rows


@pytest.mark.parametrize(
    ("rows", "may_fail", "lost"),
    [([0], True, True), ([5, 6, 7, 8], True, True), ([39], False, True), ([39], True, False)],
)
def test_a_loggers_code_for_no_reading_is_left_out_of_a_fit(rows, may_fail, lost):
    units = [History("a", T, T * rate, T, np.arange(40)) for rate in (0.1, 0.12, 0.14, 0.2)]
    units.append(History("late and fast", T, np.exp(T / 5), T, np.arange(40)))
    units[0].signal[rows] = 999
    assert without_absurd(units, may_fail)[1] == rows * lost


def test_a_coarse_sensors_flicker_is_not_wild():
    assert without_wild([History("a", T, 1.0 * np.isin(T, (9, 30)), T, np.arange(40))])[1] == []


def test_replicates_are_all_used_and_their_median_says_whether_a_unit_failed():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        [(u, t) for u in range(6) for t in range(0, 100, 10) for _ in range(3)], columns=["unit", "t"]
    )
    data["x"] = (data.t * (0.1 + data.unit / 200) + rng.normal(0, 0.3, len(data))).round(1)
    assert sum(len(unit.time) for unit in read_histories(data, Columns(**COLUMNS))[0]) == len(data)
    law = hac.fit(data, **COLUMNS, threshold=8, law="linear")
    assert law.parameters["sensor_noise"] == pytest.approx(0.3, rel=0.15)
    life = hac.predict(law, {"unit": 0, "t": [0, 70, 70, 70], "x": [0, 7.3, 7.5, 8.05]})[0]
    assert life.rul["p50"] == pytest.approx(3.6, rel=0.3)
