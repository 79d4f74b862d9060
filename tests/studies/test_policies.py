import numpy as np
import pytest

import hac
from hac.studies.design import life_seed
from tests.support import wiener

COSTS = {"preventive": 1.0, "failure": 5.0}
STEADY = {"plant__process_noise": 0, "plant__parameters__rate": hac.Uniform(0.006, 0.014), "dt": 0.5}


def test_a_good_sensor_gets_nearly_the_whole_life():
    scenario = wiener(**STEADY, predictor__every=30, predictor__samples=100)
    policies = hac.compare_replacement(scenario, 20, **COSTS)
    blind = wiener(**STEADY, estimator__kind="none")
    lives = np.array([hac.run(blind, seed=life_seed(0, run)).time for run in range(20)])
    assert policies.run_to_failure.cost_rate == pytest.approx(5 / lives.mean())
    ages = lives[:, None] - 1e-6
    fixed = np.where(lives <= ages, 5, 1).sum(1) / np.minimum(lives, ages).sum(1)
    assert policies.fixed_age.cost_rate == pytest.approx(fixed.min())
    assert 0.93 * lives.mean() < policies.on_condition.service < lives.mean()
    assert policies.saving_interval[0] < policies.saving < policies.saving_interval[1]
    assert policies.saving == pytest.approx(1 - policies.on_condition.cost_rate / fixed.min())


def test_a_prediction_after_the_replacement_has_no_say():
    scenario = wiener(**STEADY, predictor__every=95, predictor__samples=2000)
    policies = hac.compare_replacement(scenario, 8, **COSTS)
    assert policies.on_condition.service < 80  # from the prior alone, the best age is near the shortest life


@pytest.mark.parametrize(
    ("changes", "words"), [({"duration": 5}, "outlived"), ({"estimator__kind": "none"}, "estimator")]
)
def test_lives_must_end_and_be_monitored(changes, words):
    with pytest.raises(hac.InputError, match=words):
        hac.compare_replacement(wiener(**changes), 2, **COSTS)
