"""The particle filter against the Kalman filter, quadrature, and the faults reported of other libraries."""

import numpy as np
import pytest
from scipy import special, stats

import hac
from hac.errors import InputError
from hac.estimators.particles.weights import SCHEMES, choose, try_weights
from hac.native.random import new_keys
from tests.estimators.filtering import Cart, assert_same, feed, final, started


class Hidden(hac.Model):
    """Only the position is read, and only the speed is pushed."""

    x, v = hac.State(hac.Normal(0, 1)), hac.State(hac.Normal(0, 1))
    push, error = hac.Noise(std=0.5), hac.Noise(std=0.3)

    def step(self):
        return {"x": self.x + 0.2 * self.v, "v": 0.9 * self.v + self.push}

    def sensors(self):
        return {"x": self.x + self.error}


def static(sensor, *laws, x=None):
    """A constant with one sensor, a function of it and of noises with these laws."""
    noises = {f"v{k}": hac.Noise(law) for k, law in enumerate(laws)}
    members = {
        "x": x or hac.State(hac.Uniform(1, 3)),
        "rates": lambda self: {},
        "sensors": lambda self: {"y": sensor(self.x, *(getattr(self, name) for name in noises))},
    }
    return type("Static", (hac.Model,), members | noises)


def kalman_means(readings):
    F, x, P = np.array([[1, 0.2], [0, 0.9]]), np.zeros(2), np.eye(2)
    for y in readings:
        x, P = F @ x, F @ P @ F.T + np.diag([0, 0.25])
        gain = P[0] / (P[0, 0] + 0.09)
        x, P = x + gain * (y - x[0]), P - np.outer(gain, P[0])
        yield x, P


def test_converges_to_the_kalman_filter_in_the_hidden_state():
    rng, (x, v), readings = np.random.default_rng(1), (0.5, -1.0), []
    for _ in range(150):
        x, v = x + 0.2 * v, 0.9 * v + rng.normal(0, 0.5)
        readings.append(x + rng.normal(0, 0.3))
    system, errors = started(Hidden, 1, kind="pf").system, []
    for particles in (100, 1000, 10_000):
        misses = []
        for _ in range(4):
            estimate = hac.PF(particles=particles).start_filter(system, rng)
            for k, (y, (mean, P)) in enumerate(zip(readings, kalman_means(readings), strict=True)):
                feed(estimate, [y], k + 1, 1)
                misses.append((estimate.moments()[0][1] - mean[1]) ** 2 / P[1, 1])
        errors.append(np.sqrt(np.mean(misses)))
    assert_same(estimate, mean, P, 0.08)
    assert estimate.findings()["marginalised"] == []
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


@pytest.mark.parametrize("marginalise", [False, True])
def test_shared_noises_missing_readings_and_sub_steps(marginalise):
    ours, exact = (
        started(Cart, kind="pf", particles=20_000, marginalise=marginalise),
        started(Cart, kind="ekf"),
    )
    for k, y in enumerate([(1.1, 0.2), (np.nan, -0.9), (0.1, np.nan), (np.nan, np.nan), (0.3, 0.6)]):
        innovations = [feed(estimate, y, 0.7 * (k + 1), 0.7, [0.4]) for estimate in (ours, exact)]
        np.testing.assert_allclose(innovations[0][0], innovations[1][0], atol=0.05)
        assert_same(ours, *exact.moments(), 0.08)


def logistic(s):
    return np.exp(s) / (1 + np.exp(s))


NORMAL, bell = hac.Normal(0.1, 0.3), stats.norm(0.1, 0.3)
SENSORS = {
    "gain": (lambda x, v: x * (1 + v), [NORMAL], 2.0, lambda x: bell.pdf(2 / x - 1) / x),
    "logit": (
        lambda x, v: 1 / (1 + np.exp(-x - v)),
        [NORMAL],
        0.9,
        lambda x: bell.pdf(special.logit(0.9) - x),
    ),
    "ratio": (lambda x, v: logistic(x * v), [NORMAL], 0.7, lambda x: bell.pdf(special.logit(0.7) / x) / x),
    "gamma": (lambda x, v: x + v, [hac.Gamma(3, 0.2)], 2.5, lambda x: stats.gamma.pdf(2.5 - x, 3, scale=0.2)),
    "weibull": (lambda x, v: x * v, [hac.Weibull(4, 1)], 2.0, lambda x: stats.weibull_min.pdf(2 / x, 4) / x),
    "lognormal": (
        lambda x, v: x * v,
        [hac.LogNormal(0, 0.3)],
        2.0,
        lambda x: stats.lognorm.pdf(2 / x, 0.3) / x,
    ),
    "uniform": (lambda x, v: x - v, [hac.Uniform(0, 0.5)], 2.0, lambda x: stats.uniform.pdf(x - 2, 0, 0.5)),
    "square": (
        lambda x, v: (x - 1.5 + v) ** 2,
        [NORMAL],
        0.04,
        lambda x: bell.pdf(1.7 - x) + bell.pdf(1.3 - x),
    ),
    "size": (lambda x, v: abs(x - 1.5 + v), [NORMAL], 0.2, lambda x: bell.pdf(1.7 - x) + bell.pdf(1.3 - x)),
    "cube": (lambda x, v: (v - x) ** 3, [NORMAL], -8.0, lambda x: bell.pdf(x - 2)),
    "saturated": (lambda x, v: np.minimum(x + v, 2), [NORMAL], 2.0, lambda x: bell.sf(2 - x)),
    "unsaturated": (lambda x, v: np.minimum(x + v, 2), [NORMAL], 1.8, lambda x: bell.pdf(1.8 - x)),
    "switch": (lambda x, v: np.where(x + v > 2, 0, 1), [NORMAL], 1.0, lambda x: bell.cdf(2 - x)),
    "two normals": (
        lambda x, v, w: x + v + x * w,
        [NORMAL, hac.Normal(0, 0.2)],
        2.0,
        lambda x: stats.norm.pdf(2, x + 0.1, np.hypot(0.3, 0.2 * x)),
    ),
    "mixture": (
        lambda x, v, w: x + np.where(w < 0.3, 4, 1) * v,
        [NORMAL, hac.Uniform(0, 1)],
        1.5,
        lambda x: 0.7 * bell.pdf(1.5 - x) + 0.3 * bell.pdf((1.5 - x) / 4) / 4,
    ),
}


@pytest.mark.parametrize("name", SENSORS)
def test_posterior_equals_quadrature(name):
    sensor, laws, y, likelihood = SENSORS[name]
    estimate = started(static(sensor, *laws), kind="pf", particles=50_000)
    feed(estimate, [y], 0, 0)
    x = np.linspace(1, 3, 4001)
    mean = np.average(x, weights=likelihood(x))
    assert_same(estimate, [mean], [[np.average((x - mean) ** 2, weights=likelihood(x))]], 0.04)


def test_a_sensor_that_cannot_be_inverted_is_refused():
    with pytest.raises(InputError, match="both rises and falls"):
        started(static(lambda x, v: np.sin(x + v), hac.Normal(0, 1)), kind="pf")


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_is_unbiased(scheme):
    rng = np.random.default_rng(0)
    weight, keys, ancestors = rng.dirichlet(np.ones(12)), new_keys(rng), np.zeros(12, np.int64)
    weight[[0, -1]], counts = 0, []
    weight /= weight.sum()
    for _ in range(4000):
        choose(SCHEMES.index(scheme), weight, keys, np.zeros(13), ancestors)
        counts.append(np.bincount(ancestors, minlength=12))
    spread, multinomial = np.var(counts, axis=0).sum(), 12 * (1 - weight @ weight)
    np.testing.assert_allclose(np.mean(counts, axis=0), 12 * weight, atol=0.08)
    assert not np.array(counts)[:, [0, -1]].any()
    assert (
        spread == pytest.approx(multinomial, rel=0.05)
        if scheme == "multinomial"
        else spread < multinomial / 2
    )


def test_log_weights_do_not_underflow():
    fit, weight = np.random.default_rng(0).normal(-1e5, 30, 128), np.zeros(128)
    size, total = try_weights(np.zeros(128), fit, 1.0, weight, np.zeros(64))
    np.testing.assert_allclose(weight, special.softmax(fit), rtol=1e-9)
    assert (size, total) == pytest.approx((1 / (weight @ weight), special.logsumexp(fit)))


SHARP = static(lambda x, v: x + v, hac.Normal(0, 1e-4), x=hac.State(hac.Normal(0, 10)))


def test_a_sharp_sensor_and_many_readings_of_a_constant():
    estimate, readings = started(SHARP, kind="pf"), np.random.default_rng(0).normal(7, 1e-4, 3000)
    for k, y in enumerate(readings):
        feed(estimate, [y], k, k > 0)
    assert_same(estimate, [readings.mean()], [[1e-8 / 3000]], 0.4)
    assert estimate.warnings() == []


def test_collapse_is_reported_and_roughening_parts_the_copies():
    for roughening in (0, 0.2):
        estimate = started(SHARP, kind="pf", smoothing=0, roughening=roughening, noise={"v0": 0.03})
        for k in range(200):
            feed(estimate, [7.0], k, k > 0)
        distinct = len(np.unique(estimate.particles()[0]))
        assert distinct == 500 if roughening else distinct < 10 and "collapsed" in estimate.warnings()[0]


def test_two_particles_that_collapse_say_so():
    estimate = started(SHARP, kind="pf", particles=2)
    feed(estimate, [7.0], 0, 0)
    assert "collapsed" in estimate.warnings()[0]


def test_two_peaks_stay_apart():
    model = static(lambda x, v: x**2 + v, hac.Normal(0, 1), x=hac.State(hac.Normal(0, 2)))
    estimate = started(model, kind="pf", particles=2000)
    for k, y in enumerate(np.random.default_rng(0).normal(4, 1, 300)):
        feed(estimate, [y], k, k > 0)
    x = estimate.sample(1000, np.random.default_rng(0))[0]
    assert np.abs(np.abs(x) - 2).max() < 0.15
    assert 0.3 < np.mean(x > 0) < 0.7


@pytest.mark.parametrize("wild", [50.0, 1e300, -np.inf])
def test_a_wild_reading_is_ignored(wild):
    estimate = started(Hidden, 1, kind="pf")
    before = estimate.moments()
    assert abs(feed(estimate, [wild], 0, 0, gate=10.0)[0]) > 10
    assert_same(estimate, *before, 1e-12)


def test_whole_numbers_limits_and_the_random_walk():
    model = static(lambda x, v: x + v, hac.Normal(0, 1), x=hac.State(1, low=0, high=3, process_variance=0.01))
    estimate = started(model, kind="pf", particles=5000)
    feed(estimate, [np.nan], 2, 2)
    assert_same(estimate, [1], [[0.02]], 0.06)
    for k in range(300):
        feed(estimate, [-1.0], 3 + k, 1)
        assert estimate.particles()[0].min() >= 0
    estimate.widen(np.array([100.0]))
    assert np.ptp(estimate.sample(5000, np.random.default_rng(0))) == 3


def test_values_are_matched_by_name():
    estimate = started(Hidden, 1, kind="pf", initial={"v": 5, "x": -2})
    assert_same(estimate, [-2, 5], np.eye(2), 0.15)
    estimate.reset(0, hac.Uniform(8, 14))
    assert_same(estimate, [11, 5], np.diag([3, 1]), 0.15)


def test_particles_that_stop_being_numbers_are_dropped_with_a_warning():
    class Root(Hidden):
        def step(self):
            return {"v": np.sqrt(self.v)}

    estimate = started(Root, 1, kind="pf")
    feed(estimate, [np.nan], 1, 1)
    assert estimate.moments()[0][1] == pytest.approx(stats.halfnorm.expect(np.sqrt), abs=0.02)
    assert "stopped being numbers" in estimate.warnings()[0]


def test_slow_states_survive_a_long_run():
    scenario = {"dt": 0.1, "duration": "2 h", "planner.kind": "none"}
    ours, theirs = (
        final(hac.load("friction-drive", scenario | {"estimator.kind": kind})) for kind in ("pf", "ekf")
    )
    assert ours.findings()["marginalised"] == ["w1", "w2", "alpha", "D"]
    assert (
        np.abs(ours.moments()[0][3] - theirs.moments()[0][3])
        < np.sqrt(theirs.moments()[1][3, 3])
        < 0.03 * 1e-6
    )
    assert ours.moments()[1][3, 3] == pytest.approx(theirs.moments()[1][3, 3], rel=0.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"particles": 1}, "particles"),
        ({"particles": 10**9}, "1000000"),
        ({"resampling": "best"}, "systematic"),
        ({"noise": {"error": 0}}, "noise of its own"),
        ({"noise": {"error": {"uniform": [-1, 1]}}, "marginalise": True}, "not Gaussian"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(InputError, match=message):
        started(Hidden, 1, kind="pf", **settings)
