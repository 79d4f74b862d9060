"""Loads and temperatures."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hac
from hac.fitting import kernels
from hac.fitting.histories import History
from hac.fitting.laws import Form
from hac.fitting.temperatures import scale_of
from tests.fitting.fleets import COLUMNS, NOISES, accelerated

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def fit(data, **options):
    return hac.fit(data, **COLUMNS, threshold=1, law="linear", **options)


def test_the_likelihood_under_changing_stress_is_that_of_the_joint_normal():
    t, y = np.array([1.0, 2, 4, 5]), np.array([1.4, np.nan, 3.3, 4.4])
    load, celsius = np.array([1, 2, 0.5, 1]), np.array([20.0, 20, 50, 30])
    pace = load**1.5 * np.exp(0.3 * 11604.518 * (1 / 293.15 - 1 / (273.15 + celsius)))
    age, variance = (np.cumsum(pace**power * np.diff(t, prepend=0))[[0, 2, 3]] for power in (1, 1.7))
    covariance = 0.2**2 + 0.15**2 * np.minimum.outer(variance, variance + 0) + 0.1**2 * np.eye(3)
    exact = stats.multivariate_normal.logpdf(
        y[[0, 2, 3]], 1 + 0.5 * age, covariance + 0.15**2 * np.outer(age, age)
    )
    form = Form("wiener", 10, "rising", load_law="power", reference_temperature=20, noise="free")
    p = np.array([[0.5, 0.3, 1.0, 0.2, 0.15, 0.1, 0, 1.5, 0.3, 0.7, 0]])
    data = form.pack([History("a", t, y, load, np.arange(4), celsius)])
    assert kernels.weigh(form.switches, p, data)[0, 0, 0] == pytest.approx(exact)


@pytest.mark.parametrize("noise", NOISES)
def test_the_load_effect_is_found_under_each_kind_of_noise(noise):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the units' own rates")
        law = fit(accelerated(noise, np.random.default_rng(0), units=30), load="load")
    assert law.form.load_law == "power"
    assert law.parameters["load_effect"] == pytest.approx(2, abs=0.2)  # three standard errors
    assert (law.form.sensor == "growing") == (noise == "relative sensor")


def test_rates_that_do_not_follow_the_law_of_the_load_are_reported():
    data = accelerated("sensor", np.random.default_rng(0), effect=1)
    with pytest.warns(UserWarning, match="do not follow the fitted law of 'load'"):
        fit(data.assign(t=data.t / np.where(data.load == 2, 2.5, 1)), load="load")


def test_an_effect_within_units_that_is_not_that_between_them_is_reported():
    rng, t = np.random.default_rng(0), np.arange(30.0)
    usual, swing = (
        np.repeat(2.0 ** (np.arange(15) % 3), 30).reshape(15, 30),
        rng.choice([0.8, 1.25], (15, 30)),
    )
    x = np.cumsum(0.002 * usual**2 * swing**0.5 * (t > 0), axis=1) + rng.normal(0, 2e-4, (15, 30))
    data = {
        "unit": np.repeat(range(15), 30),
        "t": np.tile(t, 15),
        "x": x.ravel(),
        "load": (usual * swing).ravel(),
    }
    with pytest.warns(UserWarning, match=r"own rates give a load_effect of (2|1\.9)"):
        fit(data, load="load")


def test_paths_take_the_effect_from_the_readings_where_lives_cannot_show_it():
    rng, frames = np.random.default_rng(0), []
    for unit in range(6):
        load = np.resize([0.5, 1, 1.5], 90)
        u = np.cumsum(load**2) / (60 * rng.lognormal(0, 0.15))
        x = 0.4 * u + 0.6 * (np.maximum(u - 0.7, 0) / 0.3) ** 2 + rng.normal(0, 0.001, 90)
        frames.append(pd.DataFrame({"unit": unit, "t": np.arange(1, 91), "x": x, "load": load})[u < 1.1])
    with pytest.warns(UserWarning, match="taken from the likeliest formula"):
        law = hac.fit(pd.concat(frames), **COLUMNS, threshold=1, load="load", law="paths")
    assert law.parameters["load_effect"] == pytest.approx(2, abs=0.2)


def test_units_that_outlast_the_test_at_a_low_load_bound_its_effect():
    rng, frames = np.random.default_rng(0), []
    for unit in range(14):
        load = 1 + unit % 2
        life = 400 / load**2 * rng.lognormal(0, 0.2)
        t = np.linspace(0, min(life, 200), 8)
        frames.append(
            pd.DataFrame({"unit": unit, "t": t, "x": rng.normal(size=8), "load": load, "f": life < 200})
        )
    law = hac.fit(pd.concat(frames), **COLUMNS, failed="f", load="load", law="mean-life")
    gentle, hard = (life.rul for life in hac.predict(law, {"unit": [1, 2], "t": 0, "x": 0, "load": [1, 2]}))
    assert hard["p50"] == pytest.approx(100, rel=0.2)
    assert gentle["p50"] > 200
    assert gentle["p05"] < 400 < gentle["p95"]


def ovens():
    rng, rows = np.random.default_rng(0), []
    for unit in range(18):
        volts, celsius = [1, 2][unit % 2], [60, 80, 100][unit % 3]
        rate = 0.01 * volts**1.5 * np.exp(0.5 * 11604.518 * (1 / 353.15 - 1 / (273.15 + celsius)))
        rate *= rng.lognormal(0, 0.05)
        rows += [(unit, t, rate * t + rng.normal(0, 0.005), volts, celsius) for t in range(0, 50, 5)]
    return pd.DataFrame(rows, columns=["unit", "t", "x", "volts", "oven"])


def test_a_temperature_beside_a_load(tmp_path):
    law = fit(ovens(), load="volts", temperature="oven")
    assert law.parameters["activation_energy"] == pytest.approx(0.5, abs=0.03)
    law.save(tmp_path / "law.toml")
    new = {"unit": [0], "t": [0], "x": [0.0], "volts": [2], "oven": [100]}
    life = hac.predict(tmp_path / "law.toml", new, load=1, temperature=60)[0]
    exact = 100 * np.exp(0.5 * 11604.518 * (1 / 333.15 - 1 / 353.15))
    assert (life.temperature, life.rul["p50"]) == (60, pytest.approx(exact, rel=0.06))
    scenario = hac.Scenario(
        duration=600,
        dt=1,
        plant=hac.Plant(model=law, parameters={"temperature": 60}),
        controller={"kind": "none", "reference": 1.0},
    )
    assert hac.run(scenario).end_of_life == pytest.approx(exact, rel=0.2)
    in_kelvin = fit(
        ovens().assign(oven=lambda d: d.oven + 273.15), load="volts", temperature="oven", temperature_unit="K"
    )
    assert in_kelvin.parameters == pytest.approx(law.parameters, rel=0.02, abs=1e-5)


@pytest.mark.parametrize(
    ("heading", "low", "scale"),
    [
        ("oven", 25, "C"),
        ("oven [F]", 104, "F"),
        ("T (F)", 104, "F"),
        ("Temp (K)", 25, "K"),
        ("temp_c", 300, "C"),
        ("°F", 300, "F"),
        ("T [K]", 77, "K"),
        ("T_degC", 300, "C"),
    ],
)
def test_the_scale_of_a_temperature_is_read_from_its_heading(heading, low, scale):
    assert scale_of(heading, np.array([low, 400]), None) == scale


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.oven + 273, "could be in °C or in kelvin"),
        (lambda d: d.oven - 400, "absolute zero"),
        (lambda d: 40 * d.volts, "cannot be told apart"),
        (20, "cannot be learnt"),
    ],
)
def test_temperatures_that_cannot_be_used_are_refused(change, message):
    with pytest.raises(hac.InputError, match=message):
        fit(ovens().assign(oven=change), load="volts", temperature="oven")
