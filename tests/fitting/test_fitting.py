import contextlib
import dataclasses
import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats

import hac
from hac.fitting import kernels
from hac.fitting.histories import History
from hac.fitting.laws import Form
from tests.fitting.fleets import COLUMNS, THRESHOLD, TRUTH, fleet

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fit = functools.partial(hac.fit, **COLUMNS, threshold=THRESHOLD)


def readings(law="linear", **options):
    return fleet(law, np.random.default_rng(0), **options)[0]


@pytest.mark.parametrize("law", ["wiener", "linear", "power"])
def test_the_likelihood_is_that_of_the_joint_normal(law):
    t, y = np.array([1.0, 2.5, 2.5, 4, 7]), np.array([1.4, 2.2, 2.1, 3.3, 4.4])
    p = np.array([0.5, 0.3, 1.0, 0.2, 0.15, 0.1, 1.2, 0, 0, 0, 0])
    clock = t**1.2 if law == "power" else t
    covariance = 0.2**2 + 0.15**2 * np.minimum.outer(clock, clock) + 0.1**2 * np.eye(5)
    rates = stats.norm(0.5, 0.15) if law == "wiener" else stats.lognorm(0.3, scale=0.5)
    exact, _ = integrate.quad(
        lambda r: stats.multivariate_normal.pdf(y, 1 + r * clock, covariance) * rates.pdf(r),
        -0.5,
        2,
        points=[0.4],
    )
    form = Form(law, 10, "rising")
    data = form.pack([History("a", t, y, np.ones(5), np.arange(5))])
    assert kernels.weigh(form.switches, p[None], data)[0, 0, 0] == pytest.approx(np.log(exact), abs=1e-3)


@pytest.mark.parametrize("law", TRUTH)
def test_the_parameters_of_each_law_are_recovered(law):
    result = fit(readings(law, units=40), law=law)
    for name, (low, high) in result.intervals().items():
        # The interval's width is 3.3 standard deviations.
        assert abs(result.parameters[name] - TRUTH[law][name]) < high - low, name
    low, high = result.intervals()["rate"]
    assert high / low < 1.5


@pytest.mark.parametrize("law", ["power", "logarithmic", "paris"])
def test_the_law_is_chosen_by_prediction(law):
    result = fit(readings(law, units=20))
    assert result.law == law
    assert result.comparison[law] < result.comparison["linear"]
    assert "held-out" in result.reason


@pytest.mark.parametrize(
    ("scale", "start", "gain", "level"), [(1e5, 0, 1e-6, 0), (1e-4, 0, -1, 20), (1, 1e6, 1e3, -1e5)]
)
def test_units_direction_and_the_start_of_time_do_not_matter(scale, start, gain, level):
    data = readings("power", stop=104)
    moved = data.assign(t=data.t * scale + start, x=data.x * gain + level)
    plain = hac.predict(fit(data, law="power"), data[data.t <= 40])
    other = hac.predict(fit(moved, law="power", threshold=THRESHOLD * gain + level), moved[data.t <= 40])
    np.testing.assert_allclose(
        other.to_pandas().iloc[:, 1:] / scale, plain.to_pandas().iloc[:, 1:], rtol=0.02
    )


def test_when_units_were_new_is_found():
    data = readings("power")
    assert fit(data[data.t > 8 * (1 + data.unit % 4)], law="power").form.origin == 0
    assert fit(data.assign(t=data.t + 37 * data.unit), law="power").form.origin == "first"


def test_dates_count_from_each_units_first_reading():
    data = readings()
    dated = data.assign(t=pd.Timestamp("2024-03-01") + pd.to_timedelta(data.t + 50 * data.unit, "D"))
    result = fit(dated, law="linear", time_unit="d")
    assert result.parameters == pytest.approx(fit(data, law="linear").parameters, rel=1e-3)
    assert hac.predict(result, dated[data.t <= 40])[3].time == pytest.approx(40)
    with pytest.raises(hac.InputError, match="holds numbers, but the fit was to dates"):
        hac.predict(result, data)


@pytest.mark.parametrize("acts", ["before", "after"])
def test_the_effect_of_a_changing_load_is_recovered(acts):
    rng = np.random.default_rng(0)
    data = readings("power", loads=lambda _, n: rng.choice([0, 0.5, 1, 1.6], n), load_effect=2.0)
    if acts == "after":
        data["load"] = data.groupby("unit").load.shift(-1).fillna(1.0)
    result = fit(data, law="power", load="load")
    assert (result.form.load_law, result.form.load_acts) == ("power", acts)
    assert result.parameters["load_effect"] == pytest.approx(2, abs=0.2)


def test_noise_that_grows_with_the_signal_is_noticed():
    data = readings("exponential", sensor_noise=0, process_noise=0.002)
    result = fit(
        data.assign(x=data.x * np.random.default_rng(1).normal(1, 0.04, len(data))), law="exponential"
    )
    assert result.form.sensor == "relative"
    assert result.parameters["sensor_noise"] == pytest.approx(0.04, rel=0.2)


def test_the_drift_restores_coverage_where_units_differ_in_shape():
    rng, t = np.random.default_rng(0), np.arange(0, 160.0, 8)
    lives, powers = 100 * rng.lognormal(0, 0.15, (80, 1)), 1.6 * rng.lognormal(0, 0.15, (80, 1))
    x = 10 * (t / lives) ** powers + rng.normal(0, 0.1, (80, len(t)))
    data = pd.DataFrame({"unit": np.repeat(range(80), len(t)), "t": np.tile(t, 80), "x": x.ravel()})
    law, now = fit(data[data.unit < 30], law="power"), data[(data.unit >= 30) & (data.t <= 48)]
    tables = [hac.predict(one, now).to_pandas() for one in (law, dataclasses.replace(law, drift=0))]
    truth = lives[30:, 0] - 48
    covered, without = (((table.p05 <= truth) & (truth <= table.p95)).mean() for table in tables)
    assert without < 0.75 < covered


def test_exact_readings_give_exact_lives():
    data = pd.DataFrame([(u, t, 0.1 * (1 + u / 10) * t) for u in range(5) for t in range(0, 60, 10)])
    data.columns = ["unit", "t", "x"]
    with pytest.warns(UserWarning, match="no unit reached the threshold"):
        result = fit(data)
    assert list(hac.predict(result, data)[0].rul.values()) == pytest.approx([50] * 3, rel=1e-3)


def test_each_way_of_saving_gives_the_same_fit(tmp_path):
    data = readings(units=5)
    data.to_csv(tmp_path / "a.csv")
    data.sample(frac=1, random_state=0).to_csv(tmp_path / "b.csv", sep=";", decimal=",", encoding="utf-16")
    data.rename(columns=str.upper).to_csv(tmp_path / "c.txt", sep=" ", index=False, float_format="%.15g")
    data.to_excel(tmp_path / "d.xlsx", startrow=3)
    expected = fit(data, law="linear")
    for path in tmp_path.iterdir():
        result = fit(path, law="linear")
        assert result.parameters == expected.parameters
        np.testing.assert_array_equal(result.draws, expected.draws)


def test_rows_that_are_left_out_or_wild_are_named():
    data = readings()
    data.loc[3, "x"], data.loc[20, "x"] = np.nan, -5
    with pytest.warns(UserWarning) as caught:
        fit(pd.concat([data, data[5:6]]), law="linear")
    said = "\n".join(str(warning.message) for warning in caught)
    assert "no reading of 'x' in row 4" in said
    assert f"copies of other rows: row {len(data) + 1}" in said
    assert "from their neighbours at row 21" in said


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"law": "pariss"}, "Did you mean 'paris'"),
        ({}, {"threshold": -3}, "away from the threshold"),
        ({}, {"threshold": np.nan}, "finite"),
        ({}, {"signal": "t"}, "different columns"),
        ({}, {"load": "load"}, "cannot be learnt"),
        ({}, {"origin": 5}, "no later than the first reading"),
        ({"unit": 1}, {}, "two or more units"),
        ({"x": 1.0}, {}, "neither rises nor falls"),
        ({"x": np.nan}, {}, "no readings"),
        ({"t": np.nan}, {}, "row 1, column 't' is blank"),
        ({"x": lambda d: d.x - 20}, {"law": "paris", "threshold": -10}, "above zero"),
    ],
)
def test_what_cannot_be_fitted_is_refused(change, options, message):
    with pytest.raises(hac.InputError, match=message):
        fit(readings(units=3).assign(**change), **options)


LEVELS = st.sampled_from([0.0, 1.0, 2.0, 9.0, 11.0, -3.0, 1e6, 1e-9, np.nan]) | st.floats(0, 12)
ROWS = st.tuples(st.integers(0, 2), st.sampled_from([0, 1, 2, 3, 5, 1e7, -1]), LEVELS, st.integers(-1, 2))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.lists(ROWS, min_size=5, max_size=14), st.sampled_from([None, *TRUTH]), st.sampled_from([None, "load"])
)
def test_any_small_table_gives_lives_or_a_clear_error(rows, law, load):
    data = pd.DataFrame(rows, columns=["unit", "t", "x", "load"])
    with contextlib.suppress(hac.InputError), warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = fit(data, law=law, load=load)
        assert np.isfinite(result.draws).all()
        for life in hac.predict(result, data):
            assert 0 <= life.rul["p05"] <= life.rul["p50"] <= life.rul["p95"]
