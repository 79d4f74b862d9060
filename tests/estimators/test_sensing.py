"""Sensors that bend within the spread of what they read. Each posterior is worked out on a grid."""

import numpy as np
import pytest

import hac
from tests.estimators.filtering import feed, started

LEVELS = [0.05, 0.5, 0.95]


class Blind(hac.Model):
    """Its gauge sees nothing until half of the life is used."""

    wear, rate = hac.State(0.0), hac.Parameter(hac.Uniform(0.005, 0.015))
    error = hac.Noise(std=0.02)

    def rates(self):
        return {"wear": self.rate}

    def sensors(self):
        return {"gauge": np.maximum(self.wear - 0.5, 0) + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class Rubbing(Blind):
    """The same, through the heat that it makes from then on."""

    heat = hac.State(0.0)

    def rates(self):
        return {"wear": self.rate, "heat": np.maximum(self.wear - 0.5, 0) - self.heat}

    def sensors(self):
        return {"gauge": self.heat + self.error}


@pytest.mark.parametrize(("model", "lag"), [(Blind, 0), (Rubbing, 1)])
@pytest.mark.parametrize("rate", [0.006, 0.012])
def test_a_gauge_that_wakes_late_gives_the_exact_posterior(model, lag, rate):
    def gauge(rate, time):
        since = np.maximum(time - 0.5 / rate, 0)
        return rate * (since + lag * np.expm1(-since))

    estimate, rng, rates = (
        started(model, 1, kind="ekf"),
        np.random.default_rng(0),
        np.linspace(0.005, 0.015, 5000),
    )
    fit = 0.0
    for time in range(1, 63):
        reading = gauge(rate, time) + rng.normal(0, 0.02)
        feed(estimate, [reading], time, 1, gate=10.0)
        fit -= (reading - gauge(rates, time)) ** 2 / (2 * 0.02**2)
    mass = np.exp(fit - fit.max()).cumsum()
    exact = 62 * np.interp(LEVELS, mass / mass[-1], rates)
    wear = estimate.sample(4000, rng)[estimate.system.equations.states.index("wear")]
    np.testing.assert_allclose(np.quantile(wear, LEVELS), exact, atol=0.025)  # a member's own spread


class Resolver(hac.Model):
    angle, error = hac.State(hac.Uniform(-np.pi, np.pi), wrap=2 * np.pi), hac.Noise(std=[0.05, 0.05])

    def rates(self):
        return {"angle": 0.3}

    def sensors(self):
        return {"cos": np.cos(self.angle) + self.error[0], "sin": np.sin(self.angle) + self.error[1]}


@pytest.mark.parametrize("first", [-3.1, 1.5, 2.8])
def test_a_resolver_finds_an_angle_that_may_start_anywhere(first):
    estimate, rng = started(Resolver, 1, kind="ekf"), np.random.default_rng(0)
    for time in range(1, 26):
        angle = first + 0.3 * time
        feed(estimate, rng.normal([np.cos(angle), np.sin(angle)], 0.05), time, 1, gate=10.0)
    mean, covariance = estimate.moments()
    assert covariance[0, 0] ** 0.5 == pytest.approx(0.05 / 5, rel=0.1)
    assert abs(hac.wrap(mean[0] - angle, 2 * np.pi)) < 0.03


def test_a_gentle_curve_needs_no_bank():
    class Gentle(Blind):
        def sensors(self):
            return {"gauge": self.wear + self.wear**2 + self.error}

    assert started(Gentle, 1, kind="ekf").split == ()


def test_shocks_that_the_model_describes_are_no_sign_of_narrow_bounds():
    class Knocked(hac.Model):
        wear, chance, error = hac.State(0.0), hac.Noise(hac.Uniform(0, 1)), hac.Noise(std=0.02)

        def step(self):
            return {"wear": self.wear + 0.001 + np.where(self.chance < 0.01, 0.1, 0)}

        def sensors(self):
            return {"gauge": self.wear + self.error / 4}

    def warned(**settings):
        parts = {"plant": {"model": Knocked}, "estimator": hac.EKF(**settings)}
        runs = (hac.run(hac.Scenario(duration=200, dt=1, **parts), seed=seed) for seed in range(20))
        return sum(any("innovations" in text for text in run.warnings) for run in runs)

    assert warned() == 0
    assert warned(noise={"error": 0.002}, process_noise=0.1) >= 18
