import numpy as np
import pytest
from scipy import stats

from hac.errors import InputError
from hac.prognosis import metrics

INF = np.inf


def test_point_scores_by_hand():
    assert metrics.relative_rmse([1.1, 1.8], [1, 2]) == pytest.approx(0.1)
    assert metrics.relative_accuracy([90, 60, INF], [100, 50, 10]) == pytest.approx([0.9, 0.8, -INF])


@pytest.mark.parametrize("level", [0, 0.05, 0.3, 0.5, 0.95, 1])
def test_quantile_is_numpys_inverted_cdf(level):
    rng = np.random.default_rng(1)
    samples, weights = rng.normal(size=(2, 5, 20)) ** 2
    for w in (None, weights):
        expected = np.quantile(samples, level, axis=-1, weights=w, method="inverted_cdf")
        assert metrics.quantile(samples, level, w) == pytest.approx(expected)


def test_crps_of_a_normal_has_its_closed_form():
    samples = stats.norm.ppf((np.arange(4000) + 0.5) / 4000, 10, 2)
    z = 0.75
    exact = 2 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert metrics.crps(samples, 11.5) == pytest.approx(exact, rel=1e-4)


def test_weighted_crps_equals_the_energy_form():
    rng = np.random.default_rng(2)
    for _ in range(20):
        x, w, y = rng.normal(size=9).round(1), rng.dirichlet(np.ones(9)), rng.normal()
        assert metrics.crps(x, y, w) == pytest.approx(w @ abs(x - y) - w @ abs(x[:, None] - x) @ w / 2)


def test_censored_samples_keep_their_probability():
    samples = [9, 10, 11, INF]
    assert metrics.quantile(samples, 0.95) == INF
    assert metrics.crps(samples, 10) == INF
    assert metrics.crps(samples, 10, horizon=20) == pytest.approx(1 / 16 + 1 / 4 + 9 / 16)
    assert metrics.crps(samples, 10, weights=[0, 1, 0, 0]) == 0
    assert metrics.relative_spread(samples) == INF
    assert metrics.relative_spread(samples, robust=True) == pytest.approx(0.1)
    assert metrics.alpha_lambda(samples, 10, beta=0.75)
    assert not metrics.alpha_lambda(samples, 10, beta=0.8)
    assert metrics.coverage(samples, 500) == 1


def test_spread_and_coverage_of_calibrated_predictions():
    rng = np.random.default_rng(3)
    samples, truth = rng.normal(100, 5, (2000, 400)), rng.normal(100, 5, 2000)
    assert metrics.relative_spread(samples) == pytest.approx(stats.variation(samples, axis=-1))
    assert metrics.coverage(samples, truth, 0.68) == pytest.approx(0.68, abs=0.035)


def test_horizon_starts_when_predictions_stay_in_the_band():
    times = np.array([0, 20, 40, 60, 80, 110])
    samples = (100 - times + [30, 5, 15, -8, 2, 99])[:, None]
    assert metrics.prognostic_horizon(times, samples, 100) == 40
    assert metrics.prognostic_horizon(times, samples, 100, lasting=False) == 80
    assert metrics.prognostic_horizon(times, samples, 100, alpha=0.01) == 0


@pytest.mark.parametrize(
    "score",
    [
        lambda: metrics.relative_rmse([1], [0]),
        lambda: metrics.relative_rmse([[1], [2]], [1, 2]),
        lambda: metrics.relative_rmse([], []),
        lambda: metrics.relative_accuracy([1], [0]),
        lambda: metrics.crps([1, np.nan], 1),
        lambda: metrics.crps([1, 2], INF),
        lambda: metrics.crps([1, 2], 1, weights=[0, 0]),
        lambda: metrics.coverage([1, 2], 1, level=90),
        lambda: metrics.alpha_lambda([[1, 2], [3]], [1, 2]),
    ],
)
def test_unsound_input_is_refused(score):
    with pytest.raises(InputError):
        score()
