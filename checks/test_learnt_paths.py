"""The learnt law on new units, under conditions, and as a plant."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hac
from tests.fitting.fleets import COLUMNS
from tests.fitting.shapes import scores, signals_of
from tests.fitting.test_paths import fitted, in_service, readings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("shape", ["knee", "slow_or_sudden", "two_modes"])
def test_paths_beat_the_mean_life_on_new_units(shape):
    now, truth = in_service(shape)
    (error, covered), (by_age, _) = (
        scores(hac.predict(fitted(shape, law), now), truth) for law in ("paths", "mean-life")
    )
    assert error < 0.7 * by_age
    assert covered >= 0.75


def test_a_signal_that_is_seldom_read_counts_for_less():
    data = readings("knee", 6).assign(y=lambda d: d.x + np.random.default_rng(1).normal(0, 0.02, len(d)))
    law = hac.fit(
        data.assign(y=data.y.where(data.t % 16 == 0)), unit="unit", time="t", signal=["x", "y"], failed="all"
    )
    assert law.signals["x"] > 2 * law.signals["y"]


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
