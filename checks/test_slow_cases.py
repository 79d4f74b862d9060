"""Cases that take too long to run, or to compile, for the tests, which have quicker ones of each kind."""

import pytest
from scipy.stats import binomtest

import hac
from tests.cases import test_torsion_bar_case
from tests.estimators import test_variance
from tests.planners import test_mpc
from tests.planners.plants import lives, wander
from tests.support import HOUR


def test_a_plan_for_a_quick_cycle_is_the_closed_forms():
    cycle = {"kind": "periodic", "period": "10 min", "values": [30, 0, 24], "weights": [0.2, 1, 3]}
    test_mpc.test_a_plan_for_a_known_drive_is_the_closed_forms(cycle, 2)


@pytest.mark.parametrize("goal", [0.05, 0.2])
def test_variance_control_holds_the_spread_in_the_particle_filter(goal):
    test_variance.test_it_holds_the_spread_of_a_learnt_rate_in_any_filter("pf", goal)


def test_the_torsion_bars_comparison_with_the_papers_filter(monkeypatch):
    test_torsion_bar_case.compare(monkeypatch)


def test_the_account_foretells_the_early_failures():
    early, spent = lives(wander("offset", 0.3), 80)
    assert spent.mean() <= 0.3
    assert binomtest(int(early.sum()), len(early), spent.mean()).pvalue > 0.01


def test_the_drive_reaches_its_target_with_the_particle_filter():
    result = hac.run(
        hac.load("friction-drive", {"dt": 0.1, "estimator.kind": "pf", "predictor.every": "3 h"})
    )
    assert 9 * HOUR < result.end_of_life < 9.1 * HOUR
    assert 4 * HOUR < result.restarts[0] < 4.5 * HOUR
    # After many resamplings the 500 particles are worth about ten, which cannot show a tail of 5 %.
    assert [warning.split(",")[0] for warning in result.warnings] == [
        "The particles are too few to show a risk of 0.05"
    ]
