import numpy as np
import pytest
from scipy import stats

import hac
from tests.support import HOUR, brake, changed, wiener


def predict(scenario, time=0, **options):
    simulation = hac.Simulation(hac.load(scenario, {"predictor.start": 1e12}))
    simulation.advance(time)
    return simulation.predict(**options)


def test_uncertain_wear_gives_the_closed_form_quantiles():
    exact, many = {"alpha": 0, "m": 2e-6}, {"samples": 10_000, "horizon": "99 h"}
    prediction = predict(changed("friction-drive-estimation", estimator__bounds=exact, predictor=many))
    levels = np.array([0.05, 0.5, 0.95])
    m = stats.norm(1.1e-6, 2e-7).isf(levels)
    np.testing.assert_allclose(
        prediction.quantile(levels), (11**2 - 0.5**2) / (2 * m * (12.5 / 0.35) ** 2), rtol=2e-3
    )


@pytest.mark.parametrize(("method", "tolerance"), [("slow", 1e-2), ("implicit", 1e-3), ("full", 1e-9)])
def test_each_method_agrees_with_the_simulator(method, tolerance):
    known = {"alpha": 10, "m": 2e-6}
    scenario = changed(
        "friction-drive-estimation",
        dt=0.1,
        events=[],
        plant__initial=known,
        plant__parameters__alpha_min=2 if method == "slow" else 0.5,  # below 2 the speed sags
        plant__noise={"eta1": 0, "eta2": 0},
        estimator__initial=known,
        estimator__bounds=dict.fromkeys(["w1", "w2", "alpha", "m", "D"], 0),
        predictor={"method": method, "samples": 1, "start": 1e12},
    )
    assert predict(scenario).quantile(0.5) == pytest.approx(hac.run(scenario).end_of_life, rel=tolerance)


def test_long_steps_know_the_controllers_limit():
    scenario = brake(controller__high=8.0, duration="20 h")
    assert predict(scenario).quantile(0.5) == pytest.approx(8 / (1e-6 * 0.3 * (8 / 0.3) ** 2), rel=1e-3)


@pytest.mark.parametrize("method", ["implicit", "full"])
@pytest.mark.parametrize("shock", [0.01, 0.05])
def test_a_wiener_process_gives_the_inverse_gaussian_law(method, shock):
    settings = {"samples": 20_000, "method": method, "horizon": 5000}
    prediction = predict(wiener(plant__noise__shock=shock, predictor=settings))
    # The simulator looks for the failure only at its samples, which moves the limit (Siegmund 1979).
    limit = 1 + 0.5826 * shock * np.sqrt(0.1)
    law = stats.invgauss(limit / 0.01 / (limit / shock) ** 2, scale=(limit / shock) ** 2)
    for level in (0.01, 0.05, 0.5, 0.95):
        error = prediction.probability_before(law.ppf(level)) - level
        assert abs(error) < 4 * np.sqrt(level * (1 - level) / 20_000)


class Geometric(hac.Model):
    x, w = hac.State(1.0), hac.Noise(std=0.5)

    def rates(self):
        return {"x": self.x * self.w}

    def failures(self):
        return {"never": self.x < 0}


@pytest.mark.parametrize("method", ["implicit", "full"])
def test_noise_that_multiplies_a_state_follows_itos_rule(method):
    predictor = hac.Predictor(samples=5000, method=method, horizon=1)
    scenario = hac.Scenario(
        duration=1, dt=0.01, plant={"model": Geometric}, estimator=hac.EKF(), predictor=predictor
    )
    logarithms = np.log(predict(scenario, at=[1]).trajectories["x"][:, 0])
    assert stats.kstest(logarithms, stats.norm(-0.125, 0.5).cdf).pvalue > 1e-3


class TwoWays(hac.Model):
    a, b = hac.State(hac.Normal(0, 1), high=50), hac.State(hac.Normal(0, 1), low=-1)

    def rates(self):
        return {"a": 1, "b": 1}

    def failures(self):
        return {"a": self.a >= 10, "b": self.b >= 11}


@pytest.mark.parametrize("method", ["implicit", "full"])
def test_modes_censoring_limits_and_trajectories(method):
    predictor = hac.Predictor(samples=4000, horizon=10, method=method)
    scenario = hac.Scenario(
        duration=10, dt=0.005, plant={"model": TwoWays}, estimator=hac.EKF(), predictor=predictor
    )
    prediction = predict(scenario, at=[0, 5, 10])
    grid = np.linspace(1, 8, 2000)
    assert prediction.censored == pytest.approx(0.5 * stats.norm.cdf(1), abs=0.02)
    assert prediction.modes["b"] == pytest.approx(
        np.trapezoid(stats.norm.pdf(grid) * stats.norm.cdf(grid - 1), grid), abs=0.02
    )
    assert prediction.quantile(0.95) == np.inf and prediction.summary()["eol"]["p95"] is None
    paths = prediction.trajectories
    assert paths["b"][:, 0].min() == -1
    np.testing.assert_allclose(paths["a"][:, 1], paths["a"][:, 0] + 5)
    np.testing.assert_array_equal(np.isnan(paths["a"][:, 2]), np.isfinite(prediction.end_of_life))
    with pytest.raises(hac.InputError, match="horizon"):
        prediction.probability_before(11)


@pytest.mark.parametrize("method", ["implicit", "full"])
def test_results_do_not_depend_on_the_number_of_threads(monkeypatch, method):
    lives = []
    for threads in ("1", "3"):
        monkeypatch.setenv("HAC_THREADS", threads)
        lives.append(predict(wiener(predictor={"samples": 2100, "method": method})).end_of_life)
    np.testing.assert_array_equal(*lives)


class Undefined(hac.Model):
    x, y = hac.State(hac.Normal(3, 0.1)), hac.State(0.0)

    def rates(self):
        return {"x": -1, "y": np.sqrt(self.x)}

    def failures(self):
        return {"worn": self.y > 100}


@pytest.mark.parametrize("method", ["implicit", "full"])
def test_a_sample_that_turns_into_nan_is_not_taken_for_a_survivor(method):
    predictor = hac.Predictor(method=method, horizon=10)
    scenario = hac.Scenario(
        duration=1, dt=0.01, plant={"model": Undefined}, estimator=hac.EKF(), predictor=predictor
    )
    with pytest.raises(hac.InputError, match="stopped being a number"):
        predict(scenario)


def test_the_prediction_after_the_restart_finds_the_true_life():
    prediction = predict(changed("friction-drive-estimation", dt=0.05), "5 h")
    assert prediction.quantile(0.5) == pytest.approx(7.44 * HOUR, rel=0.01)


def test_a_long_step_forced_across_a_kink_makes_no_false_failure():
    """As the pump slows, its pressure passes through zero, where the flow's root has an infinite slope."""
    slowed = {"planner.kind": "none", "controller.reference": 291.095, "predictor.horizon": "60 h"}
    prediction = predict(
        hac.load("pump-life", slowed | {"predictor.samples": 1000, "predictor.method": "implicit"})
    )
    assert prediction.end_of_life.min() > 20 * HOUR
