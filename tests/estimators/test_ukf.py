import numpy as np
import pytest
from filterpy.kalman import JulierSigmaPoints, MerweScaledSigmaPoints, unscented_transform
from hypothesis import given
from hypothesis import strategies as st

import hac
from tests.estimators.filtering import Cart, assert_same, feed, final, started
from tests.support import changed


def swing(angle, rate, length):
    return angle + 0.1 * rate, rate - 0.1 * np.sin(angle) / length, length


def look(angle, rate, length):
    return length * np.sin(angle), rate**2 + np.cos(angle)


class Pendulum(hac.Model):
    angle, rate = hac.State(hac.Normal(1, 0.4)), hac.State(hac.Normal(0, 0.3))
    length = hac.State(hac.Normal(1, 0.1))
    w, v1, v2 = hac.Noise(std=0.05), hac.Noise(std=0.2), hac.Noise(std=0.3)

    def step(self):
        angle, rate, _ = swing(self.angle, self.rate, self.length)
        return {"angle": angle, "rate": rate + self.w}

    def sensors(self):
        a, b = look(self.angle, self.rate, self.length)
        return {"a": a + self.v1, "b": b + self.v2}


@pytest.mark.parametrize(
    ("settings", "points"),
    [
        ({}, MerweScaledSigmaPoints(3, 1.0, 2.0, 0.0)),
        ({"alpha": 0.3, "beta": 1.0, "kappa": 1.0}, MerweScaledSigmaPoints(3, 0.3, 1.0, 1.0)),
        ({"points": "symmetric", "kappa": 2.0}, JulierSigmaPoints(3, 2.0)),
        ({"points": "symmetric", "kappa": -1.0}, JulierSigmaPoints(3, -1.0)),
    ],
)
def test_agrees_with_filterpys_transform_on_a_nonlinear_model(settings, points):
    estimate = started(Pendulum, 1, kind="ukf", **settings)
    (x, P), truth, rng = estimate.moments(), (1.2, 0.1, 0.9), np.random.default_rng(1)
    for k in range(1, 100):
        truth = swing(*truth)
        y = look(*truth) + rng.normal(0, [0.2, 0.3])
        images = np.transpose(swing(*points.sigma_points(x, P).T))
        x, P = unscented_transform(images, points.Wm, points.Wc, np.diag([0, 0.0025, 0]))
        X = points.sigma_points(x, P)
        Y = np.transpose(look(*X.T))
        expected, S = unscented_transform(Y, points.Wm, points.Wc, np.diag([0.04, 0.09]))
        K = (points.Wc * (X - x).T) @ (Y - expected) @ np.linalg.inv(S)
        x, P = x + K @ (y - expected), P - K @ S @ K.T
        feed(estimate, y, k, 1)
        assert_same(estimate, x, P, 1e-9)


class Scaled(hac.Model):
    """Linear, with a state that has no variance and one that is a copy of another."""

    a, b, known, twin = hac.State(), hac.State(), hac.State(3.0), hac.State()
    big, small = hac.Parameter(1.0), hac.Parameter(1.0)
    w, v = hac.Noise(std=0.1), hac.Noise(std=1.0)

    def step(self):
        a = 0.9 * self.a + self.big * (self.b / self.small + self.known + self.w)
        return {"a": a, "twin": 2 * a}

    def sensors(self):
        return {"y": self.a / self.big + self.v}


@given(st.integers(-30, 30), st.integers(-30, 30), st.sampled_from([0.0, 1e-3, 1.0]))
def test_takes_states_of_any_scale_and_states_with_no_variance(big, small, noise):
    big, small = 10.0**big, 10.0**small
    plant = {
        "parameters": {"big": big, "small": small},
        "initial": {"a": hac.Normal(0, big), "b": hac.Normal(small, small)},
        "noise": {"v": noise},
    }
    ours, exact = (started(Scaled, 1, plant, kind=kind) for kind in ("ukf", "kf"))
    for k, y in enumerate(np.random.default_rng(0).normal(30, 1, 20), 1):
        for estimate in (ours, exact):
            feed(estimate, [y], k, 1)
    units = np.array([big, small, 1, big])
    np.testing.assert_allclose(ours.moments()[0] / units, exact.moments()[0] / units, rtol=1e-8)
    np.testing.assert_allclose(
        (ours.moments()[1] - exact.moments()[1]) / np.outer(units, units), 0, atol=1e-9
    )
    assert ours.moments()[0][2] == 3.0


class Bowl(hac.Model):
    """The sum of five squares, for which κ = 3 - n gives a variance of 15 - 25."""

    a, b, c, d, e = (hac.State(hac.Normal(0, 1)) for _ in range(5))
    total, v = hac.State(), hac.Noise(std=1)

    def step(self):
        return {"total": self.a**2 + self.b**2 + self.c**2 + self.d**2 + self.e**2}

    def sensors(self):
        return {"y": self.step()["total"] + self.a + self.v}


def test_a_negative_weight_never_leaves_a_negative_variance(monkeypatch):
    monkeypatch.setattr(
        "hac.estimators.kalman.misread_doubts", lambda system: []
    )  # one Gaussian, and no bank
    estimate = started(Bowl, 1, kind="ukf", points="symmetric")
    feed(estimate, [np.nan], 1, 1)
    assert_same(estimate, [0, 0, 0, 0, 0, 5], np.diag([1, 1, 1, 1, 1, 15]), 1e-12)
    estimate = started(Bowl, 1, kind="ukf", points="symmetric")
    assert feed(estimate, [6], 0, 0) == pytest.approx(17**-0.5)
    assert_same(estimate, [1 / 17, 0, 0, 0, 0, 0], np.diag([16 / 17, 1, 1, 1, 1, 0]), 1e-12)


class Growth(hac.Model):
    x, w, v = hac.State(1.0, low=0), hac.Noise(std=0.5), hac.Noise(std=0.1)

    def step(self):
        return {"x": self.x + np.sqrt(self.x) * np.exp(self.w)}

    def sensors(self):
        return {"y": np.sqrt(self.x) + self.v}


def test_a_noise_need_not_be_additive():
    estimate, law = started(Growth, 1, kind="ukf", points="symmetric"), hac.LogNormal(0, 0.5)
    feed(estimate, [np.nan], 1, 1)
    mean, variance = estimate.moments()
    assert (mean.item() - 1, variance.item() ** 0.5) == pytest.approx((law.mean, law.std), rel=0.04)


@pytest.mark.parametrize("alpha", [1.0, 1e-3])
def test_limits_hold_for_the_points_and_do_not_throw_the_mean(alpha):
    estimate = started(Growth, 1, kind="ukf", alpha=alpha, initial={"x": hac.Normal(0, 1)})
    feed(estimate, [np.nan], 1, 1)
    x, w = np.maximum(np.random.default_rng(0).normal(size=100_000), 0), hac.LogNormal(0, 0.5).mean
    assert estimate.moments()[0].item() == pytest.approx(np.mean(x + np.sqrt(x) * w), abs=0.4)


def test_more_points_than_one_block_holds():
    def rates(self):
        return {f"x{i}": getattr(self, f"x{(i + 1) % 12}") + sum(self.noise(i)) for i in range(12)}

    members = {f"x{i}": hac.State(hac.Normal(i, 1)) for i in range(12)}
    members |= {f"w{i}": hac.Noise(std=0.1 * i) for i in range(24)} | {
        "v": hac.Noise(std=1),
        "method": "euler",
    }
    members |= {"rates": rates, "sensors": lambda self: {"y": self.x0 + self.v}}
    members["noise"] = lambda self, i: (getattr(self, f"w{i}"), getattr(self, f"w{i + 12}"))
    ring = type("Ring", (hac.Model,), members)
    ours, exact = (
        final(hac.Scenario(duration=2, dt=0.1, plant={"model": ring}, estimator={"kind": kind}))
        for kind in ("ukf", "kf")
    )
    assert_same(ours, *exact.moments(), 1e-9)


def test_a_wild_reading_is_ignored():
    gated, blind = (started(Cart, kind="ukf") for _ in range(2))
    assert feed(gated, [500, 0.2], 0.1, 0.1, [0], gate=10.0)[0] > 10
    feed(blind, [np.nan, 0.2], 0.1, 0.1, [0])
    assert_same(gated, *blind.moments(), 1e-12)


def test_with_its_defaults_it_follows_the_friction_drive_through_a_restart():
    scenario = changed("friction-drive-estimation", duration="5 h", dt=0.05)
    result = hac.run(hac.Scenario(**dict(scenario) | {"estimator": {"kind": "ukf"}}))
    assert 4 * 3600 < result.restarts[0] < 4.3 * 3600
    assert result.trajectory["m_hat"][-1] == pytest.approx(2e-6, rel=0.1)
    assert result.trajectory["alpha_hat"][-1] == pytest.approx(result.trajectory["alpha"][-1], rel=0.02)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"kappa": -3}, "kappa must be above -3"),
        ({"points": "symmetric", "alpha": 0.5}, "belong to"),
        ({"alpha": 1e-9}, "keep that between"),
        ({"alpha": 1e200}, "keep that between"),
        ({"points": "simplex"}, "symmetric"),
    ],
)
def test_bad_sigma_points_are_refused(settings, reason):
    with pytest.raises(hac.InputError, match=reason):
        started(Cart, kind="ukf", **settings)
