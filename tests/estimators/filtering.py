"""Driving a filter by hand, for the tests of the Gaussian filters."""

import numpy as np

import hac
from hac.estimators.variance import controlled
from hac.scenarios.setup import Setup
from hac.simulation.life import Life


def started(model, dt=0.1, plant=None, **estimator):
    """The filter of a model, before its first reading."""
    scenario = hac.Scenario(
        duration=1000, dt=dt, plant={"model": model, **(plant or {})}, estimator=estimator
    )
    estimate = scenario.estimator.start_filter(Setup(scenario).model, np.random.default_rng(0))
    return controlled(estimate, scenario.estimator.variance_control)


def feed(estimate, y, time, elapsed, u=(), gate=np.inf):
    """One update, which must raise no flag. Gives the innovations."""
    y, innovation = np.array(y, float), np.zeros(len(y))
    flags = estimate.update(
        estimate.data, np.array(u, float), y, float(time), float(elapsed), np.full(len(y), gate), innovation
    )
    assert flags == 0
    return innovation


def final(scenario, seed=None):
    """The filter at the end of a life."""
    life = Life(scenario, seed, detail=False)
    life.advance()
    return life.advisor.observer.filter


def assert_same(estimate, mean, covariance, tolerance):
    """The estimate has these moments, to a share of each standard deviation."""
    ours, std = estimate.moments(), np.sqrt(np.diag(covariance)) + 1e-150
    np.testing.assert_allclose((ours[0] - mean) / std, 0, atol=tolerance)
    np.testing.assert_allclose((ours[1] - covariance) / np.outer(std, std), 0, atol=tolerance)


class Cart(hac.Model):
    """Linear, with an input, a hidden drift, and two sensors that share a noise."""

    x, v, bias = hac.State(hac.Normal(1, 0.5)), hac.State(hac.Normal(0, 0.5)), hac.State(hac.Normal(0.3, 0.2))
    force = hac.Input(0.4)
    stiffness = hac.Parameter(2.0)
    push, shared, own = hac.Noise(hac.Normal(0.1, 0.7)), hac.Noise(std=0.2), hac.Noise(std=0.1)

    def rates(self):
        return {"x": self.v, "v": self.force + self.bias + self.push - self.stiffness * self.x - 0.5 * self.v}

    def sensors(self):
        return {"a": self.x + self.shared, "b": self.v + 2 * self.shared + self.own}
