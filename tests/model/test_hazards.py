"""Random failure, spare parts and shocks, against their closed forms."""

import numpy as np
from scipy import stats

import hac
from tests.machines import Fans, Pump, Struck, first_lives, open_loop


def follows(lives, cdf):
    return stats.kstest(lives, cdf).pvalue > 1e-3


def struck_by(t):
    """The wear of `Struck` passes 1 at blow 1 + N, where N is Poisson with the mean 1 / 0.1."""
    n = np.arange(80)[:, None]
    return (stats.poisson.pmf(n, 10) * stats.gamma.cdf(t, n + 1, scale=10)).sum(axis=0)


def test_a_hazard_gives_weibulls_law():
    assert follows(first_lives(open_loop(Pump, 200, 0.1)), stats.weibull_min(2, scale=100).cdf)


def test_a_prediction_knows_that_the_part_has_survived():
    simulation = hac.Simulation(open_loop(Pump, 200, 0.1, plant__initial={"age": 80.0}))
    lives = simulation.predict().end_of_life
    assert follows(lives, lambda t: 1 - np.exp(0.8**2 - ((80 + t) / 100) ** 2))


def test_two_of_three_that_share_a_load():
    """Three fail at 0.01 each, and then two at 0.01 × 1.5²."""
    a, b = 0.03, 0.045
    lives = first_lives(open_loop(Fans, 300, 0.1, 3.0))
    assert follows(lives, lambda t: 1 - (b * np.exp(-a * t) - a * np.exp(-b * t)) / (b - a))


def test_shocks_add_up_to_a_limit():
    assert follows(first_lives(open_loop(Struck, 300, 0.1)), struck_by)
