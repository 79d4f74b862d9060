import copy

import numpy as np
import pytest
from scipy import stats

import hac
from hac.estimators.ekf import ExtendedFilter
from hac.estimators.ukf import UnscentedFilter
from hac.simulation.life import Life
from tests.estimators.filtering import assert_same, feed, started

LAWS = [
    (hac.Normal(0.5, 0.7), stats.norm(0.5, 0.7)),
    (hac.Uniform(-1, 3), stats.uniform(-1, 4)),
    (hac.LogNormal(0, 0.5), stats.lognorm(0.5)),
    (hac.Gamma(0.4, 2), stats.gamma(0.4, scale=2)),
    (hac.Weibull(1.5, 1), stats.weibull_min(1.5)),
]
CURVES = {
    "shock": lambda w: np.where(w > 2.5, 3.0, 0.0),
    "excess": lambda w: np.maximum(w - 1, 0) ** 2,
    "band": lambda w: np.where(abs(w - 1.3) < 0.01, 1.0, 0.0),
    "cube": lambda w: w**3,
    "smooth": lambda w: np.exp(-w),
}


def one_step(change, **members):
    """The filter of x ← x + change(self), after one step from 0."""
    members |= {"x": hac.State(0.0), "step": lambda self: {"x": self.x + change(self)}}
    estimate = started(type("Plant", (hac.Model,), members), 1, kind="ekf")
    feed(estimate, [], 1, 1)
    return [moment.ravel()[-1] for moment in estimate.moments()]


@pytest.mark.parametrize(("law", "peer"), LAWS)
@pytest.mark.parametrize("curve", CURVES.values(), ids=CURVES)
def test_any_curve_of_any_noise_has_its_true_mean_and_variance(curve, law, peer):
    low, high = peer.ppf(1e-13), peer.isf(1e-13)
    edges = np.union1d(np.linspace(low, high, 40_001), np.clip([1.29, 1.31, 2.5], low, high))
    mass, values = -np.diff(peer.sf(edges)), curve((edges[1:] + edges[:-1]) / 2)
    exact = mass @ values, mass @ values**2 - (mass @ values) ** 2
    assert one_step(lambda self: curve(self.w), w=hac.Noise(law)) == pytest.approx(exact, rel=0.01)


def test_rare_shocks_of_random_size_and_of_two_kinds_add_up():
    chances = {name: hac.Noise(hac.Uniform(0, 1)) for name in "ab"}
    moments = one_step(
        lambda self: np.where(self.a < 1e-6, np.exp(self.size), 0) + 2 * (self.b > 1 - 1e-5),
        size=hac.Noise(std=1),
        **chances,
    )
    assert moments == pytest.approx([1e-6 * np.exp(0.5) + 2e-5, 1e-6 * np.exp(2) + 4e-5], rel=1e-3)


def test_a_load_against_a_strength_switches_on_two_noises():
    p = stats.norm.sf(3 / np.hypot(1, 0.8))
    moments = one_step(lambda self: self.a > 3 + self.b, a=hac.Noise(std=1), b=hac.Noise(std=0.8))
    assert moments == pytest.approx([p, p * (1 - p)], rel=1e-3)


class Hits(hac.Model):
    """The chance of a hit is to be learnt, though no slope leads from it to the count."""

    count, p = hac.State(0.0), hac.State(hac.Normal(0.3, 0.05))
    chance, gain = hac.Noise(hac.Uniform(0, 1)), hac.Noise(std=0.4)

    def step(self):
        return {"count": self.count + (self.chance < self.p)}

    def sensors(self):
        return {"y": self.count * np.exp(self.gain)}


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_reading_gives_the_best_linear_estimate(kind):
    estimate = started(Hits, 1, kind=kind)
    feed(estimate, [np.nan], 50, 50)
    x, P = np.array([15, 0.3]), np.array([[50 * 0.2075 + 2500 * 0.0025, 0.125], [0.125, 0.0025]])
    assert_same(estimate, x, P, 1e-3)
    factor = hac.LogNormal(0, 0.4)
    S, cross = factor.mean**2 * P[0, 0] + factor.std**2 * (15**2 + P[0, 0]), factor.mean * P[0]
    feed(estimate, [25], 50, 0)
    assert_same(estimate, x + cross / S * (25 - 15 * factor.mean), P - np.outer(cross, cross) / S, 1e-3)


class Swaying(hac.Model):
    wear, x, v = hac.State(0.0), hac.State(0.0), hac.State(0.0)
    gust, error = hac.Noise(std=1), hac.Noise(std=3)

    def step(self):
        return {
            "wear": self.wear + self.x**2,
            "x": self.x + 0.4 * self.v,
            "v": 0.7 * self.v - 0.4 * self.x + self.gust,
        }

    def sensors(self):
        return {"y": self.x + self.error}


SWAY = np.array([[1, 0.4], [-0.4, 0.7]])


def test_the_squares_of_a_swaying_state_add_up_with_their_correlation():
    """For Gaussian xₖ with the covariance C, Σ xₖ² has the mean tr C and the variance 2 tr C²."""
    estimate, steps = started(Swaying, 1, kind="ekf"), 60
    feed(estimate, [np.nan], steps, steps)
    response = [np.linalg.matrix_power(SWAY, k)[0, 1] for k in range(steps)]
    G = np.array([[response[k - j - 1] if j < k else 0 for j in range(steps)] for k in range(steps)])
    (mean, covariance), C = estimate.moments(), G @ G.T
    assert (mean[0], covariance[0, 0]) == pytest.approx((np.trace(C), 2 * np.sum(C * C)))


def test_with_the_sway_read_the_wear_is_as_far_off_as_the_filter_claims():
    rng, errors = np.random.default_rng(0), []
    first = started(Swaying, 1, kind="ekf")
    for _ in range(400):
        estimate, state, wear = copy.deepcopy(first, {id(first.system): first.system}), np.zeros(2), 0.0
        for time in range(1, 31):
            wear, state = wear + state[0] ** 2, SWAY @ state + [0, rng.normal()]
            feed(estimate, [state[0] + rng.normal(0, 3)], time, 1)
        mean, covariance = estimate.moments()
        errors.append((wear - mean[0], covariance[0, 0]))
    error, variance = np.transpose(errors)
    assert abs(error.mean()) < 0.15 * error.std()
    assert error.std() == pytest.approx(variance.mean() ** 0.5, rel=0.15)


@pytest.mark.parametrize(
    ("name", "kind"), [("friction-drive-prediction-4", ExtendedFilter), ("pump", UnscentedFilter)]
)
def test_slight_noise_leaves_a_filter_plain(name, kind):
    scenario = hac.load(name, {"estimator.variance_control": False})
    assert type(Life(scenario, detail=False).advisor.observer.filter) is kind
