import numpy as np
import pytest
from scipy import stats

import hac
from hac.estimators.shape import reshaped
from tests.estimators.filtering import started
from tests.support import Brake, brake, wiener

LEVELS = np.array([0.01, 0.2, 0.5, 0.95])


@pytest.mark.parametrize("kind", ["ekf", "ukf"])
@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (hac.LogNormal(np.log(1e-6), 0.5), stats.lognorm(0.5, scale=1e-6)),
        (hac.Uniform(5e-7, 2e-6), stats.uniform(5e-7, 1.5e-6)),
    ],
)
def test_an_unseen_wear_rate_keeps_the_shape_of_its_prior(kind, prior, law):
    settings = {"every": "1 h", "horizon": "99 h", "samples": 4000}
    result = hac.run(
        brake(duration="1 h", plant__parameters__wear=prior, estimator__kind=kind, predictor=settings)
    )
    np.testing.assert_allclose(
        result.predictions[1].quantile(LEVELS), 8 / (0.3 * 30**2 * law.isf(LEVELS)), rtol=0.01
    )
    assert not result.warnings


def test_a_partly_learnt_rate_has_the_exact_posterior():
    scenario = wiener(
        duration=2, plant__process_noise=0, plant__parameters__rate=hac.LogNormal(np.log(0.01), 0.5)
    )
    result = hac.run(hac.load(scenario, {"predictor": {"every": 2, "horizon": 2000, "samples": 4000}}))
    time, readings = result.trajectory["time"], result.trajectory["wear_measured"]
    rates = np.linspace(1e-4, 0.08, 20_000)
    density = stats.lognorm(0.5, scale=0.01).pdf(rates) * stats.norm(np.outer(rates, time), 0.02).pdf(
        readings
    ).prod(axis=1)
    exact = 1 / np.interp(1 - LEVELS, density.cumsum() / density.sum(), rates)
    np.testing.assert_allclose(result.predictions[1].quantile(LEVELS), exact, rtol=0.01)


class Exponential(Brake):
    exponent = hac.Parameter(hac.Normal(0, 0.5))

    def rates(self):
        return super().rates() | {"pad": super().rates()["pad"] * np.exp(self.exponent)}


def test_an_unseen_exponent_keeps_its_tails():
    settings = {"every": "1 h", "horizon": "99 h", "samples": 4000}
    result = hac.run(brake(duration="1 h", plant__model=Exponential, predictor=settings))
    exact = 8 / (0.3e-6 * 30**2 * stats.lognorm(0.5).isf(LEVELS))
    np.testing.assert_allclose(result.predictions[1].quantile(LEVELS), exact, rtol=0.02)
    assert not result.warnings


def test_an_unseen_first_value_keeps_the_shape_of_its_prior():
    settings, prior = {"every": "1 h", "horizon": "99 h", "samples": 4000}, hac.Uniform(5, 10)
    result = hac.run(brake(duration="1 h", plant__initial__pad=prior, predictor=settings))
    exact = (3 + 5 * LEVELS) / (0.3e-6 * 30**2)
    np.testing.assert_allclose(result.predictions[1].quantile(LEVELS), exact, rtol=0.01)


class Crank(hac.Model):
    """Its unseen wear follows an angle that lies on the seam."""

    wear, angle = hac.State(hac.Uniform(0, 1)), hac.State(hac.Normal(np.pi, 0.1), wrap=2 * np.pi)

    def step(self):
        return {"wear": self.wear + np.sin(self.angle)}


def test_an_angle_at_its_seam_does_not_spoil_the_shape_of_a_first_value():
    estimate, rng = started(Crank, 1, kind="ekf"), np.random.default_rng(0)
    estimate.data.P[:] = [[1 / 12 + 0.01, -0.01], [-0.01, 0.01]]  # one step on
    wear, angle = reshaped(estimate, estimate.sample(4000, rng), rng)
    np.testing.assert_allclose(np.quantile(wear + angle % (2 * np.pi) - np.pi, LEVELS), LEVELS, atol=0.02)
