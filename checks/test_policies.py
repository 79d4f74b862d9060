"""Policies against independent optima, over lives that they were not tuned on."""

import time

import numpy as np
import pytest
from scipy.stats import binomtest

import hac
from checks.optima import optimum
from checks.test_friction_drive import JUMP, RANDOM
from tests.policies.plants import SCENARIOS, Reference, task

LIVES = {
    "reference": 5000,
    "reference-1%": 5000,
    "hidden-rate": 5000,
    "crack": 5000,
    "mill": 2000,
    "servo": 500,
}


def served(table, total):
    """Each life's total up to the target or its failure."""
    return table[f"{total}_at_target"].fillna(table[total]).to_numpy()


@pytest.mark.parametrize("name", LIVES)
def test_near_the_optimum_at_its_risk(name):
    scenario, lives = hac.Scenario(**SCENARIOS[name] | {"predictor": {"start": "99 year"}}), LIVES[name]
    planner, started = scenario.planner, time.process_time()
    hac.Simulation(scenario)
    took = time.process_time() - started
    table = hac.study(scenario, lives).to_pandas()
    early, totals = int((~table["target_met"].astype(bool)).sum()), served(table, planner.total)
    ratio, error = np.array([totals.mean(), totals.std() / np.sqrt(lives)]) / optimum(name)
    print(
        f"\n{name}: {early / lives:.2%} of {lives} early; {ratio:.3f} ± {error:.3f} of the best; {took:.0f} s"
    )
    assert binomtest(early, lives, planner.risk, alternative="greater").pvalue > 0.05
    assert early > planner.risk / 2 * lives
    assert ratio >= 0.97 if planner.maximise else ratio <= (1.03 if name == "servo" else 1.05)


def test_the_friction_drive_with_unannounced_jumps():
    policy, found = {"planner.kind": "policy"}, []
    for changes in ({}, policy, policy | {"planner.fixed": True}):
        table = hac.study(hac.load("friction-drive", RANDOM | JUMP | changes), 40).to_pandas()
        early = int((~table["target_met"].astype(bool)).sum())
        found.append((early, table["distance"].mean(), served(table, "distance").mean()))
        print(
            f"\n{changes}: {early} of 40 early; {found[-1][1]:,.0f} m in all, {found[-1][2]:,.0f} by the target"
        )
    offset, *policies = found
    assert all(early <= offset[0] and distance >= offset[1] for early, distance, _ in policies)


class Smooth(Reference):
    shock, error = hac.Noise(std=0.001), hac.Noise(std=0.005)

    def rates(self):
        return {"wear": 0.02 * self.load**2 + self.shock}


HEAVY = {
    "steady": (2.0, 100),
    "on and off": ({"kind": "periodic", "period": 20, "values": [0, 2, 0, 2]}, 50),
    "a long pause": ({"kind": "piecewise", "times": [0, 20, 80], "values": [2, 0, 2]}, 40),
}


@pytest.mark.parametrize(("mission", "busy"), HEAVY.values(), ids=HEAVY)
def test_under_a_heavy_demand_it_finds_the_even_load_that_just_lasts(mission, busy):
    result = hac.run(
        hac.Scenario(**task(Smooth, mission, every=10, risk=0.1) | {"predictor": {"start": 999}})
    )
    assert result.policies[0]["expected"] == pytest.approx(busy * (2 - (50 / busy) ** 0.5) ** 2, rel=0.05)
    assert result.policies[0]["price_of_life"] > 0  # so no constant setting took its place


class Hot(Reference):
    kelvin = hac.Input(300.0)

    def rates(self):
        return {"wear": 0.0125 * self.load**2 * np.exp(20 - 6000 / self.kelvin) + self.shock}

    def totals(self):
        return {"work": self.load}


def test_a_small_change_of_a_steep_input_brings_a_new_policy():
    warmer = {"events": [{"at": 1, "set": {"plant.kelvin": 308}}], "predictor": {"start": 999}}
    result = hac.run(hac.Scenario(**task(Hot, low=0.2) | warmer))
    assert [found["time"] for found in result.policies] == [0, 5]
    assert result.policies[1]["expected"] > 3 * result.policies[0]["expected"]


def test_what_was_delivered_before_the_first_plan_counts_towards_a_demand():
    settings = task(Hot, low=0.3, start=30, minimise="risk", demand={"work": 80})
    changed = {"events": [{"at": 10, "set": {"planner.low": 0.31}}], "predictor": {"start": 999}}
    last = hac.run(hac.Scenario(**settings | changed)).policies[-1]
    assert last["feasible"]
    assert last["expected"] == pytest.approx(50, rel=0.01)


def test_a_fixed_policy_says_that_it_cannot_heed_what_the_estimator_was_told():
    told = {
        "events": [{"at": 0, "set": {"estimator.wear": 0.3, "plant.wear": 0.3}}],
        "predictor": {"start": 999},
    }
    result = hac.run(hac.Scenario(**task(Reference, low=0.3, fixed=True) | told))
    assert any("fixed policy cannot" in warning for warning in result.warnings)
