"""Policies against optima and closed forms. `checks/test_policies.py` has the long statistical runs."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.stats import binomtest, norm

import hac
from checks.optima import optimum
from hac.policies.emulation import _shrunk
from tests.policies.plants import SCENARIOS, Reference, task

QUIET = {"predictor": {"samples": 50, "start": 999}}


class Working(Reference):
    def totals(self):
        return {"work": self.load}


class Ageing(Working):
    total_units = {"work": "t"}  # noqa: RUF012

    def rates(self):
        return {"wear": 0.004 + 0.0125 * self.load**2 + self.shock}


def run(settings, **more):
    return hac.run(hac.Scenario(**settings | QUIET | more))


@pytest.mark.parametrize(("name", "worst"), [("reference", 1.05), ("mill", 0.97)])
def test_it_is_near_the_optimum_and_spends_its_risk(name, worst):
    (found,) = run(SCENARIOS[name]).policies
    assert abs(found["expected"] / optimum(name) - 1) < abs(worst - 1)
    early, lives = found["simulated_failures"], found["simulated_lives"]
    assert early > 0.025 * lives
    assert binomtest(early, lives, 0.05, alternative="greater").pvalue > 0.01


def test_its_trials_are_lives_like_those_of_a_run():
    """Unlike them, a run goes through the advisor, with a rig of its own."""
    scenario = hac.Scenario(**SCENARIOS["reference"] | QUIET)
    results = [hac.run(scenario, seed=seed) for seed in range(60)]
    costs = np.array([result.totals_at_target["tracking_cost"] for result in results])
    assert all(result.policies == results[0].policies for result in results)
    assert abs(costs.mean() - results[0].policies[0]["expected"]) < 3 * costs.std() / np.sqrt(len(costs))


def test_the_most_work_in_a_whole_life_is_at_the_load_that_wears_as_fast_as_age():
    result = run(task(Ageing, low=0.2, target_life=None, maximise="work"), duration=300)
    best = np.sqrt(0.004 / 0.0125)
    assert np.median(result.trajectory["reference"]) == pytest.approx(best, rel=0.05)
    assert result.policies[0]["expected"] == pytest.approx(best / 0.008, rel=0.02)
    assert " t." in repr(result)
    assert "tracking" not in repr(result)


def test_the_least_risk_for_a_demand_is_below_that_of_the_even_load():
    (found,) = run(task(Working, low=0.5, minimise="risk", demand={"work": 86})).policies
    assert found["expected"] == pytest.approx(86, rel=0.005)
    assert found["failures"] / found["lives"] < norm.sf(1, 1.25 * 0.86**2, 0.12) / 4


def test_a_target_out_of_reach_is_named_with_the_risk_that_is_left():
    result = run(task(Reference, low=0.95))
    (found,), right = result.policies, norm.sf(1, 1.25 * 0.95**2, 0.12)
    assert found["failures"] / found["lives"] == pytest.approx(right, abs=0.04)
    assert found["price_of_life"] is None
    assert any("No allowed decisions reach the target" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("planner", "words"),
    [
        ({"maximise": "wrok"}, "wrok.*work"),
        ({"maximise": "work", "minimise": "work"}, "only one"),
        ({"demand": {"work": 5}}, "minimise"),
        ({"target_life": None}, "target_life"),
        ({"risk": 1e-7}, "offset"),
        ({"start": 120}, "start must come before"),
        ({"decide": {"plant.lod": [0, 1]}}, "lod"),
        ({"decide": {"reference": [1, 0.5]}}, "above"),
    ],
)
def test_what_cannot_be_planned_is_refused(planner, words):
    with pytest.raises(hac.InputError, match=words):
        run(task(Working, **planner))


def test_an_announced_change_brings_a_new_policy_unless_it_is_fixed():
    event = {"events": [{"at": 60, "set": {"planner.target_life": 110}}], "duration": 110}
    anew, fixed = (run(task(Reference, low=0.3, every=20, risk=0.2, fixed=x), **event) for x in (False, True))
    assert [found["time"] for found in anew.policies] == [0, 60]
    assert len(fixed.policies) == 1
    assert any("fixed policy cannot" in warning for warning in fixed.warnings)


def test_a_monitor_advises_as_the_run_did_and_keeps_the_policy_in_its_state(tmp_path, monkeypatch):
    import pandas as pd

    scenario = hac.Scenario(**SCENARIOS["mill"] | QUIET)
    result = hac.run(scenario, log=tmp_path / "log.csv")
    log = pd.read_csv(tmp_path / "log.csv")
    hac.Monitor(scenario, state=tmp_path / "state").read(log[:45])
    monkeypatch.setattr("hac.advice.steering._SHARED", None)  # so that nothing can be worked out
    found = hac.Monitor(scenario, state=tmp_path / "state").read(log[45:])
    planned = [plan.decisions["plant.derating"][0] for _, plan in result.plans]
    assert len(set(planned)) > 1
    assert found.advice["plant.derating"] == pytest.approx(planned)
    assert found.policies == result.policies
    for outcome in (found, result):
        hac.save(outcome, tmp_path / type(outcome).__name__)
        page = (tmp_path / type(outcome).__name__ / "report.html").read_text(encoding="utf-8")
        assert all(words in page for words in ("The policy for plant.damping", "Price of one more h"))
    with pytest.raises(hac.InputError, match=r"policy\.plant\.derating"):
        hac.plot(result, "policy.derating")
    plt.close("all")


def test_on_weighted_ramps_a_run_and_a_monitor_decide_as_the_trials_did(tmp_path):
    ramps = {
        "kind": "piecewise",
        "times": [0, 50, 100],
        "values": [1.5, 1, 0.5],
        "weights": [4, 1, 1],
        "ramps": True,
    }
    scenario = hac.Scenario(**task(Reference, ramps, low=0.3, every=10, risk=0.2) | QUIET)
    first, *others = (
        hac.run(scenario, seed=seed, log=None if seed else tmp_path / "log.csv") for seed in range(30)
    )
    costs = np.array([result.totals_at_target["tracking_cost"] for result in others])
    assert abs(costs.mean() - first.policies[0]["expected"]) < 3 * costs.std() / np.sqrt(len(costs))
    advice = hac.Monitor(scenario).read(tmp_path / "log.csv").advice
    planned = [plan.offsets[0, 0] for _, plan in first.plans]
    assert advice["reference"] - advice["demand"] == pytest.approx(planned, abs=1e-6)
    applied = (first.trajectory["reference"] - first.trajectory["demand"])[10::20]
    assert applied[: len(planned) - 1] == pytest.approx(planned[:-1], abs=1e-6)


def test_the_stand_in_filter_shrinks_errors_as_a_kalman_filter_does():
    rng, before = np.random.default_rng(0), np.array([[4.0, 1.5], [1.5, 1.0]])
    gain = before[:, :1] / (before[0, 0] + 0.5)
    after = before - gain @ before[:1]
    errors = rng.multivariate_normal([0, 0], before, 200_000)
    joint = np.cov(_shrunk(errors, after, rng).T, errors.T)
    assert joint[:2] == pytest.approx(np.hstack([after, after]), abs=0.015)
