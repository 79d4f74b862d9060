import numpy as np
import pytest
from scipy import optimize, stats

import hac
from tests.monitoring.logs import inspections, joint_law, simulated
from tests.support import Wiener, brake, changed, wiener

LOG = inspections(np.cumsum(np.random.default_rng(5).uniform(0.2, 3.0, 150)))
NAMES = ("rate", "shock", "error")


def density(values, log=LOG):
    """The log-likelihood from the joint normal law of all readings, with no filter."""
    mean, _, covariance = joint_law(log, *values)
    return stats.multivariate_normal(mean, covariance).logpdf(log["wear"])


def test_it_finds_the_maximum_of_the_exact_likelihood_from_far_off():
    found = hac.calibrate(wiener(), LOG, {"rate": -0.5, "shock": 1e-4, "error": 3.0})
    best = optimize.minimize(lambda x: -density(x / 100), [1.0, 1.0, 2.0])
    values, errors = (np.array([table[name] for name in NAMES]) for table in (found.values, found.errors))
    assert found.log_likelihood == pytest.approx(density(values), abs=1e-6)
    assert np.all(abs(values - best.x / 100) < 0.03 * errors)
    assert not found.warnings


def test_the_error_of_a_linear_parameter_is_that_of_generalised_least_squares():
    found = hac.calibrate(wiener(), LOG, ["rate"])
    design, _, covariance = joint_law(LOG, rate=1.0)
    weights = np.linalg.solve(covariance, design)
    value, error = weights @ LOG["wear"] / (weights @ design), (weights @ design) ** -0.5
    assert found.values["rate"] == pytest.approx(value, abs=0.02 * error)
    assert found.errors["rate"] == pytest.approx(error, rel=1e-5)
    assert found.intervals["rate"] == pytest.approx(
        (value - 1.96 * error, value + 1.96 * error), abs=0.03 * error
    )


def test_an_interval_ends_where_the_profile_likelihood_has_fallen_by_students_amount():
    log = LOG[:30]
    found = hac.calibrate(wiener(), log, NAMES)
    assert "30 readings are few" in found.warnings[-1]
    for shock in found.intervals["shock"]:
        best = optimize.minimize(
            lambda x, shock=shock: -density([x[0] / 100, shock, x[1] / 100], log), [1.0, 2.0]
        )
        assert found.log_likelihood + best.fun == pytest.approx(
            15 * np.log1p(stats.t(28).ppf(0.975) ** 2 / 28), abs=0.12
        )


def test_it_finds_the_higher_of_two_maxima():
    log = inspections(5 * np.cumsum(np.random.default_rng([1, 15]).uniform(0.1, 1.9, 20)), 15)
    peaks = [
        optimize.minimize(lambda x: -density(x / 100, log), x).fun for x in ([1, 1.5, 0.01], [1, 0.01, 4])
    ]
    assert abs(peaks[0] - peaks[1]) > 0.3
    found = hac.calibrate(wiener(), log, {"rate": 0.01, "shock": 0.015, "error": 0.001})
    assert found.log_likelihood == pytest.approx(-min(peaks), abs=0.01)


def test_several_logs_add_their_likelihoods():
    logs = [inspections(np.arange(20.0), seed) for seed in range(3)]
    found = hac.calibrate(wiener(), logs, NAMES)
    assert found.log_likelihood == pytest.approx(sum(density(found.values.values(), log) for log in logs))


def test_a_closed_loop_is_calibrated_and_the_scenario_takes_the_values(tmp_path):
    truth = {"inertia": 3.0, "drag": 0.5, "tacho": 0.2}
    _, log = simulated(
        brake(duration=100, plant__parameters={"inertia": 3, "drag": 0.5}, plant__noise={"tacho": 0.2}),
        tmp_path,
    )
    guess = brake(estimator__parameters={"drag": 0.1}, estimator__process_variance={"speed": 5.0})
    found = hac.calibrate(guess, log, [*truth, "wear"])
    for name, value in truth.items():
        assert found.values[name] == pytest.approx(value, abs=3.5 * found.errors[name])
        assert found.errors[name] < 0.04 * value
    assert found.errors["wear"] == np.inf and found.summary()["estimates"]["wear"]["error"] is None
    assert found.warnings == ("The logs cannot identify wear: the readings do not depend on it.",)
    assert (
        found.scenario.plant.parameters["drag"]
        == found.scenario.estimator.parameters["drag"]
        == found.values["drag"]
    )
    assert found.scenario.plant.noise["tacho"].std == found.values["tacho"]


class Product(Wiener):
    hardness = hac.Parameter(2.0)

    def rates(self):
        return {"wear": self.rate * self.load / self.hardness + self.shock}


def test_parameters_that_only_act_together_are_named_and_the_rest_keep_their_errors():
    found = hac.calibrate(wiener(plant__model=Product), LOG, ["rate", "hardness", "error"])
    plain = hac.calibrate(wiener(), LOG, ["rate", "error"])
    assert "cannot tell rate, hardness apart" in found.warnings[0]
    assert found.errors["rate"] == found.errors["hardness"] == np.inf
    assert found.values["rate"] / found.values["hardness"] == pytest.approx(plain.values["rate"], rel=2e-3)
    assert found.errors["error"] == pytest.approx(plain.errors["error"], rel=2e-3)


def test_a_noise_that_is_not_there_gets_an_upper_bound():
    found = hac.calibrate(wiener(), inspections(LOG["time"], shock=0.0), NAMES)
    assert found.intervals["shock"][0] == 0 < found.intervals["shock"][1] < 0.003
    assert "cannot tell shock from zero" in found.warnings[0]


def test_a_process_variance_stands_for_a_noise_that_the_model_lacks():
    found = hac.calibrate(wiener(plant__process_noise=0), LOG, {"process_variance.wear": 1.0})
    variance = found.scenario.estimator.process_variance["wear"]
    assert variance == pytest.approx(hac.calibrate(wiener(), LOG, "shock").values["shock"] ** 2, rel=0.01)


def test_a_model_that_does_not_fit_is_said_to():
    found = hac.calibrate(wiener(plant__process_noise=0), LOG, ["rate", "error"])
    assert any("does not describe the logs" in warning for warning in found.warnings)


def test_wild_and_frozen_readings_are_left_out_aloud():
    log = inspections(np.arange(600) / 2)
    bad = log.index.isin([7, 90, 91, 92, 93, 94]) | (log.index > 450)
    spoilt = log.assign(wear=log["wear"].mask(bad, -9999.0).mask(log.index > 450, log["wear"][450]))
    found = hac.calibrate(wiener(), spoilt, NAMES)
    assert found.values == pytest.approx(
        hac.calibrate(wiener(), log.assign(wear=log["wear"].mask(bad)), NAMES).values
    )
    assert "froze: 149" in found.warnings[0] and "Left out 6 wild" in found.warnings[1]


@pytest.mark.parametrize(
    ("changes", "fit", "words"),
    [
        ({}, ["rat"], "Did you mean 'rate'"),
        ({}, [], "name from 1"),
        ({}, {"shock": 0}, "above zero"),
        ({}, {"rate": "fast"}, "not a finite number"),
        ({"plant__noise__shock": {"gamma": [1, 0.01]}}, ["shock"], "normal noise"),
        ({"plant__noise": {"shock": 0, "error": 0}}, ["rate"], "Give every sensor a noise"),
    ],
)
def test_what_cannot_be_calibrated_is_refused(changes, fit, words):
    with pytest.raises(hac.InputError, match=words):
        hac.calibrate(changed(wiener(), **changes), LOG, fit)


class Lognormal(hac.Model):
    dt = 1.0
    wear = hac.State(0.0)
    rate = hac.Parameter(0.02)
    shock, error = hac.Noise(std=0.7), hac.Noise(std=0.05)

    def step(self):
        return {"wear": self.wear + self.rate * np.exp(self.shock)}

    def sensors(self):
        return {"wear": self.wear + self.error}


def test_a_noise_that_enters_through_a_curve_does_not_bias_the_rate():
    rng, n = np.random.default_rng(0), 1000
    wear = np.cumsum(0.01 * np.exp(0.7 * rng.normal(size=n)))
    log = {"time": np.arange(1.0, n + 1), "wear": wear + 0.05 * rng.normal(size=n)}
    scenario = hac.Scenario(duration=n, dt=1.0, plant=hac.Plant(model=Lognormal), controller={"kind": "none"})
    found = hac.calibrate(scenario, log, ["rate"]).summary()["estimates"]["rate"]["value"]
    # Three standard errors. A filter that linearises the noise is high by exp(0.7² / 2), or 28 %.
    assert found == pytest.approx(0.01, rel=0.075)
