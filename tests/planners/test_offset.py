import numpy as np
import pytest
from scipy import stats

import hac
from hac.planners.evidence import allowed_failures
from tests.support import HOUR, brake, changed


@pytest.mark.parametrize("kind", ["offset", "iterative"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_users_plant_is_slowed_just_enough(kind, sign):
    result = hac.run(
        brake(
            controller__reference=30 * sign, planner={"kind": kind, "target_life": "10 h", "every": "30 min"}
        )
    )
    speed = np.sqrt(8 / (1e-6 * 0.3 * 10 * HOUR))
    assert np.median(result.trajectory["reference"]) == pytest.approx(sign * speed, rel=2e-3)
    assert 10 * HOUR <= result.end_of_life < 10.02 * HOUR


def test_the_offset_is_the_closed_forms_with_a_small_margin():
    scenario = changed("friction-drive", duration=1, planner__target_life="15 h", estimator__bounds__alpha=0)
    m = stats.norm(1.1e-6, 1e-7).isf([0.05, 0.03])
    fastest, cautious = np.sqrt((11**2 - 0.5**2) / (2 * m * 15 * HOUR)) * 0.35 / 0.625
    assert cautious < hac.run(scenario).trajectory["reference"][0] < fastest


def test_a_target_that_is_met_anyway_changes_nothing():
    result = hac.run(brake(planner={"kind": "offset", "target_life": "5 h", "every": "1 h"}))
    assert (result.trajectory["reference"] == 30).all()


@pytest.mark.parametrize("kind", ["offset", "iterative"])
def test_a_target_out_of_reach_is_reported(kind):
    result = hac.run(brake(planner={"kind": kind, "target_life": "11 h", "low": 29, "every": "1 h"}))
    assert "No allowed reference" in result.warnings[0]
    assert result.trajectory["reference"][-1] == 29
    assert result.target_met is False


def test_a_restart_calls_for_a_new_plan():
    result = hac.run(changed("friction-drive", dt=0.05, duration="4.5 h", planner__every="3 h"))
    assert [time for time, _ in result.plans][:3] == [0, 3 * HOUR, result.restarts[0]]


@pytest.mark.parametrize(("samples", "risk"), [(1000, 0.05), (300, 0.01), (100, 0.2), (20, 0.05)])
def test_the_margin_is_the_binomial_tests(samples, risk):
    k = allowed_failures(samples, risk)
    assert stats.binom.cdf(k, samples, risk) <= 0.05 < stats.binom.cdf(k + 1, samples, risk)
