"""Whatever `auto` chooses must give the simulator's life, on plants made to fool long steps."""

import numpy as np
import pytest

import hac
from tests.support import brake, wiener


def plant(method, change, failure, **more):
    members = {"x": hac.State(0.0), "y": hac.State(0.0), "w": hac.Noise(std=0.15), **more}
    return type(
        "Tricky", (hac.Model,), members | {method: change, "failures": lambda s: {"worn": failure(s)}}
    )


TRICKY = {
    "duty cycle": plant(
        "rates", lambda s: {"x": np.where(abs(s.time % 24 - 10) < 1, 0.01, 0.0005)}, lambda s: s.x >= 1
    ),
    "cyclic peak": plant("rates", lambda s: {"x": 0.001}, lambda s: s.x + 0.5 * np.sin(s.time) >= 1),
    "fluctuation": plant("rates", lambda s: {"x": 0.001, "y": s.w - s.y}, lambda s: s.x + s.y >= 1),
    "vibration": plant("rates", lambda s: {"x": 0.1 * s.y**2, "y": s.w - s.y}, lambda s: s.x >= 1),
    "counter": plant("step", lambda s: {"x": s.x + 1}, lambda s: s.x == 5000),
    "quick growth": plant("step", lambda s: {"x": 1.2 * s.x + 1}, lambda s: s.x >= 1000),
}


@pytest.mark.parametrize("name", TRICKY)
def test_the_first_prediction_is_the_simulated_life(name):
    predictor = hac.Predictor(samples=64, every=1e4)
    scenario = hac.Scenario(
        duration=2000, dt=0.1, plant={"model": TRICKY[name]}, estimator=hac.EKF(), predictor=predictor
    )
    results = [
        hac.run(scenario, seed=seed) for seed in range(9 if name in ("fluctuation", "vibration") else 1)
    ]
    life, (low, high) = (
        np.median([r.end_of_life for r in results]),
        results[0].predictions[0].quantile([0.1, 0.9]),
    )
    assert low * (1 - 1e-9) <= life <= high * (1 + 1e-9)


def test_the_filter_switches_in_time_as_the_plant_does():
    data = hac.run(
        hac.Scenario(duration=700, dt=0.1, plant={"model": TRICKY["duty cycle"]}, estimator=hac.EKF())
    ).trajectory
    np.testing.assert_allclose(data["x_hat"], data["x"], atol=1e-9)


def test_pulses_between_samples():
    pulses = {"kind": "periodic", "period": 5, "times": [0, 2.2, 2.7], "values": [0.5, 20, 0.5]}
    result = hac.run(wiener(dt=1, controller__reference=pulses, plant__process_noise=0))
    assert result.predictions[0].quantile(0.5) == pytest.approx(result.end_of_life, abs=1)


def test_an_estimator_with_longer_steps_than_the_controller():
    long_steps = {"estimator__dt": 70, "estimator__every": 70, "estimator__method": "implicit"}
    result = hac.run(brake(**long_steps))
    assert result.predictions[0].quantile(0.5) == pytest.approx(result.end_of_life, rel=2e-3)
    every_sample = hac.run(brake(**long_steps, predictor__method="full"))
    assert every_sample.predictions[0].quantile(0.5) == pytest.approx(result.end_of_life, rel=2e-3)


def test_a_plant_that_still_works_has_not_passed_its_uncertain_threshold():
    event = {"at": 0, "set": {"plant.limit": 1.5}}
    scenario = wiener(
        plant__parameters__limit={"uniform": [0.5, 1.5]}, plant__process_noise=0, events=[event]
    )
    prediction = hac.run(scenario).predictions[1]
    assert prediction.time == 100
    assert 100 < prediction.quantile(0.05) < 110
