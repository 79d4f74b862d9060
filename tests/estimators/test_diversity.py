import math

import numpy as np
import pytest
from scipy import stats

import hac
from hac.scenarios.setup import Setup
from tests.estimators.filtering import feed, started


class Drifting(hac.Model):
    wear, rate = hac.State(0.0), hac.State(hac.Normal(0.01, 0.003))
    shock, error = hac.Noise(std=0.01), hac.Noise(std=0.02)

    def step(self):
        return {"wear": self.wear + self.rate + self.shock}

    def sensors(self):
        return {"wear": self.wear + self.error}


@pytest.mark.parametrize(
    ("settings", "state"),
    [({}, 1), ({"smoothing": 0}, 1), ({"initial": {"rate": 0.01}, "bounds": {"rate": 0}}, 0)],
)
def test_a_cloud_is_worth_as_many_samples_as_its_error_shows(settings, state):
    """The mean of N independent samples is off by 1 / √N standard deviations."""
    rng, prior = np.random.default_rng(0), {k: v for k, v in settings.items() if k != "smoothing"}
    readings = np.cumsum(rng.normal(0.01, 0.01, 40)) + rng.normal(0, 0.02, 40)
    estimator = {"kind": "pf", "marginalise": False, **settings}
    scenario = hac.Scenario(duration=99, dt=1, plant={"model": Drifting}, estimator=estimator)
    system, exact = Setup(scenario).model, started(Drifting, 1, kind="kf", **prior)
    clouds = [scenario.estimator.start_filter(system, rng) for _ in range(60)]
    for estimate in (exact, *clouds):
        for time, reading in enumerate(readings, 1):
            feed(estimate, [reading], time, 1)
    mean, covariance = exact.moments()
    shown = covariance[state, state] / np.mean([(c.moments()[0] - mean)[state] ** 2 for c in clouds])
    assert 0.25 < np.median([c.independent_samples() for c in clouds]) / shown < 2
    assert exact.independent_samples() == math.inf


def test_samples_do_not_repeat_and_keep_the_clouds_moments():
    estimate = started(Drifting, 1, kind="pf", particles=200)
    feed(estimate, [0.02], 1, 1)
    samples, (mean, covariance) = estimate.sample(20_000, np.random.default_rng(0)), estimate.moments()
    assert len(np.unique(samples[1])) == 20_000
    np.testing.assert_allclose(samples.mean(axis=1), mean, rtol=0.005)
    np.testing.assert_allclose(np.cov(samples), covariance, rtol=0.05)


def test_a_skewed_prior_starts_with_one_particle_in_each_stratum():
    estimate = started(Drifting, 1, kind="pf", particles=200, initial={"rate": hac.LogNormal(0, 0.5)})
    strata = 200 * stats.lognorm(0.5).cdf(np.sort(estimate.particles()[0][1]))
    np.testing.assert_array_equal(np.floor(strata), np.arange(200))
