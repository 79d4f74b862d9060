"""The law learnt from a fleet's paths, with one signal or several."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from typer.testing import CliRunner

import hac
from hac.cli import app
from hac.fitting.families import Bins, Family, Stretch
from tests.fitting.fleets import COLUMNS
from tests.fitting.shapes import cut_short, run_to_failure, signals_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def readings(shape, units, seed=0):
    return run_to_failure(shape, np.random.default_rng(seed), units, step=4)


@functools.cache
def fitted(shape, law="paths"):
    data = readings(shape, 12)
    return hac.fit(data, unit="unit", time="t", signal=signals_of(data), failed="all", law=law, time_unit="h")


def in_service(shape, units=20):
    return cut_short(readings(shape, units, seed=1), np.random.default_rng(2))


def test_the_likelihood_of_a_life_is_that_of_a_multivariate_t():
    rng, knots = np.random.default_rng(0), np.array([0, 0.4, 0.9, 1])
    mean, slope, factors, rough = (
        rng.normal(size=(4, 2)),
        rng.normal(size=(4, 2)),
        rng.normal(size=(4, 2, 3)),
        rng.random((4, 2)),
    )
    family = Family(9, Stretch(10, 0.5, 1), (-1, 1), knots, mean, slope, factors, rough, np.array([0.5, 2]))
    bins, lives = (
        Bins(np.array([1.0, 4, 7]), rng.normal(size=(3, 2)), np.array([1.0, 4, 2])),
        np.array([7.5, 12, 20]),
    )
    exact = []
    for life in lives:
        hats = np.array([np.interp(bins.age / life, knots, row) for row in np.eye(4)]).T
        F = np.tensordot(hats, factors, 1).reshape(6, 3)
        scale = F @ F.T + np.diag((family.noise / bins.counts[:, None] + hats @ rough).ravel())
        centre = hats @ (mean + slope * np.log(life / 10))
        exact.append(stats.multivariate_t.logpdf(bins.values.ravel(), centre.ravel(), scale, df=12))
    assert np.diff(family.log_likelihood(bins, lives)[0]) == pytest.approx(np.diff(exact))


def test_the_signals_that_count_are_shown():
    law = fitted("two_modes")
    assert [name for name, share in law.signals.items() if share] == ["x", "x1", "x2", "x3"]
    assert "These show no wear: x4, x5" in repr(law)
    with pytest.raises(hac.InputError, match="cannot be a plant"):
        law.as_model()


def test_if_nothing_beats_the_mean_life_the_terminal_says_so(tmp_path):
    readings("silent", 10).assign(y=lambda d: np.sin(d.index)).to_csv(tmp_path / "a.csv")
    line = "--unit unit --time t --signal x --signal y --failed all --out"
    result = CliRunner().invoke(
        app, ["fit", str(tmp_path / "a.csv"), *line.split(), str(tmp_path / "a.toml")]
    )
    assert "better than the mean life, so predictions rest on age alone" in result.stdout
    assert hac.FittedLaw.load(tmp_path / "a.toml").law == "mean-life"


@pytest.mark.parametrize("truth", [stats.lognorm(0.4, scale=100), stats.weibull_min(2.5, scale=100)])
def test_the_mean_life_allows_for_units_that_still_run(truth):
    lives = truth.ppf((np.arange(60) + 0.5) / 60)
    ends = np.minimum(lives, 120)
    data = {"unit": np.repeat(range(60), 2), "t": np.outer(ends, [0, 1]).ravel(), "x": [0, 1] * 60}
    law = hac.fit(data | {"broke": np.repeat(lives < 120, 2)}, **COLUMNS, failed="broke", law="mean-life")
    left = hac.predict(law, {"unit": 0, "t": [0, 60], "x": [0, 0.5]})[0].rul
    exact = truth.isf(truth.sf(60) * np.array([0.95, 0.5, 0.05])) - 60
    assert list(left.values()) == pytest.approx(exact, rel=0.15)


def test_odd_readings_give_no_confident_wrong_life():
    law, unit = fitted("knee"), readings("knee", 1, seed=3)[:20]

    def life(x):
        return hac.predict(law, unit.assign(x=x))[0]

    clean, middle, last = (life(unit.x.mask(unit.index == row, 0.95)) for row in (-1, 8, 19))
    assert not clean.warnings
    assert "row 9" in middle.warnings[0]
    assert middle.rul == pytest.approx(clean.rul, rel=0.1)
    assert "last reading" in last.warnings[0]
    assert last.rul["p05"] < clean.rul["p50"] < last.rul["p95"]
    assert "Do not trust" in life(1000 * unit.x).warnings[-1]


@pytest.mark.parametrize("shape", ["knee", "two_modes"])
def test_the_file_holds_the_whole_law(shape, tmp_path):
    law, now, path = fitted(shape), in_service(shape, 2)[0], tmp_path / "law.toml"
    law.save(path)
    for again in (hac.FittedLaw.load(path), pickle.loads(pickle.dumps(law))):
        assert repr(again) == repr(law)
        pd.testing.assert_frame_equal(hac.predict(again, now).to_pandas(), hac.predict(law, now).to_pandas())
    text = path.read_text()
    for old, new in [
        ("knots = [", "knots = [0.5, "),
        ("noise = [", "noise = [nan, "),
        ('law = "paths"', 'law = "mean-life"'),
    ]:
        path.write_text(text.replace(old, new))
        with pytest.raises(hac.InputError, match="damaged"):
            hac.FittedLaw.load(path)
