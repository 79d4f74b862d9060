import math

import numpy as np
import pytest
from scipy import special, stats

import hac
from hac.cases import creep
from hac.cases.creep import blade_scores

BLIND = {"estimator.kind": "none"}


def test_a_steady_blade_follows_nortons_law():
    result = hac.run(hac.load("creep", BLIND | {"plant.process_noise": 0, "plant.parameters.omega3": 0}))
    rate = 7.5e-3 * math.exp(-290_000 / (8.31 * 1100)) * (0.0011 * (100 * math.pi) ** 2) ** 6
    assert rate == pytest.approx(2.0e-4, rel=0.03)
    assert result.end_of_life == math.ceil(1.5 / rate)


def test_a_steady_crack_follows_the_integral_of_paris_law():
    changes = {"plant.process_noise": 0, "plant.initial.depth": 1.0, "duration": 5000}
    result = hac.run(hac.load("fatigue-crack", BLIND | changes))
    assert result.end_of_life == pytest.approx((80**0.35 - 1) / (0.35 * 0.005), rel=2e-3)


def test_the_ultrasonic_sensor_follows_the_logit_law():
    path = hac.run(hac.load("fatigue-crack", BLIND)).trajectory
    noise = (
        special.logit(path["ultrasound_measured"] / 100) - 0.06 - 1.25 * special.logit(path["depth"] / 100)
    )
    assert stats.kstest(noise[np.isfinite(noise)], stats.norm(0, 0.47).cdf).pvalue > 0.01


def test_the_lives_that_the_cracks_constants_were_chosen_for_are_no_agreement():
    row = next(creep._cracks())
    assert (row.published, row.fitted, row.agrees) == ("452 and 631", True, False)


def test_a_few_blades_are_predicted_well():
    error, coverage = blade_scores(
        hac.load("creep", {"estimator.particles": 200, "predictor.samples": 64}), 12
    )
    assert error < 0.15
    assert 0.45 < coverage < 0.9
