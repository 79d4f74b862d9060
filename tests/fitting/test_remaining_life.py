import dataclasses
import json

import numpy as np
import pytest
from scipy import stats

import hac
from hac.files import to_json
from hac.fitting.histories import Columns
from hac.fitting.laws import Form
from tests.fitting.fleets import COLUMNS, THRESHOLD, TRUTH, fleet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NEW = {"unit": [0], "t": [0], "x": [1.0]}


def known(law, **changes):
    """A law whose parameters are certain."""
    parameters = TRUTH[law] | changes
    return hac.FittedLaw(
        Columns(**COLUMNS), Form(law, THRESHOLD, "rising"), parameters, np.zeros((1, len(parameters)))
    )


def test_wiener_lives_are_inverse_gaussian():
    life = hac.predict(known("wiener", spread=1e-6, initial_std=1e-6, process_noise=0.5), NEW)[0]
    shape = (9 / 0.5) ** 2
    assert stats.kstest(life.samples, stats.invgauss(100 / shape, scale=shape).cdf).statistic < 0.02


def test_gamma_lives_follow_the_gamma_law_of_the_growth():
    life = hac.predict(known("gamma", spread=1e-6, initial_std=1e-6, process_noise=0.5), NEW)[0]
    exact = stats.kstest(
        life.samples, lambda t: stats.gamma.sf(9, (0.09 / 0.5) ** 2 * t, scale=0.5**2 / 0.09)
    )
    assert exact.statistic < 0.02


def test_units_that_may_never_fail_are_censored():
    lives = hac.predict(known("wiener", spread=1.0, process_noise=1e-3), NEW)
    assert np.isinf(lives[0].samples).mean() == pytest.approx(stats.norm.cdf(-1), abs=0.015)
    assert json.loads(to_json(lives.summary()))["units"][0]["rul"]["p95"] is None


@pytest.mark.parametrize("law", TRUTH)
def test_true_lives_rank_uniformly_among_the_samples(law):
    data, lives = fleet(law, np.random.default_rng(0), units=60, stop=32)
    ranks = [
        np.mean(life.samples + life.time < lives[int(life.unit)]) for life in hac.predict(known(law), data)
    ]
    assert stats.kstest(ranks, "uniform").pvalue > 0.001


def test_the_uncertainty_of_the_fit_widens_the_interval():
    law = hac.fit(
        fleet("linear", np.random.default_rng(0), units=4)[0], **COLUMNS, threshold=10, law="linear"
    )
    certain = dataclasses.replace(law, deviations=0 * law.deviations)
    wide, narrow = (hac.predict(one, NEW)[0].rul for one in (law, certain))
    assert wide["p95"] - wide["p05"] > 1.3 * (narrow["p95"] - narrow["p05"])


def test_a_future_load_scales_the_life():
    data = fleet(
        "linear", np.random.default_rng(0), loads=lambda u, n: np.full(n, 1 + u % 3 / 2), load_effect=2
    )[0]
    law = hac.fit(data, **COLUMNS, threshold=10, law="linear", load="load")
    now = data[(data.unit == 2) & (data.t <= 8)]
    as_is, halved, idle = (hac.predict(law, now, load=load)[2] for load in (None, 1, 0))
    assert as_is.load == 2
    assert halved.rul["p50"] / as_is.rul["p50"] == pytest.approx(2 ** np.median(law.draws[:, 7]), rel=0.03)
    assert idle.rul["p05"] == np.inf
    with pytest.warns(UserWarning, match="outside those that were fitted"):
        hac.predict(law, now, load=5)


def test_by_default_a_unit_keeps_its_duty_cycle():
    law = known("linear", spread=1e-4, load_effect=2.0)
    form, columns = dataclasses.replace(law.form, load_law="power"), Columns(**COLUMNS, load="load")
    now = {
        "unit": 0,
        "t": [0, 5, 20],
        "load": [2, 2, 0],
        "x": [1, 2.8, 2.8],
    }  # four times as fast for a quarter
    life = hac.predict(dataclasses.replace(law, form=form, columns=columns), now)[0]
    assert (life.load, life.rul["p50"]) == pytest.approx((1, 80), rel=0.01)


def line(**changes):
    t = np.arange(0, 60.0, 8)
    x = 1 + 0.09 * t
    for index, value in changes.items():
        x[int(index[1:])] = value
    return hac.predict(known("linear"), {"unit": 0 * t, "t": t, "x": x})[0]


def test_a_wild_reading_gives_no_confident_wrong_life():
    clean, middle, last = line(), line(_4=9.0), line(_7=9.5)
    assert not clean.warnings
    assert "row 5" in middle.warnings[0]
    assert middle.rul == pytest.approx(clean.rul, rel=0.02)
    assert "last reading" in last.warnings[0]
    assert last.rul["p05"] < 10 < clean.rul["p50"] < last.rul["p95"]


def test_a_frozen_sensor_and_a_failed_unit_are_flagged():
    assert "frozen" in line(_4=3.16, _5=3.16, _6=3.16, _7=3.16).warnings[-1]
    failed = line(_7=10.5)
    assert failed.rul["p95"] == 0
    assert "past the threshold" in failed.warnings[0]


def test_a_unit_first_seen_in_mid_life_is_not_taken_for_a_fast_one():
    life = hac.predict(known("linear"), {"unit": [0, 0], "t": [0, 8], "x": [5.5, 6.22]})[0]
    assert life.rul["p50"] == pytest.approx(42, rel=0.05)
    assert "first reading" in life.warnings[0]
