import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

import hac
from tests.estimators.filtering import assert_same, feed, started


class Benes(hac.Model):
    x, w, v = hac.State(0.3), hac.Noise(std=1.0), hac.Noise(std=2.0)

    def rates(self):
        return {"x": np.tanh(self.x) + self.w}

    def sensors(self):
        return {"y": self.x + self.v}

    def psi(self):
        return np.cosh(self.x) ** 2


def benes_moments(m, V):
    """cosh(x) N(m, V) is a mixture of N(m + V, V) and N(m - V, V), with odds exp(2 m)."""
    return [m + V * np.tanh(m)], [[V + V**2 * (1 - np.tanh(m) ** 2)]]


def test_matches_the_exact_benes_posterior():
    estimate, m, V, rng = started(Benes, kind="daum"), 0.3, 0.0, np.random.default_rng(0)
    for k, y in enumerate(rng.normal(0, 2, 40), 1):
        V += 1.5
        (expected,), ((variance,),) = benes_moments(m, V)
        assert feed(estimate, [y], 1.5 * k, 1.5) == pytest.approx((y - expected) / np.sqrt(variance + 4))
        m, V = m + V / (V + 4) * (y - m), 4 * V / (V + 4)
        assert_same(estimate, *benes_moments(m, V), 1e-9)

    def mixture(x):
        share = 1 / (1 + np.exp(-2 * m))
        return share * stats.norm.cdf(x, m + V, V**0.5) + (1 - share) * stats.norm.cdf(x, m - V, V**0.5)

    assert stats.kstest(estimate.sample(20_000, rng)[0], mixture).statistic < 0.002
    assert not estimate.warnings()


class Spring(Benes):
    """An Ornstein-Uhlenbeck process with its stationary density as ψ, for which A and b are not 0."""

    x = hac.State(hac.Normal(0.5, 0.6))

    def rates(self):
        return {"x": -self.x + 1 + self.w}

    def psi(self):
        return np.exp(2 * self.x - self.x**2)


def test_with_a_quadratic_term_it_follows_the_fokker_planck_equation():
    for s in (0.5, 0.2):
        estimate = started(Spring, 0.002, kind="daum", s=s)
        assert_same(estimate, [0.5], [[0.36]], 1e-9)
        feed(estimate, [np.nan], 1, 1)
        assert_same(estimate, [1 - 0.5 / np.e], [[0.5 - 0.14 / np.e**2]], 1e-5)


class Pair(Benes):
    """A Beneš state with parameters, beside a linear one that the same sensor sees."""

    z = hac.State(hac.Normal(1, 1))
    gain = hac.Parameter(0.5)
    w = hac.Noise(std=2**0.5)

    def rates(self):
        return {"x": 2 * self.gain * np.tanh(self.gain * self.x) + self.w, "z": -0.3 * self.z}

    def sensors(self):
        return {"y": self.x + self.z + self.v}

    def psi(self):
        return np.cosh(self.gain * self.x) ** 2


def test_matches_bayes_rule_on_a_grid_with_two_states_and_a_changed_parameter():
    estimate, (x, step) = started(Pair, kind="daum"), np.linspace(-14, 14, 401, retstep=True)
    estimate.set_parameter("gain", 0.8)
    slope, curve = (
        (np.eye(401, k=1) - np.eye(401, k=-1)) / 2,
        np.eye(401, k=1) + np.eye(401, k=-1) - 2 * np.eye(401),
    )
    forward = expm(curve / step**2 - slope / step * 1.6 * np.tanh(0.8 * x))
    z = np.linspace(-5, 7, 121)
    density = np.outer(np.interp(x, [0.3 - step, 0.3, 0.3 + step], [0, 1, 0]), stats.norm.pdf(z, 1))
    for k, y in enumerate([1.0, -0.5, 2.0], 1):
        z = z * np.exp(-0.3)
        density = forward @ density * stats.norm.pdf(y, x[:, None] + z, 2)
        feed(estimate, [y], k, 1)
    points = np.array(np.meshgrid(x, z, indexing="ij")).reshape(2, -1)
    weights = np.maximum(density.ravel(), 0)
    assert_same(estimate, np.average(points, 1, weights), np.cov(points, aweights=weights, ddof=0), 3e-3)
    drawn = estimate.sample(50_000, np.random.default_rng(0))
    assert_same(estimate, drawn.mean(axis=1), np.cov(drawn), 0.02)


def test_the_prior_and_a_restart_have_the_stated_moments():
    estimate = started(Benes, kind="daum", initial={"x": hac.Normal(1, 3)})
    assert_same(estimate, [1], [[9]], 1e-9)
    assert np.ravel(benes_moments(estimate.data.m[0], estimate.data.V[0, 0])[1]) == pytest.approx(9)
    estimate.widen(np.array([7.0]))
    feed(estimate, [np.nan], 0, 0)
    assert_same(estimate, [1], [[16]], 1e-9)


def test_runs_on_where_psi_itself_would_overflow():
    result = hac.run(hac.Scenario(duration=1500, dt=0.1, plant={"model": Benes}, estimator={"kind": "daum"}))
    assert abs(result.trajectory["x"][-1]) > 1000
    assert result.innovations["y"].size == pytest.approx(1, abs=0.05)


def test_says_when_the_posterior_is_too_wide_to_integrate():
    estimate = started(Benes, kind="daum")
    feed(estimate, [np.nan], 200, 200)
    assert "too wide" in estimate.warnings()[0]


def variant(**members):
    return type("Variant", (Benes,), members)


@pytest.mark.parametrize(
    ("model", "settings", "reason"),
    [
        (variant(psi=lambda m: np.cosh(m.x) ** 3), {}, "Fokker-Planck equation fails"),
        (Benes, {"s": 0.25}, "the quadratic condition fails.*the linear condition fails"),
        (Benes, {"noise": {"w": 2.0}}, "Fokker-Planck equation fails"),
        (Benes, {"process_variance": {"x": 0.1}}, "Fokker-Planck equation fails"),
        (
            variant(rates=lambda m: {"x": -(m.x**3) + m.w}, psi=lambda m: np.exp(-(m.x**4) / 2)),
            {},
            "class: the quadratic condition fails[^;]*$",
        ),
        (variant(psi=lambda m: 1), {}, "with ψ = 1 the linear condition fails for x"),
        (variant(rates=lambda m: {"x": np.sign(m.x) + m.w}), {}, "not smooth"),
        (variant(rates=lambda m: {"x": m.x * m.w}), {}, "the noise w is not additive"),
        (variant(sensors=lambda m: {"y": m.x**2 + m.v}), {}, "the sensor y is not linear"),
        (variant(v=hac.Noise(hac.Uniform(-1, 1))), {}, "the noise v is not Gaussian"),
        (variant(x=hac.State(0.3, low=0)), {}, "the state x has limits"),
        (variant(psi=lambda m: m.w), {}, "but not 'w'"),
        ("pump", {}, "the sensor Q is not linear.*linear condition fails for omega"),
    ],
)
def test_a_model_outside_the_class_is_told_which_condition_fails(model, settings, reason):
    with pytest.raises(hac.InputError, match=reason):
        started(model, kind="daum", **settings)
