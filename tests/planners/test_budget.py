import numpy as np
import pytest
from scipy.stats import norm

import hac
from hac.simulation.life import Life
from tests.planners.plants import wander
from tests.support import wiener


def first_passage(drift, time=100.0, sigma=0.02):
    """The inverse Gaussian probability that Wiener wear reaches 1."""
    spread = sigma * np.sqrt(time)
    return norm.cdf((drift * time - 1) / spread) + np.exp(2 * drift / sigma**2) * norm.cdf(
        -(drift * time + 1) / spread
    )


def planned(**changes):
    settings = {"planner__kind": "offset", "planner__target_life": 100, "plant__noise": {"shock": 0.02}}
    return Life(wiener(duration=100, **settings | changes), detail=False).advisor


def test_the_first_plan_is_charged_for_what_the_lowest_reference_cannot_avoid():
    advisor = planned(planner__low=0.7, planner__risk=0.2, planner__every=1, predictor__samples=4000)
    assert advisor.spent == pytest.approx(first_passage(0.007), abs=0.015)


def test_nothing_is_charged_while_slowing_down_can_still_save_the_plant():
    assert planned(planner__every=1).spent == 0


def test_an_infeasible_first_plan_opens_no_account():
    advisor = planned(planner__low=0.95)
    assert (advisor.plan.feasible, advisor.spent) == (False, 0)


def test_long_steps_do_not_hide_first_passages():
    advisor = planned(
        dt=0.01, predictor={"method": "implicit", "steps": 2, "samples": 3000}, planner__risk=0.2
    )
    assert 0.16 < first_passage(0.01 * (1 + advisor.plan.offsets.item())) <= 0.2


def test_a_plan_is_offered_only_what_is_left():
    offered = []

    class Spendthrift(hac.OffsetPlanner):
        def plan(self, situation):
            offered.append(situation.risk)
            return super().plan(situation)

    for seed in range(5):
        hac.run(wander(Spendthrift, 0.2), seed=seed)
    assert max(offered) == offered[0] == 0.2
    assert 0 < min(offered) < 0.15
