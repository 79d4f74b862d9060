"""The built-in machines under their policies: the risk, the gain over the best fixed setting, and `hac check`.

The fixed settings come from closed forms and from the simulator, so they owe nothing to the predictor.
"""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar
from scipy.special import ndtr, ndtri
from scipy.stats import binomtest

import hac
from checks import optima

RISK = 0.05
UNPLANNED = {"planner.kind": "none", "estimator.kind": "none"}


def at_the_target(name, changes, seed=0):
    """One life with no planner, run up to the target."""
    scenario = hac.load(name, UNPLANNED | changes | {"seed": seed})
    simulation = hac.Simulation(scenario)
    simulation.advance(scenario.planner.target_life)
    return simulation.result()


def best_servo():
    return dict(zip(("controller.kp", "controller.ki"), map(float, optima.servo(RISK)[1:]), strict=True))


def best_battery():
    """Only the pace of ageing is left to chance. So the cell at its 95th percentile must just reach the target."""

    def life(rate, level, ageing):
        cell = {"ageing": ageing, "least_capacity": 0}
        inputs = {"charge_rate": rate, "upper_soc": level}
        quiet = {"plant.noise.capacity_error": 0}
        return at_the_target("battery", quiet | {"plant.parameters": cell, "plant.inputs": inputs})

    def level_for(rate):
        def spare(level):
            return life(rate, level, np.exp(0.15 * ndtri(1 - RISK))).trajectory["capacity_measured"][-1] - 0.8

        return 1.0 if spare(1.0) > 0 else brentq(spare, 0.6, 1, xtol=3e-4)

    def loss(rate):
        return -life(rate, level_for(rate), 1.0).totals["energy"]

    rate = float(minimize_scalar(loss, bounds=(0.28, 0.45), options={"xatol": 0.01}).x)
    return {"plant.inputs.charge_rate": rate, "plant.inputs.upper_soc": level_for(rate)}


def best_turbine(weathers=40):
    """More damping always pays, so it takes the most. The strength only scales the damage, with its cube."""

    def damage(derating, seed):
        changes = {
            "plant.parameters.damage_strength": 560.0,
            "plant.inputs": {"derating": derating, "damping": 0.1},
        }
        return np.log(1e3 * at_the_target("wind-turbine", changes, seed).trajectory["damage"][-1])

    # The weather mostly scales all settings alike, so one setting meets many weathers and the others meet a few.
    deratings, many = (0.5, 0.6, 0.7, 0.8, 1.0), np.array([damage(0.7, k + 1) for k in range(weathers)])
    shifts = [np.mean([damage(x, k + 1) - many[k] for k in range(4)]) for x in deratings]
    shift = brentq(lambda x: np.mean(ndtr((many + x) / (3 * 0.05))) - RISK, -3, 3)
    return {"plant.inputs.derating": float(np.interp(shift, shifts, deratings)), "plant.inputs.damping": 0.1}


MACHINES = {  # the best fixed setting, and the lives for the study and for the check
    "servo": (best_servo, 400, 100),
    "battery": (best_battery, 40, 12),
    "wind-turbine": (best_turbine, 60, 12),
}


def up_to_the_target(name, runs, changes):
    """How many lives were early, and for each life the objective's total and the time in service."""
    planner = hac.load(name).planner
    short = {"duration": planner.target_life, "predictor.start": "99 year"}
    study = hac.study(hac.load(name, short | changes), runs, workers=1)
    lives = study.to_pandas()
    assert lives["error"].isna().all()
    print(f"\n{study}")
    return (
        int((~lives["target_met"].astype(bool)).sum()),
        lives[planner.total].to_numpy(),
        lives["time"].to_numpy(),
    )


@pytest.mark.parametrize("name", MACHINES)
def test_the_policy_keeps_its_risk_and_beats_the_best_fixed_setting(name):
    best, runs, maximised = MACHINES[name][0](), MACHINES[name][1], hac.load(name).planner.maximise
    (early, *ours), (fixed, *theirs) = (up_to_the_target(name, runs, c) for c in ({}, UNPLANNED | best))

    def gain(lives):
        """Failing early must not pay: so what is made counts in all, and a cost for each hour in service."""
        new, old = (
            totals[lives].mean(axis=-1) / (1 if maximised else -times[lives].mean(axis=-1))
            for totals, times in (ours, theirs)
        )
        return (new - old) / abs(old)

    low, high = np.quantile(gain(np.random.default_rng(0).integers(runs, size=(4000, runs))), [0.025, 0.975])
    print(f"\n{name}: {early} of {runs} lives early, and {fixed} at {best}")
    print(
        f"Gain {gain(slice(None)):.1%} ({low:.1%} to {high:.1%}): {ours[0].mean():.4g} against {theirs[0].mean():.4g}"
    )
    assert binomtest(early, runs, RISK, "greater").pvalue > 0.025
    assert binomtest(fixed, runs, RISK).pvalue > 0.01, "the fixed setting must run the same risk"
    assert low > 0


@pytest.mark.parametrize("name", MACHINES)
def test_hac_check_holds(name):
    print(f"\n{name}:", found := hac.check(name, MACHINES[name][2], workers=1))
    assert found.verdict == "holds"
