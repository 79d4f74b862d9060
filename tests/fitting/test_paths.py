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
from tests.fitting.shapes import cut_short, run_to_failure, scores, signals_of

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


@pytest.mark.parametrize("shape", ["knee", "slow_or_sudden", "two_modes"])
def test_paths_beat_the_mean_life_on_new_units(shape):
    now, truth = in_service(shape)
    (error, covered), (by_age, _) = (
        scores(hac.predict(fitted(shape, law), now), truth) for law in ("paths", "mean-life")
    )
    assert error < 0.7 * by_age
    assert covered >= 0.75


def test_the_signals_that_count_are_shown():
    law = fitted("two_modes")
    assert [name for name, share in law.signals.items() if share] == ["x", "x1", "x2", "x3"]
    assert "These show no wear: x4, x5" in repr(law)
    with pytest.raises(hac.InputError, match="cannot be a plant"):
        law.as_model()


def test_a_signal_that_is_seldom_read_counts_for_less():
    data = readings("knee", 6).assign(y=lambda d: d.x + np.random.default_rng(1).normal(0, 0.02, len(d)))
    law = hac.fit(
        data.assign(y=data.y.where(data.t % 16 == 0)), unit="unit", time="t", signal=["x", "y"], failed="all"
    )
    assert law.signals["x"] > 2 * law.signals["y"]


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


@pytest.mark.parametrize("kept", [True, False])
def test_the_mean_life_allows_for_units_that_failed_before_the_first_reading(kept):
    truth = stats.weibull_min(2, scale=100)
    lives = truth.ppf((np.arange(80) + 0.5) / 80)
    rows = [(i, t, t / life) for i, life in enumerate(lives) if kept or life > 60 for t in range(60, 300, 30)]
    with pytest.warns(UserWarning, match="first read late"):
        law = hac.fit(
            pd.DataFrame(rows, columns=["unit", "t", "x"]), **COLUMNS, threshold=1, origin=0, law="mean-life"
        )
    life = hac.predict(law, {"unit": [0], "t": [0], "x": [0]})[0].rul
    assert life["p50"] == pytest.approx(truth.median(), rel=0.1)  # that of the lives which were seen is 103
    assert life["p05"] < 40


def shifted(data, seed, kind):
    """The readings under conditions that change their level by far more than wear does, and their gain."""
    rng = np.random.default_rng(seed)
    level = {
        "numbers": rng.random(len(data)),
        "names": rng.integers(3, size=len(data)) / 2,
        "by unit": rng.random(data.unit.max() + 1)[data.unit],
    }[kind]
    gain = 1 if kind == "by unit" else 0.7 + 0.6 * level
    names = np.array(["idle", "cruise", "climb"])[(2 * level).astype(int)]
    return data.assign(x=data.x * gain + 20 * level**2, c=names if kind == "names" else level)


@pytest.mark.parametrize("kind", ["numbers", "names", "by unit"])
def test_conditions_are_taken_out(kind, tmp_path):
    now, truth = in_service("knee", 12)
    law = hac.fit(shifted(readings("knee", 12), 0, kind), **COLUMNS, condition="c", failed="all", law="paths")
    law.save(tmp_path / "law.toml")
    error = scores(hac.predict(tmp_path / "law.toml", shifted(now, 1, kind)), truth)[0]
    assert error < 1.3 * scores(hac.predict(fitted("knee"), now), truth)[0] + 0.03
    if kind == "names":
        with pytest.raises(hac.InputError, match="'dive', but the fit saw only climb, cruise, idle"):
            hac.predict(law, now.assign(c="dive"))
    else:
        assert "conditions are unlike" in hac.predict(law, now[:5].assign(c=3.0))[0].warnings[0]


def test_the_units_of_signals_and_times_do_not_matter():
    def moved(data):
        return data.assign(t=data.t * 1e4, x=5e6 - 1e3 * data.x, x2=1e-7 * data.x2)

    data, now = readings("two_modes", 12), in_service("two_modes", 4)[0]
    law = hac.fit(moved(data), unit="unit", time="t", signal=signals_of(data), failed="all", law="paths")
    plain, other = hac.predict(fitted("two_modes"), now).to_pandas(), hac.predict(law, moved(now)).to_pandas()
    np.testing.assert_allclose(other / 1e4, plain, rtol=0.03)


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


@pytest.mark.parametrize("shape", ["slow_or_sudden", "two_modes"])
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


def test_as_a_plant_it_is_monitored_and_planned():
    data = readings("knee", 12).assign(load=lambda d: 1 + d.unit % 3 / 2, t=lambda d: d.t / d.load**2)
    law = hac.fit(data, **COLUMNS, failed="all", load="load", law="paths")
    low, high = law.intervals()["load_effect"]
    assert low < 2 < high
    scenario = hac.Scenario(
        duration=500,
        dt=2,
        plant=hac.Plant(model=law),
        controller={"kind": "none", "reference": 1.0},
        estimator=hac.EKF(),
        predictor=hac.Predictor(every=500),
    )
    unit = in_service("knee", 1)[0].assign(load=1.0)
    monitor = hac.Monitor(scenario)
    monitor.read(unit)
    by_plant = monitor.predict()
    assert by_plant.quantile(0.5) - by_plant.time == pytest.approx(
        hac.predict(law, unit)[0].rul["p50"], rel=0.2
    )
    fast = scenario.with_changes(controller={"kind": "none", "reference": 2.0})
    assert hac.run(fast).end_of_life < 100
    planner = hac.OffsetPlanner(target_life=150, risk=0.02, every=10, low=0.5)
    assert 150 <= hac.run(fast.with_changes(planner=planner)).end_of_life < 200
