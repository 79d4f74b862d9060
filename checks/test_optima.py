"""The optima that policies are held against are themselves right, and are those of the plants that hac runs."""

import numpy as np
import pytest
from scipy.stats import binomtest, sem

import hac
from checks import optima
from tests.policies.plants import SCENARIOS


@pytest.mark.parametrize(("name", "known"), [("reference", 2.399), ("reference-1%", 2.807)])
def test_the_reference_plant_has_its_known_optimum(name, known):
    assert optima.optimum(name, strict=True) == pytest.approx(known, rel=0.005)


@pytest.mark.parametrize("name", optima.PROGRAMMES)
def test_each_optimum_is_reached_by_its_own_policy_with_no_grid(name):
    build, risk = optima.PROGRAMMES[name]
    programme = build()
    value, price = optima.at_the_best_price(programme, risk)
    cost, early = programme.lives(programme.solve(price)[1], 400_000, np.random.default_rng(0))
    at_the_risk = cost + price * (early - risk)
    print(f"\n{name}: {value:.4f}, and by simulation {at_the_risk.mean():.4f} ± {sem(at_the_risk):.4f}")
    assert at_the_risk.mean() == pytest.approx(value, rel=0.01)


def unplanned(name, lives, changes):
    scenario = hac.load(hac.Scenario(**SCENARIOS[name] | {"planner": {"kind": "none"}}), changes)
    found = hac.study(hac.load(scenario, {"estimator.kind": "none"}), lives).to_pandas()
    return found, (found["time"] < found["time"].max()).to_numpy()


@pytest.mark.parametrize(
    ("name", "load", "total"),
    [("reference", 0.86, "tracking_cost"), ("hidden-rate", 0.8, "tracking_cost"), ("crack", 0.8, "delay")],
)
def test_hac_runs_the_plants_that_were_optimised(name, load, total):
    programme = optima.PROGRAMMES[name][0]()
    if name == "hidden-rate":
        policy = np.full((optima.PLANS, 5, len(programme.means), len(programme.wear)), load)
    else:
        policy = np.full((optima.PLANS, 1, len(programme.edges)), abs(programme.settings - load).argmin())
    cost, early = programme.lives(policy, 100_000, np.random.default_rng(0))
    lives, failed = unplanned(name, 1000, {"controller.reference": load})
    ours = lives["time"] * (1 - load) ** 2 if total == "tracking_cost" else lives[total]
    assert binomtest(failed.sum(), len(failed), early.mean()).pvalue > 0.001
    assert ours.mean() == pytest.approx(cost.mean(), abs=3.3 * sem(ours))


def test_the_servo_at_its_best_gains_has_the_cost_and_the_risk_of_the_linear_loop():
    cost, kp, ki = optima.servo()
    lives, failed = unplanned("servo", 1000, {"controller.kp": kp, "controller.ki": ki})
    print(f"\nservo: {cost:.4f}, and by simulation {lives['tracking_cost'].mean():.4f}; {failed.sum()} early")
    assert binomtest(failed.sum(), len(failed), 0.05).pvalue > 0.001
    assert lives["tracking_cost"].mean() == pytest.approx(cost, rel=0.005)
