import numpy as np
import pytest
from filterpy.kalman import KalmanFilter

import hac
from tests.estimators.filtering import Cart, assert_same, feed, final, started
from tests.support import Brake

KINDS = [
    {"kind": "ekf"},
    {"kind": "ukf"},
    {"kind": "ukf", "points": "symmetric", "kappa": -2.5},
    {"kind": "ukf", "alpha": 0.1, "kappa": 0},
    {"kind": "daum"},
]


@pytest.mark.parametrize("settings", [{"kind": "kf"}, *KINDS], ids=str)
def test_every_gaussian_filter_is_filterpys_kalman_filter_on_a_linear_model(settings):
    h, estimate = 0.1, started(Cart, method="euler", process_variance={"bias": 0.01}, **settings)
    peer = KalmanFilter(3, 2)
    peer.x, peer.P = np.array([1, 0, 0.3]), np.diag([0.25, 0.25, 0.04])
    peer.F = np.eye(3) + h * np.array([[0, 1, 0], [-2, -0.5, 1], [0, 0, 0]])
    peer.Q, peer.H, peer.R = (
        h * np.diag([0, 0.49, 0.01]),
        np.eye(2, 3),
        np.array([[0.04, 0.08], [0.08, 0.17]]),
    )
    for k, (force, *y) in enumerate(np.random.default_rng(0).normal(size=(300, 3)), 1):
        peer.predict()
        peer.x[1] += h * (force + 0.1)
        peer.update(np.array(y))
        feed(estimate, y, k * h, h, [force])
        assert_same(estimate, peer.x, peer.P, 1e-9)


@pytest.mark.parametrize("settings", KINDS, ids=str)
def test_they_agree_through_sparse_and_missing_readings_and_announced_changes(settings):
    events = [
        {"at": 5, "set": {"sensors.a": "off"}},
        {"at": 7.25, "set": {"estimator.stiffness": 3.0, "plant.stiffness": 3.0, "estimator.bias": 0.5}},
    ]
    ours, exact = (
        final(
            hac.Scenario(
                duration=10, dt=0.05, plant={"model": Cart}, estimator=s | {"every": 1}, events=events
            )
        )
        for s in (settings, {"kind": "kf"})
    )
    assert_same(ours, *exact.moments(), 1e-9)


def walk(change, sensor=lambda self: self.x):
    class Walk(hac.Model):
        x, u, w, v = hac.State(hac.Normal(0, 1)), hac.Input(1.0), hac.Noise(std=1), hac.Noise(std=1)

        def step(self):
            return {"x": change(self)}

        def sensors(self):
            return {"y": sensor(self) + self.v}

    return Walk


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (Brake, {}, "the rate of pad is not linear in speed"),
        (Cart, {"learn": ["stiffness"]}, "the rate of v is not linear in x, stiffness"),
        (walk(lambda m: m.x * (1 + m.w)), {}, "the next value of x is not linear in x, w"),
        (walk(lambda m: m.x + np.sign(m.x)), {}, "the next value of x is not linear in x"),
        (walk(lambda m: m.x, lambda m: np.floor(m.x)), {}, "the sensor y is not linear in x"),
    ],
)
def test_a_nonlinear_model_is_refused_with_the_reason(model, settings, reason):
    with pytest.raises(hac.InputError, match=reason):
        started(model, kind="kf", **settings)


def test_the_matrices_may_depend_on_inputs_and_time_in_any_way():
    estimate = started(
        walk(lambda m: np.where(m.u > 0, m.u**2 * m.x, np.cos(m.time) * m.x) + m.w), 1, kind="kf"
    )
    feed(estimate, [np.nan], 1, 1, [2.0])
    feed(estimate, [np.nan], 2, 1, [-1.0])
    assert estimate.moments()[1].item() == pytest.approx(17 * np.cos(1) ** 2 + 1)
