"""The figures in docs/cases/pump-station.md."""

import numpy as np
from scipy.optimize import brentq

import hac
from hac.studies.statistics import mean_interval
from tests.plants.test_pump_station import risk_by_quadrature

YEAR = {"duration": "360 d", "predictor.start": "1 year"}
RUNS = 1000


def fixed(flows):
    return {"planner.kind": "none", "plant.inputs": dict(zip(("flow_a", "flow_b"), flows, strict=True))}


def expected_earnings(flows):
    scenario = hac.load(
        "pump-station", YEAR | fixed(flows) | {"predictor.horizon": "360 d", "predictor.samples": 20_000}
    )
    return hac.Simulation(scenario).predict(totals="earnings").totals["earnings"].mean()


def test_the_policy_keeps_its_risk_and_beats_the_best_fixed_split():
    even = brentq(lambda flow: risk_by_quadrature((flow, flow)) - 0.05, 0.7, 0.99)
    splits = [
        (even, even),
        *((a, brentq(lambda b, a=a: risk_by_quadrature((a, b)) - 0.05, 0.7, 1)) for a in (0.9, 0.93, 0.96)),
    ]
    best = max(splits, key=expected_earnings)
    studies = [
        hac.study(hac.load("pump-station", YEAR | changes), RUNS, workers=1)
        for changes in ({}, fixed(best) | {"estimator.kind": "none"})
    ]
    ours, theirs = (study.columns for study in studies)
    gain = mean_interval(ours["earnings"] - theirs["earnings"])
    print(f"\n{studies[0]}\nAt {np.round(best, 3)}: {studies[1]}")
    print(f"Gain {gain}, on {theirs['earnings'].mean():.0f}")
    print(
        "kWh for each m³:",
        [f"{lives['energy'].sum() / lives['water'].sum():.4f}" for lives in (ours, theirs)],
    )
    assert studies[0].settings[0]["risk"]["verdict"] in ("kept", "consistent")
    assert gain["low"] > 0


def test_hac_check_holds():
    print("\n", found := hac.check("pump-station", workers=1))
    assert found.verdict == "holds"
