import numpy as np
import pytest
from scipy import stats

import hac
from hac.estimators.members import live_count
from tests.estimators.filtering import feed, started
from tests.estimators.unseen import Arrhenius, Compounding, Knocked, Shaken, Skewed, scenario

LEVELS = [0.05, 0.5, 0.95]


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("model", "dt", "at", "right"),
    [
        (Knocked, 1, 40, [56, 66, 78]),
        (Skewed, 1, 40, [56, 66, 77]),
        (Shaken, 0.01, 40, [66.6, 69.7, 72.6]),
        (Compounding, 0.5, 40, [59.7, 97.8, 160.2]),  # ln 50 / rate
        (Arrhenius, 0.5, 20, [43.9, 100.0, 227.6]),  # 100 / exp(exponent)
    ],
)
def test_with_wear_unseen_the_prediction_is_the_law_of_life(model, dt, at, right, kind):
    simulation = hac.Simulation(scenario(model, dt, kind))
    simulation.advance(at)
    np.testing.assert_allclose(simulation.predict().quantile(LEVELS), right, rtol=0.04)
    assert not simulation.result().warnings


class Gauged(Compounding):
    error = hac.Noise(std=0.1)

    def sensors(self):
        return {"wear": self.wear + self.error}


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
def test_a_noisy_gauge_gives_the_exact_posterior_of_a_compounding_rate(kind):
    estimate, rng = started(Gauged, 1, kind=kind), np.random.default_rng(0)
    rates = np.linspace(0.005, 0.15, 20_000)
    fit = stats.lognorm(0.3, scale=0.04).logpdf(rates)
    for time in range(1, 91):
        reading = 0.02 * np.exp(0.04 * time) + rng.normal(0, 0.1)
        if time == 10:
            assert feed(estimate, [50], time, 1, [1], gate=10.0)[0] > 10
            continue
        feed(estimate, [reading], time, 1, [1], gate=10.0)
        fit += stats.norm.logpdf(reading, 0.02 * np.exp(rates * time), 0.1)
        if time in (20, 40, 90):
            mass = np.exp(fit - fit.max()).cumsum()
            exact = np.interp(LEVELS, mass / mass[-1], rates)
            np.testing.assert_allclose(np.quantile(estimate.sample(4000, rng)[1], LEVELS), exact, rtol=0.025)
    assert live_count(estimate.data.members) == 1  # it is learnt, so the members have merged


class Heated(Gauged):
    heat, coolant = hac.State(330.0), hac.Parameter(hac.Normal(350, 5))

    def rates(self):
        return {"heat": self.coolant - self.heat, "wear": 0.01 * np.exp(9000 / 350 - 9000 / self.heat)}


def test_a_constant_that_shows_only_in_the_wear_is_split_however_it_gets_there():
    assert started(Heated, 1, kind="ekf").split == ("coolant",)
    assert started("friction-drive", 0.01, kind="ekf").split == ()


class Runaway(Compounding):
    rate = hac.Parameter(hac.LogNormal(np.log(0.003), 1.5))

    def rates(self):
        return {"wear": self.rate * (1 + self.wear) ** 2}


def test_members_that_run_away_are_dropped():
    """1 / (1 + wear) falls at the rate, so the plants that still run have rates below 0.48 / 30."""
    estimate, law = started(Runaway, 1, kind="ekf"), stats.lognorm(1.5, scale=0.003)
    for time in range(1, 31):
        feed(estimate, [np.nan], time, 1, [1])
    wear = estimate.sample(4000, np.random.default_rng(0))[0]
    median = 1 / (1 / 1.02 - 30 * law.ppf(law.cdf(0.48 / 30) / 2)) - 1
    assert np.median(wear[wear < 1]) == pytest.approx(median, rel=0.05)
    assert estimate.moments()[0][0] < 1


def test_a_reset_reaches_every_member_and_keeps_the_shape_of_the_rate():
    estimate = started(Compounding, 1, kind="ukf")
    feed(estimate, [np.nan], 20, 20, [1])
    estimate.reset(0, hac.Normal(0.01, 0))
    feed(estimate, [np.nan], 40, 20, [1])
    exact = 0.01 * np.exp(20 * stats.lognorm(0.3, scale=0.04).ppf(LEVELS))
    wear = estimate.sample(4000, np.random.default_rng(0))[0]
    np.testing.assert_allclose(np.quantile(wear, LEVELS), exact, rtol=0.01)
