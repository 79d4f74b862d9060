import numpy as np
import pytest
from scipy import stats

import hac
from hac.missions.markov import Random
from hac.planners import sampling
from hac.planners.evidence import Basis, Weighted, critical_rank
from hac.prognosis.prediction import Prediction
from tests.planners.exact import unseen
from tests.planners.rare import PLANTS, first_plan


@pytest.mark.parametrize("name", ["lognormal rate", "noise", "squared noise", "two parts", "mission"])
def test_a_small_risk_is_kept_and_not_wasted(name):
    share, advisor = first_plan(name, 1e-4)
    assert 0.3 < share < 1
    assert not advisor.warnings()


def test_a_failure_that_strikes_at_once_is_planned_on_plain_samples():
    assert 0.3 < first_plan("wear and gusts", 1e-3)[0] < 1


@pytest.mark.parametrize("name", ["gusts", "noise"])
def test_a_risk_that_no_affordable_samples_show_is_reported(name, monkeypatch):
    monkeypatch.setattr(sampling, "_MOST_WORK", 1e5)
    assert "predictor.samples to 100,000" in first_plan(name, 1e-4)[1].warnings()[0]


@pytest.mark.parametrize(("kind", "changes"), [("mpc", {"planner__defer": False}), ("randomised", {})])
def test_other_planners_keep_a_small_risk(kind, changes):
    assert 0.05 < first_plan("normal rate", 1e-3, kind=kind, **changes)[0] < 1


def test_a_small_risk_out_of_reach_gets_the_safest_plan():
    for seed in range(2):
        plan = first_plan("noise", 1e-4, seed, planner__low=0.9)[1].plan
        assert (plan.offsets.item(), plan.feasible) == (pytest.approx(-0.1), False)


def test_a_small_risk_holds_over_a_life_of_plans():
    assert 3e-4 < unseen("offset", 1e-3, 0, planner__every=20) < 1e-3


def test_split_samples_give_the_probability_under_other_plans_too():
    found = []

    class Curious(hac.OffsetPlanner):
        def plan(self, situation):
            found.append([situation.predict(hac.Plan(x), at=[50, 100]) for x in (-0.2, -0.3, -0.4)])
            return super().plan(situation)

    first_plan("noise", 1e-4, kind=Curious)
    for prediction, load in zip(found[-1], (0.8, 0.7, 0.6), strict=True):
        assert prediction.probability_before(100.5) == pytest.approx(PLANTS["noise"][2](load), rel=0.35)
    assert prediction.weights @ prediction.trajectories["wear"][:, 0] == pytest.approx(0.3, rel=0.2)
    costs = {"preventive": 1, "failure": 1000}
    given = hac.plan_replacement(prediction, **costs, weights=prediction.weights)
    assert hac.plan_replacement(prediction, **costs).wait == given.wait


@pytest.mark.parametrize(("particles", "warned"), [(500, True), (50_000, False)])
def test_a_cloud_is_given_tails_and_says_when_they_decide(particles, warned):
    share, advisor = first_plan("normal rate", 1e-3, estimator=hac.PF(particles=particles))
    assert 0.3 < share < 1
    assert ("Raise estimator.particles" in advisor.plan.note) == warned


def test_few_particles_do_where_the_risk_is_in_the_future():
    share, advisor = first_plan("noise", 1e-3, estimator=hac.PF())
    assert 0.3 < share < 1
    assert not advisor.plan.note


def test_more_samples_do_not_make_a_cloud_worth_more():
    ekf, pf = (
        first_plan("normal rate", 0.05, estimator=estimator, predictor__samples=20_000)[0]
        for estimator in (hac.EKF(), hac.PF(particles=200))
    )
    assert pf < 0.65 * ekf


@pytest.mark.parametrize("copies", [1, 10])
def test_copies_of_a_sample_count_once(copies):
    families = np.repeat(np.arange(10_000), copies)
    lives = Prediction(0.0, 1e5, families.astype(float), families * 0, ("worn",))
    basis = Basis(np.full(len(families), 1 / len(families)), families, 0.95)
    allowed = critical_rank(Weighted.of(lives, basis), 0.002) // copies
    assert stats.poisson.cdf(allowed, 20) <= 0.05 < stats.poisson.cdf(allowed + 1, 20)
    assert Weighted.of(lives, basis).quantile(0.25) == lives.quantile(0.25)


def test_a_branched_mission_keeps_its_past_and_its_law():
    rng = np.random.default_rng(0)
    mission = Random(every=1, levels=[0.0, 1.0], transitions=[[0.9, 0.1], [0.3, 0.7]])
    futures = mission.forecast(0.0, 5.0, np.zeros(1), 4000, "", rng)
    which = np.resize(np.flatnonzero(futures.values[:, 2, 0])[:2], 4000)
    values = futures.branched(which, 2.5, rng).values
    assert (values[:, :3] == futures.values[which, :3]).all()
    assert values[:, 3].mean() == pytest.approx(0.7, abs=0.03)
