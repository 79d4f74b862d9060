import numpy as np
import pytest
from scipy import stats

import hac
from tests.support import changed, wiener

LEVELS = [0.05, 0.5, 0.95]
UNCERTAIN = {"plant__parameters": {"rate": hac.Normal(0.01, 0.001)}, "plant__process_noise": 0}


def predicted(scenario, until=0, at=(), **predictor):
    simulation = hac.Simulation(changed(scenario, predictor={"kind": "unscented", "start": 1e9} | predictor))
    simulation.advance(until)
    return simulation.predict(at=at)


@pytest.mark.parametrize("kind", ["ukf", "pf"])
def test_an_uncertain_rate_gives_the_reciprocal_normal_from_a_gaussian_or_from_particles(kind):
    prediction = predicted(wiener(**UNCERTAIN, estimator={"kind": kind}))
    exact = 1 / stats.norm.isf(LEVELS, 0.01, 0.001)
    assert prediction.quantile(LEVELS) == pytest.approx(exact, rel=0.02)  # a lognormal only comes near it
    assert prediction.modes == {"worn": 1.0}


def test_its_mean_and_variance_are_the_papers_weighted_sums():
    prediction = predicted(wiener(**UNCERTAIN), points="symmetric", kappa=2, samples=20_000)
    lives, weights = 1 / np.array([0.01, 0.012, 0.008]), [3 / 4, 1 / 8, 1 / 8]
    assert prediction.rul.mean() == pytest.approx(lives @ weights, rel=2e-4)
    assert prediction.rul.var() == pytest.approx(np.cov(lives, aweights=weights, ddof=0), rel=5e-3)


def test_process_noise_gives_the_inverse_gaussian():
    prediction = predicted(wiener(), futures=4000, samples=4000)
    assert prediction.quantile(LEVELS) == pytest.approx(
        stats.invgauss.ppf(LEVELS, 0.01, scale=1e4), rel=0.015
    )


def test_it_agrees_with_monte_carlo_on_the_pump():
    ours, sampled = (predicted("pump", "10 h", kind=kind, steps=10) for kind in ("unscented", "monte-carlo"))
    assert np.quantile(ours.rul, LEVELS) == pytest.approx(np.quantile(sampled.rul, LEVELS), rel=0.05)


def test_lives_past_the_horizon_are_censored():
    for horizon in (105, 125):  # inside the sigma points' lives, and beyond them
        prediction = predicted(wiener(**UNCERTAIN), horizon=horizon)
        assert prediction.censored == pytest.approx(stats.norm.cdf(1 / horizon, 0.01, 0.001), abs=0.006)
        assert np.all((prediction.mode == -1) == np.isinf(prediction.end_of_life))


def test_trajectories_come_from_monte_carlo():
    wear = predicted(wiener(**UNCERTAIN), at=[50]).trajectories["wear"]
    assert (wear.mean(), wear.std()) == pytest.approx((0.5, 0.05), rel=0.02)


def test_points_too_close_for_the_integrator_are_refused():
    with pytest.raises(hac.InputError, match=r"at least 0\.5 standard deviations"):
        predicted(wiener(), points="scaled", alpha=0.01)
