"""Do fitted laws predict real data, and do their intervals cover at the stated rate?"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hac
from hac.fitting.histories import Columns
from hac.fitting.laws import Form
from tests.fitting.fleets import COLUMNS, THRESHOLD, TRUTH, fleet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = Path(__file__).parents[2] / "shared" / "data"
real = pytest.mark.skipif(not DATA.exists(), reason="the real data are not beside the repository")
VIRKLER = {"unit": "V1", "time": "V2", "signal": "V3", "threshold": 25}


@real
def test_virkler():
    result = hac.backtest(DATA / "virkler.csv", **VIRKLER)
    print(f"\n{result}")
    assert result.accuracy >= 0.95
    assert 0.85 <= result.coverage <= 0.97
    assert result.summary()["baseline"]["accuracy"] == pytest.approx(0.891, abs=1e-3)


@real
def test_virkler_through_fit_and_predict_alone():
    data, scores = pd.read_csv(DATA / "virkler.csv"), []
    for name, unit in data.groupby("V1"):
        law = hac.fit(data[name != data.V1], **VIRKLER, law="exponential")
        life = np.interp(25, unit.V3, unit.V2)
        for fraction in (0.3, 0.5, 0.7):
            (predicted,) = hac.predict(law, unit[fraction * life > unit.V2])
            truth, rul = life - predicted.time, predicted.rul
            scores.append((1 - abs(rul["p50"] - truth) / truth, rul["p05"] <= truth <= rul["p95"]))
    accuracy, coverage = np.mean(scores, axis=0)
    print(f"\naccuracy {accuracy:.3f}, coverage {coverage:.3f}")
    assert accuracy >= 0.95
    assert 0.85 <= coverage <= 0.97


@real
def test_batteries():
    result = hac.backtest(
        DATA / "nasa_battery.csv", unit="cell", time="cycle", signal="capacity_Ah", threshold=1.45
    )
    print(f"\n{result}")
    assert result.accuracy > result.summary()["baseline"]["accuracy"]


def covered_lives(fitted, law, rng, scale=1.0):
    data, lives = fleet(law, rng, units=4, stop=rng.choice([24, 48, 64]))
    predicted = hac.predict(fitted, data.assign(t=data.t * scale))
    return [
        one.rul["p05"] <= max(scale * lives[int(one.unit)] - one.time, 0) <= one.rul["p95"]
        for one in predicted
    ]


@pytest.mark.parametrize("law", TRUTH)
def test_intervals_cover_with_a_dozen_units(law):
    rng, parameters, lives, ratios = np.random.default_rng(0), [], [], []
    for _ in range(150):
        fitted = hac.fit(fleet(law, rng)[0], **COLUMNS, threshold=THRESHOLD, law=law)
        parameters.append(
            {name: low <= TRUTH[law][name] <= high for name, (low, high) in fitted.intervals().items()}
        )
        ratios.append({name: value / TRUTH[law][name] for name, value in fitted.parameters.items()})
        lives += covered_lives(fitted, law, rng)
    coverage, ratio = pd.DataFrame(parameters).mean(), pd.DataFrame(ratios).median()
    print(f"\n{law}: lives {np.mean(lives):.3f}, parameters {coverage.mean():.3f}")
    print(pd.DataFrame({"coverage": coverage, "median estimate / truth": ratio}).T.round(2).to_string())
    assert 0.86 < coverage.mean() < 0.94
    assert 0.86 < np.mean(lives) < 0.95
    short = set(coverage.index[coverage <= 0.8])  # four standard errors
    if law == "paris" and short == {"initial_std"}:
        pytest.xfail("an initial_std below the sensor's noise is overestimated, as docs/your-data.md says")
    assert not short


def test_the_defaults_cover_with_censored_units_and_any_scale_of_time():
    rng, lives = np.random.default_rng(0), []
    for law in list(TRUTH) * 14:
        data, scale = fleet(law, rng, stop=96)[0], rng.choice([1e-4, 1, 1e5])
        fitted = hac.fit(data.assign(t=data.t * scale), **COLUMNS, threshold=THRESHOLD)
        lives += covered_lives(fitted, law, rng, scale)
    print(f"\ncoverage {np.mean(lives):.3f} of {len(lives)} lives")
    assert 0.85 < np.mean(lives) < 0.96


def test_a_planner_that_knows_only_the_fit_keeps_its_risk_on_the_true_plant():
    rng, ends = np.random.default_rng(0), []
    parameters = TRUTH["paris"] | {"load_effect": 2.0}
    form = Form("paris", THRESHOLD, "rising", load_law="power")
    truth = hac.FittedLaw(Columns(**COLUMNS, load="load"), form, parameters, np.zeros((1, 8)))
    for _ in range(30):
        data = fleet(
            "paris", rng, loads=lambda unit, n: np.full(n, [0.7, 1, 1.4][unit % 3]), load_effect=2.0
        )[0]
        fitted = hac.fit(data, **COLUMNS, threshold=THRESHOLD, law="paris", load="load")
        scenario = hac.Scenario(
            duration=250,
            dt=2,
            plant=hac.Plant(model=truth),
            controller={"kind": "none", "reference": 1.3},
            estimator=hac.EKF(model=fitted),
            predictor=hac.Predictor(every=250),
            planner=hac.OffsetPlanner(target_life=150, risk=0.05, every=30),
        )
        ends += [
            hac.run(scenario, seed=int(seed)).end_of_life or 250 for seed in rng.integers(2**31, size=10)
        ]
    early = np.mean(np.array(ends) < 150)
    print(
        f"\n{early:.1%} of {len(ends)} lives ended early; the median was {np.median(ends):.0f} for a target of 150"
    )
    assert early < 0.08
    assert np.median(ends) < 180
