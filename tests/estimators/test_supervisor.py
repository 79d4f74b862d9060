import numpy as np
import pytest

import hac
from tests.support import HOUR, brake, changed, wiener


def test_restarts_soon_after_the_published_jump_and_keeps_alpha_in_bounds():
    result = hac.run(changed("friction-drive-estimation", predictor__every="12 h"))
    (restart,) = result.restarts
    data = result.trajectory
    inside = (data["alpha_low"] <= data["alpha"]) & (data["alpha"] <= data["alpha_high"])
    assert result.detected_at == restart
    assert 4 * HOUR < restart < 4 * HOUR + 480
    assert inside[(data["time"] < 4 * HOUR) | (data["time"] > restart)].all()
    assert data["m_hat"][-1] == pytest.approx(2e-6, rel=0.01)


def test_serves_another_plant():
    settings = {"supervisor__kind": "restart", "estimator__learn": ["drag"], "duration": "2 h"}
    assert not hac.run(brake(**settings)).restarts
    result = hac.run(brake(**settings, events=[{"at": "1 h", "set": {"plant.drag": 0.31}}]))
    assert HOUR < result.restarts[0] < HOUR + 60
    assert result.trajectory["drag_hat"][-1] == pytest.approx(0.31, rel=2e-3)


def test_innovation_checks_tell_a_right_filter_from_a_wrong_one():
    def check(**changes):
        return hac.run(wiener(plant__parameters__limit=100, duration=2000, **changes)).innovations["wear"]

    right = check()
    assert right.size_ok and right.unbiased and right.white
    assert not check(estimator__noise__error=0.015).size_ok
    assert not check(estimator__parameters__rate=0.013).unbiased
    assert not check(estimator__noise__shock=0.005).white


def test_tuning_finds_the_variance_that_the_model_left_out():
    scenario = wiener(
        plant__parameters__limit=1e3, estimator__noise__shock=0, estimator__process_variance={"wear": 1}
    )
    assert hac.tune_process_variance(scenario, duration=5000)["wear"] == pytest.approx(0.01**2, rel=0.2)


def test_a_wild_reading_is_ignored_with_a_warning():
    spike = [{"at": 20, "set": {"plant.wear": 0.9}}, {"at": 20.1, "set": {"plant.wear": 0.2}}]
    result = hac.run(wiener(duration=21, events=spike))
    assert "Ignored 1 wild" in result.warnings[0]
    assert np.max(result.trajectory["wear_hat"]) < 0.4


def test_a_lasting_jump_is_followed_with_a_warning():
    result = hac.run(wiener(duration=30, events=[{"at": 20, "set": {"plant.wear": 0.7}}]))
    assert "predicted life may be too" in result.warnings[0]
    assert result.trajectory["wear_hat"][-1] == pytest.approx(result.trajectory["wear"][-1], abs=0.04)


def test_a_frozen_sensor_gives_a_warning_and_wider_bounds():
    result = hac.run(wiener(duration=60, events=[{"at": 20, "set": {"sensors.wear": "frozen"}}]))
    data = result.trajectory
    assert "froze" in result.warnings[0]
    assert data["wear_low"][-1] < data["wear"][-1] < data["wear_high"][-1]


def test_an_exact_sensor_that_contradicts_an_exact_model_gives_a_warning():
    exact = {"duration": 30, "plant__noise": {"shock": 0, "error": 0}}
    assert not hac.run(wiener(**exact)).warnings
    assert "wear" in hac.run(wiener(**exact, events=[{"at": 10, "set": {"plant.rate": 0.02}}])).warnings[0]
