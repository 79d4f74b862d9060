"""Fatigue, shocks, hazards and spare parts: the figures of docs/wear.md. Run with -s to see them."""

import numpy as np
import pytest
import rainflow
from scipy import stats

import hac
from tests.machines import (
    Fan,
    Fans,
    Mast,
    Pump,
    Struck,
    first_lives,
    logged_damage,
    open_loop,
    stress_history,
    struck_by,
    two_of_three,
    weld,
)

LAWS = {
    "weibull": (Pump, 1.0, stats.weibull_min(2, scale=100).cdf),
    "two of three": (Fans, 3.0, two_of_three),
    "shocks": (Struck, 1.0, struck_by),
}


@pytest.mark.parametrize(("slope", "within"), [(3, 0.02), (4, 0.02), (5, 0.02), (10, 0.05)])
def test_damage_agrees_with_the_rainflow_package(slope, within):
    model, errors = weld(strength=4.0, slope=slope), []
    for band in ("narrow", "broad", "two"):
        for seed in range(3):
            stress = stress_history(band, 100_000, seed)
            counted = sum(n * (size / 4) ** slope for size, n in rainflow.count_cycles(stress)) / 1e6
            errors.append(logged_damage(model, stress) / counted - 1)
    print(f"slope {slope}: from {min(errors):+.2%} to {max(errors):+.2%}")
    assert np.abs(errors).max() < within


@pytest.mark.parametrize("name", LAWS)
def test_simulated_lives_follow_the_closed_form(name):
    model, load, law = LAWS[name]
    scenario = open_loop(model, 2000, 0.05, load, estimator={"kind": "none"})
    found = stats.kstest(hac.study(scenario, runs=2000, workers=1).to_pandas()["end_of_life"], law)
    print(f"{name}, simulated: {found.statistic:.4f}, p = {found.pvalue:.2f}")
    assert found.pvalue > 1e-3


@pytest.mark.parametrize("method", ["full", "implicit", "averaged"])
@pytest.mark.parametrize("name", LAWS)
def test_predicted_lives_follow_the_closed_form(name, method):
    model, load, law = LAWS[name]
    dt = 0.05 if method == "full" else 1e-4
    lives = first_lives(open_loop(model, 400, dt, load, predictor__method=method, predictor__samples=40_000))
    gap = stats.kstest(lives, law).statistic
    print(f"{name}, {method}: {gap:.4f}")
    assert gap < 0.01


class Unsure(Pump):
    scale = hac.Parameter(hac.LogNormal(np.log(100), 0.5))


@pytest.mark.parametrize("kind", ["ekf", "ukf", "pf"])
def test_survival_tells_of_an_uncertain_scale(kind):
    times, scales = (
        np.linspace(150, 1800, 4000),
        100 * np.exp(0.5 * stats.norm.ppf(np.arange(0.5, 2000) / 2000)),
    )
    alive = np.exp(-((times[:, None] / scales) ** 2)).mean(axis=1)
    estimator = {"kind": kind} | ({"particles": 4000} if kind == "pf" else {})
    monitor = hac.Monitor(open_loop(Unsure, 600, 0.5, estimator=estimator, predictor__samples=8000))
    for time in range(0, 151, 10):
        monitor.update(time, load=1.0)
    exact = np.interp([0.05, 0.5, 0.95], 1 - alive / alive[0], times)
    assert monitor.predict().quantile([0.05, 0.5, 0.95]) == pytest.approx(exact, rel=0.03)


class Brittle(Mast):
    damage = hac.Fatigue(strength=hac.LogNormal(0, 0.05), cycles=500, slope=4)


class Liners(hac.Assembly):
    a = b = c = Struck
    needed = 2
    flow = hac.Input(1.0)

    def couplings(self):
        return {f"{part}_load": self.flow * getattr(self, f"{part}_working") for part in "abc"}


@pytest.mark.parametrize(
    ("model", "dt", "changes"),
    [
        (Pump, 0.5, {}),
        (Liners, 0.5, {}),
        (Struck, 0.5, {"estimator": {"kind": "ukf"}}),
        (
            Struck,
            0.5,
            {
                "estimator": {"kind": "pf", "particles": 2000},
                "plant__noise": {"error": {"normal": [0, 0.03]}},
            },
        ),
        (Brittle, 0.1, {}),
        (
            Brittle,
            0.1,
            {"plant__noise": {"error": {"normal": [0, 0.4]}}},
        ),  # the readings tell part of the stress
        (Brittle, 0.1, {"plant__noise": {"error": {"normal": [0, 100.0]}}}),
    ],
)
def test_filters_and_predictions_hold(model, dt, changes):
    scenario = open_loop(model, 800, dt, predictor__samples=64, predictor__method="full", **changes)
    found = hac.check(scenario, runs=150, workers=1)
    print(found)
    assert all(check.holds for check in found.checks if check.name != "step")


def test_replanning_keeps_the_risk_of_a_hazard():
    planner = {"kind": "offset", "target_life": 100, "risk": 0.1, "low": 0.0, "every": 20}
    scenario = open_loop(Fan, 100, 0.1, planner=planner, predictor={"samples": 500, "start": 1000})
    early = 1 - hac.study(scenario, runs=300, workers=1).to_pandas()["target_met"].mean()
    print(f"{early:.1%} early")
    assert 0.03 < early < 0.1 + 2 * np.sqrt(0.09 / 300)


class Leaning(Mast):
    """The load pushes it over, so its stress has slow cycles as well."""

    push = hac.State(0.0)
    lean = hac.Parameter(0.0)
    damage = hac.Fatigue(strength=3.0, cycles=1e4, slope=4)

    def rates(self):
        force = self.gust + 4 * (self.lean * self.push - self.sway) - 0.4 * self.speed
        return {"sway": self.speed, "speed": force, "push": (self.load - self.push) / 3, "damage": self.sway}


@pytest.mark.filterwarnings("ignore:.*not shown to agree")
@pytest.mark.parametrize("lean", [0.0, 4.0, 10.0])
def test_averaged_fatigue_agrees_with_every_sample(lean):
    mission = {"kind": "random", "every": 600, "value": {"uniform": [0, 1]}} if lean else 1.0

    def simulation(span, cycles, method):
        values = {"lean": lean, "damage_cycles": cycles}
        predictor = {"method": method, "samples": 128, "horizon": span, "start": 2 * span}
        return hac.Simulation(
            open_loop(Leaning, span, 0.1, mission, plant__parameters=values, predictor=predictor)
        )

    paths = simulation(6e4, 1e12, "full").predict(at=[5e3, 5.5e4]).trajectories["damage"]
    rate = np.diff(paths).mean() * 1e12 / 5e4
    life = simulation(1e7, rate * 5e6, "averaged").predict().quantile(0.5)
    print(f"lean {lean}: damage at {rate:.4f}, and the averaged life is off by {life / 5e6 - 1:+.1%}")
    assert life == pytest.approx(5e6, rel=0.04)


def test_long_steps_count_the_cycles_of_the_load():
    stairs = {"kind": "periodic", "period": 400, "values": [0.0, 5.0, 10.0, 6.0]}
    lives = first_lives(
        open_loop(weld(), 4e5, 0.01, stairs, predictor__method="implicit", predictor__samples=64)
    )
    assert lives == pytest.approx(1000 * 400, rel=0.015)


def test_a_particle_filter_warns_of_a_shock_that_it_has_missed():
    monitor = hac.Monitor(open_loop(Struck, 100, 0.5, estimator={"kind": "pf"}, predictor__start=100))
    for time, wear in enumerate([0.0, 0.01, -0.01]):
        monitor.update(time / 2, load=1.0, wear=wear)
    assert not any("missed part of a shock" in warning for warning in monitor.warnings)
    monitor.update(1.5, wear=0.8)
    assert monitor.estimate["wear"] < 0.7
    assert any("missed part of a shock" in warning for warning in monitor.warnings)
