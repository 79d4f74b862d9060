"""Maintenance against renewal theory, and the figures in docs/maintenance.md."""

import numpy as np
import pytest
from scipy import stats

import hac
from tests.machines import Fans, Pump, open_loop
from tests.maintenance.forms import maintained, replacement_by_age
from tests.support import ROOT, changed, wiener
from tests.test_docs import snippets


def compare(name, scenario, runs, **exact):
    """Each figure must lie within its 99.9 % interval, but for the job that a run's end cuts off."""
    found = hac.study(scenario, runs, workers=1).settings[0]["maintenance"]
    unpaid = 1 / (found["preventive"] + found["corrective"])
    for key, value in exact.items():
        half = np.ptp(found["intervals"][key]) / 2
        print(f"\n{name}, {key}: {found[key]:.5g} ± {half:.2g}, exactly {value:.5g}", end="")
        assert found[key] == pytest.approx(value, abs=1.8 * half + unpaid * value)


@pytest.mark.parametrize(
    ("name", "plant", "life", "age"),
    [
        ("Weibull hazard", open_loop(Pump, 1, 0.1), stats.weibull_min(2, scale=100), 50),
        ("Wiener wear", wiener(dt=0.02), stats.invgauss(0.01, scale=1e4), 90),
    ],
)
def test_replacement_by_age(name, plant, life, age):
    cost, availability = replacement_by_age(life, age)
    scenario = maintained(plant, 40_000, "none", kind="age", age=age)
    compare(name, scenario, 30, cost_rate=cost, availability=availability)


def test_minimal_repairs_between_overhauls():
    work = {"preventive": {"cost": 5}, "corrective": {"cost": 1, "restores": 0}}
    scenario = maintained(open_loop(Pump, 1, 0.1), 40_000, "none", kind="age", age=200, **work)
    compare("Minimal repair", scenario, 30, cost_rate=(5 + (200 / 100) ** 2) / 200)


def test_two_of_three_with_repairs():
    scenario = maintained(
        open_loop(Fans, 1, 0.05, 3.0), 20_000, "none", kind="failure", parts=["a", "b", "c"]
    )
    shares = np.cumprod([1, 0.03 * 30, 0.045 * 30 / 2])
    shares /= shares.sum()
    compare(
        "Two of three", scenario, 30, availability=1 - shares[2], cost_rate=6 * shares[:2] @ [0.03, 0.045]
    )


@pytest.mark.parametrize(
    ("kind", "restores", "runs"), [("policy", 1, 1000), ("offset", 1, 100), ("offset", 0.8, 100)]
)
def test_planners_keep_their_risk_through_overhauls(kind, restores, runs):
    planner = {"kind": kind, "target_life": 270, "risk": 0.2, "low": 0.2, "every": 45}
    plant = wiener(dt=1, planner=planner, predictor__method="full")
    scenario = maintained(plant, 270, kind="age", age=90, preventive={"restores": restores})
    told, alone = (
        hac.study(changed(scenario, maintenance__kind=work), count, workers=1).settings[0]
        for work, count in (("age", runs), ("failure", 5))
    )
    lost = [setting["maintenance"]["lost_output"] for setting in (told, alone)]
    print(
        f"\n{kind}, {restores}: {told['risk']['early']} of {runs} early; {lost[0]:.1%} lost, or {lost[1]:.1%}",
        end="",
    )
    assert told["risk"]["verdict"] in ("kept", "consistent")
    assert lost[0] < lost[1] / 2


FAILURE, CONDITION = ({"maintenance.kind": kind} for kind in ("failure", "condition"))
DERATED = {"planner.kind": "policy"}
WAYS = {
    "neither": (FAILURE, 6),
    "age": ({"maintenance.age": 400}, 6),
    "derating": (FAILURE | DERATED | {"planner.target_life": 4000}, 6),
    "condition": (CONDITION | {"duration": "2 year"}, 4),
    "both": (CONDITION | DERATED | {"duration": "2 year"}, 4),
}


@pytest.mark.parametrize("ways", [("both", "condition"), ("derating", "age", "neither")], ids="-".join)
def test_ways_to_run_the_mill_in_order_of_cost(ways, tmp_path):
    for _, text in snippets(ROOT / "docs/maintenance.md")[:2]:
        name, _, body = text.removeprefix("# file: ").partition("\n")
        (tmp_path / name).write_text(body, encoding="utf-8")
    bounds = []
    for changes, runs in map(WAYS.get, ways):
        print(f"\n{changes}:", study := hac.study(hac.load(tmp_path / "mill.toml", changes), runs, workers=1))
        bounds += study.settings[0]["maintenance"]["intervals"]["cost_rate"]
    assert bounds == sorted(bounds)
