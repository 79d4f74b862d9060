import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter
from scipy.linalg import expm

import hac
from hac.simulation.life import Life
from tests.support import Wiener, brake, changed, wiener


def logged(scenario):
    """The filter at the end of a life, and all the signals that it was given."""
    rows = []
    life = Life(scenario, detail=False, log=lambda chunk: rows.extend(chunk.copy()))
    life.advance()
    return life.advisor.observer.filter, np.array(rows)


def test_agrees_with_filterpy_on_the_friction_drive():
    """FilterPy gets the Jacobian as the paper derives it by hand, in equation 31."""
    estimate, rows = logged(changed("friction-drive-estimation", duration=30, supervisor__kind="none"))
    r1, r2, B1, B2, J1, J2, dt = 0.0315, 0.35, 6.36e-3, 0.625, 9.9225e-4, 12.25, 0.01
    peer = ExtendedKalmanFilter(5, 2)
    peer.x, peer.P = np.array([0, 0, 11, 1.1e-6, 0]), np.diag([5.29, 0.04, 0.25, 1e-14, 2.5e9])
    peer.Q, peer.R, H = np.diag([0.1, 0.001, 0, 0, 0]), np.diag([33.33, 0.33]), np.eye(2, 5)
    for time, torque, y1, y2, _ in rows:
        if time:
            w1, w2, a, m, _ = x = peer.x
            s = r1 * w1 - r2 * w2
            peer.F = np.eye(5) + dt * np.array(
                [
                    [-(a * r1**2 + B1) / J1, a * r1 * r2 / J1, -r1 * s / J1, 0, 0],
                    [a * r1 * r2 / J2, -(a * r2**2 + B2) / J2, r2 * s / J2, 0, 0],
                    [-2 * a * m * r1 * s, 2 * a * m * r2 * s, -m * s**2, -a * s**2, 0],
                    [0, 0, 0, 0, 0],
                    [2 * a * r1 * s, -2 * a * r2 * s, s**2, 0, 0],
                ]
            )
            peer.predict()
            rates = (
                (torque - a * s * r1 - B1 * w1) / J1,
                (a * s * r2 - B2 * w2) / J2,
                -m * a * s**2,
                0,
                a * s**2,
            )
            peer.x = x + dt * np.array(rates)
        peer.update(np.array([y1, y2]), lambda x: H, lambda x: H @ x)
    mean, covariance = estimate.moments()
    scale = np.outer(*[np.sqrt(np.diag(peer.P))] * 2)
    np.testing.assert_allclose(mean, peer.x, rtol=1e-9)
    np.testing.assert_allclose(covariance / scale, peer.P / scale, atol=1e-9)


class Spring(hac.Model):
    """Linear and fast, with two sensors that share one noise."""

    x, v = hac.State(hac.Normal(1, 0.5)), hac.State(hac.Normal(0, 0.5))
    push, shared, own = hac.Noise(std=0.7), hac.Noise(std=0.2), hac.Noise(hac.Uniform(0, 0.6))

    def rates(self):
        return {"x": self.v, "v": -9 * self.x - 0.5 * self.v + self.push}

    def sensors(self):
        return {"a": self.x + self.shared, "b": self.v + 2 * self.shared + self.own}


def test_sparse_correlated_and_missing_readings_give_the_exact_kalman_filter():
    events = [{"at": 5, "set": {"sensors.a": "off"}}]
    scenario = hac.Scenario(
        duration=10, dt=0.002, plant={"model": Spring}, estimator=hac.EKF(every=1), events=events
    )
    estimate, rows = logged(scenario)
    A, W = np.array([[0, 1], [-9, -0.5]]), np.diag([0, 0.49])
    van_loan = expm(np.block([[-A, W], [np.zeros((2, 2)), A.T]]))
    F = van_loan[2:, 2:].T
    x, P, R = np.array([1.0, 0.0]), np.eye(2) * 0.25, np.array([[0.04, 0.08], [0.08, 0.16 + 0.03]])
    for time, *y in rows[np.isfinite(rows[:, 2])]:
        if time:
            x, P = F @ x, F @ P @ F.T + F @ van_loan[:2, 2:]
        H = np.eye(2)[np.isfinite(y)]
        K = P @ H.T @ np.linalg.inv(H @ (P + R) @ H.T)
        x, P = x + K @ H @ (np.nan_to_num(y) - [0, 0.3] - x), P - K @ H @ P
    assert np.isnan(rows[-1, 1])
    np.testing.assert_allclose(estimate.moments()[0], x, rtol=1e-4)
    np.testing.assert_allclose(estimate.moments()[1], P, rtol=1e-4)


def test_learns_a_parameter_without_being_told_its_true_value():
    result = hac.run(brake(duration=600, plant__parameters__drag=0.4, estimator__learn=["drag"]))
    drag = result.trajectory["drag_hat"]
    assert drag[0] == 0.3
    assert drag[-1] == pytest.approx(0.4, rel=2e-3)


def test_starts_from_the_stated_distribution_and_not_the_draw():
    result = hac.run(brake(duration=1, plant__initial__pad={"uniform": [8, 10]}))
    assert result.trajectory["pad_hat"][0] == 9 != result.trajectory["pad"][0]


def test_bounds_follow_the_papers_initial_ones():
    first = {
        name: column[0] for name, column in hac.run(changed("friction-drive", duration=1)).trajectory.items()
    }
    assert (first["alpha_low"], first["alpha_high"], first["D_high"]) == pytest.approx((6, 16, 5e5))


def test_ten_million_steps_leave_the_covariance_positive():
    life = Life(changed("friction-drive-estimation", dt=0.002, duration=20_000), detail=False)
    life.advance()
    covariance = life.advisor.observer.filter.moments()[1]
    std = np.sqrt(np.diag(covariance))
    assert life.rig.sample == 10_000_000
    assert np.linalg.eigvalsh(covariance / np.outer(std, std)).min() > 0


def test_the_estimate_keeps_up_between_sparse_readings():
    data = hac.run(wiener(estimator__every=50)).trajectory
    inside = (data["wear_low"] <= data["wear"]) & (data["wear"] <= data["wear_high"])
    assert inside[data["time"] > 1].all()  # the first bounds have no width
    assert np.ptp(data["wear_hat"][data["time"] < 49]) > 0.45


def test_a_model_with_modes_is_refused():
    with pytest.raises(hac.InputError, match="jumps between modes"):
        hac.run(changed("crack-onset", estimator__kind="ekf"))


def test_an_own_model_knows_the_stated_noise():
    result = hac.run(wiener(plant__noise__error=0.5, estimator__model=Wiener))
    assert result.innovations["wear"].size == pytest.approx(1, abs=0.15)
