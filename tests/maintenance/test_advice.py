"""What the estimator, the planners and a monitor make of maintenance."""

import numpy as np
import pytest

import hac
from hac.simulation.run import begin
from tests.machines import Fans, Pump, open_loop
from tests.maintenance.forms import maintained
from tests.support import changed, wiener

UNSURE = {"plant__parameters__rate": {"normal": [0.01, 0.002]}, "dt": 1, "predictor__samples": 256}
PLANNER = {"kind": "offset", "target_life": 200, "low": 0.2, "every": 20}


@pytest.mark.parametrize("estimator", ["ekf", "ukf", "pf"])
def test_imperfect_work_scales_the_estimate_and_keeps_how_it_goes_with_the_rate(estimator):
    scenario = maintained(wiener(**UNSURE, plant__noise__error=0.3), 99, estimator, kind="failure")
    life = begin(scenario, 0)
    life.advance(40)
    estimate = life.spell.steward.observer.filter
    (mean, covariance), scale = estimate.moments(), np.array([0.25, 1])
    estimate.restore(0, 0.75)
    assert estimate.moments()[0] == pytest.approx(scale * mean)
    assert estimate.moments()[1] == pytest.approx(np.outer(scale, scale) * covariance)


@pytest.mark.parametrize("restores", [1, 0.6, ["wear", "rate"]])
def test_the_estimator_is_told(restores):
    scenario = maintained(wiener(**UNSURE), 600, kind="age", age=30, preventive={"restores": restores})
    result = hac.run(changed(scenario, predictor__every=600))
    check = result.innovations["wear"]
    assert (check.size_ok, check.unbiased, result.warnings) == (True, True, ())
    assert check.count > 500


def test_work_on_condition_comes_at_the_limit_or_shortly_before_the_failure():
    scenario = maintained(wiener(**UNSURE, predictor__every=900), 900, kind="condition")
    for limit, low, high in (({"wear": 0.7}, 0.66, 0.76), ({}, 0.8, 1.0)):
        result = hac.run(changed(scenario, maintenance__limit=limit))
        starts, data = [job.start for job in result.maintenance.work], result.trajectory
        worn = data["wear"][data["time"].searchsorted(starts) - 1]
        assert (result.maintenance.corrective, len(worn) > 5) == (0, True)
        assert low < worn.min() <= worn.max() < high


@pytest.mark.parametrize("restores", [1, ["wear"]])
def test_a_planner_gives_nothing_up_where_the_overhauls_save_the_plant(restores):
    work = {"age": 50, "preventive": {"restores": restores}, "price": 1}
    scenario = maintained(wiener(dt=1, predictor__samples=512, planner=PLANNER), 200, kind="age", **work)
    saved, alone = (hac.run(changed(scenario, maintenance__kind=kind)) for kind in ("age", "failure"))
    assert (saved.maintenance.lost_output, saved.target_met) == (0, True)
    assert alone.maintenance.lost_output > 0.5


def test_a_planner_saves_the_wear_that_imperfect_overhauls_will_leave():
    """At the load u, the wear before the third of these overhauls is 0.8 u (1 + 1/2 + 1/4)."""
    quiet = wiener(dt=1, plant__process_noise=0, planner=PLANNER | {"target_life": 240})
    result = hac.run(maintained(quiet, 240, kind="age", age=80, preventive={"restores": 0.5}))
    assert result.target_met
    assert result.maintenance.lost_output == pytest.approx(1 - 1 / 1.4, abs=0.01)


def test_the_spells_up_to_the_target_share_its_risk():
    scenario = maintained(wiener(dt=1, planner=PLANNER | {"risk": 0.19}), 400, kind="age", age=100)
    planner = begin(scenario, 0).spell.steward.planner
    assert (planner.target_life, planner.risk) == pytest.approx((101, 0.1))


MISSION = {"kind": "periodic", "period": 14, "values": [0.6, 1.4]}
PROGRAMMES = {
    "renewals": {"kind": "age", "age": 90},
    "instant": {"kind": "age", "age": 40, "preventive": {"restores": 0.7}},
    "condition": {
        "kind": "condition",
        "preventive": {"cost": 1, "downtime": 4, "restores": ["wear", "rate"]},
    },
    "parts": {"kind": "age", "age": 60, "parts": ["a", "b", "c"]},
}


@pytest.mark.parametrize("name", PROGRAMMES)
def test_a_monitor_follows_the_log_of_a_run_through_stops_of_its_own(name, tmp_path):
    events = [{"at": 150, "set": {"planner.low": 0.9, "controller.reference": MISSION}}]
    worn = wiener(**UNSURE, planner=PLANNER | {"target_life": 90, "every": 45, "low": 0.8}, events=events)
    plant = open_loop(Fans, 1, 0.25, 3.0, predictor__samples=64) if name == "parts" else worn
    scenario = changed(maintained(plant, 330, **PROGRAMMES[name]), predictor__every=330)
    result = hac.run(scenario, log=(log := tmp_path / "log.csv"))
    whole, lines = hac.Monitor(scenario).read(log), log.read_text().splitlines(keepends=True)
    for key in ("preventive", "corrective"):
        assert whole.maintenance[key] == getattr(result.maintenance, key)
    assert whole.maintenance["availability"] == pytest.approx(
        result.maintenance.availability, abs=0.1 * bool(whole.maintenance["under_way"])
    )
    for state, estimate in whole.estimate.items():
        assert estimate["mean"] == pytest.approx(result.trajectory[f"{state}_hat"][-1])

    edge = next(k for k, line in enumerate(lines[1:], 1) if line[-8:] != lines[1][-8:])
    for cut in (edge + 1, edge + 2, 2 * len(lines) // 3, len(lines)):
        (part := tmp_path / "part.csv").write_text("".join(lines[:cut]))
        with pytest.warns(match="read before") if cut > edge + 1 else np.errstate():
            stepped = hac.Monitor(scenario, state=tmp_path / "state").read(part)
    assert stepped.summary() == whole.summary()


def test_a_monitor_says_when_work_is_due_and_counts_a_life_from_its_end():
    monitor = hac.Monitor(maintained(wiener(dt=1, predictor__samples=256), 300, kind="age", age=50))
    for time in range(0, 70, 10):
        monitor.update(time, wear=time / 100, load=1.0, preventive=time == 60)
        if time == 40:
            assert "Preventive work is due at 50 s, in 10 s." in repr(monitor.result())
    monitor.update(80, wear=0.17)
    found = monitor.result()
    assert (found.maintenance["age"], found.maintenance["due"], found.time) == (17, 113, 80)
    assert found.prediction.quantile(0.5) == pytest.approx(163, abs=3)


def test_a_minimal_repair_leaves_the_planner_aiming_at_the_overhaul():
    scenario = maintained(open_loop(Pump, 1, 0.25), 400, kind="age", age=200, corrective={"restores": 0})
    planner = {"kind": "offset", "risk": 0.99, "low": 1, "every": 200}
    run = begin(changed(scenario, planner=planner, predictor__samples=256), 0, detail=False)
    run.advance(199)
    assert (run.result().maintenance.failures > 0, run.spell.steward.target) == (True, 200.25)


def test_a_check_judges_the_risk_with_the_overhauls():
    planner = PLANNER | {"low": 1, "every": 200}
    scenario = maintained(wiener(dt=1, predictor__samples=256, planner=planner), 300, kind="age", age=50)
    found = hac.check(scenario, 20, workers=1)
    assert found.verdict == "holds"
    assert found.checks[-1].message.startswith("0 of 20 lives missed")


def test_predictions_for_a_planner_have_each_spare_out_in_its_turn():
    """Only c can fail, which ends the plant while a is out, from 20 to 23, or b, from then to 26."""
    risks = []

    class Curious(hac.Planner):
        def plan(self, situation):
            risks.append(situation.predict(hac.Plan(), samples=20_000).probability_before(40))
            return hac.Plan()

    rates = {"a_rate": 0, "b_rate": 0, "c_rate": 0.02}
    fans = open_loop(Fans, 1, 0.25, 3.0, plant__parameters=rates, planner=Curious(target_life=40))
    hac.Simulation(maintained(fans, 40, kind="age", age=20, parts=["a", "b", "c"]))
    # Where c has failed by 20, the others stay in. Else it must get through 6 at the load 1.5.
    assert risks[0] == pytest.approx(np.exp(-0.02 * 20) * -np.expm1(-0.02 * 1.5**2 * 6), abs=0.012)


def test_a_spare_that_is_out_for_an_overhaul_says_nothing_of_its_hazard():
    rates = {"a_rate": {"lognormal": [-9, 1]}, "b_rate": 0, "c_rate": 0}
    fans = open_loop(Fans, 1, 0.25, 3.0, plant__parameters=rates, predictor__start=50)
    run = begin(maintained(fans, 40, kind="age", age=20, parts=["a"]), 0)
    run.advance(22)
    estimate = run.spell.steward.observer.filter
    drawn = estimate.sample(4000, np.random.default_rng(0))[estimate.system.equations.states.index("a_rate")]
    assert drawn.mean() == pytest.approx(np.exp(-8.5), rel=0.2)


def test_a_planner_that_raises_the_reference_is_not_silently_paid_for_it():
    class Eager(hac.Planner):
        def plan(self, situation):
            return hac.Plan(0.2)

    scenario = maintained(wiener(dt=1, planner=Eager(target_life=50, high=2, every=50)), 60, kind="failure")
    assert "counts as output gained" in hac.run(scenario).warnings[0]


def test_with_nothing_to_read_the_cheapest_time_is_the_best_fixed_age():
    work = {"preventive": {"cost": 1}, "corrective": {"cost": 6}}
    pump = open_loop(Pump, 1, 0.25, predictor__start=500)
    jobs = hac.run(maintained(pump, 200, kind="condition", **work)).maintenance.work
    ages = np.diff([0, *(job.start for job in jobs)])[[job.kind == "preventive" for job in jobs]]
    best = hac.plan_replacement(hac.Weibull(2, 100), preventive=1, failure=6).time
    assert ages == pytest.approx(best, rel=0.12)
    with pytest.raises(hac.InputError, match="must restore as much"):
        maintained(pump, 200, kind="condition", corrective={"cost": 1, "restores": 0})


def test_a_scheduled_overhaul_does_not_upset_the_plan_that_counted_on_it():
    plant = wiener(dt=1, predictor__samples=512, planner=PLANNER | {"every": 200})
    result = hac.run(maintained(plant, 200, kind="age", age=80, preventive={"restores": 0.5}))
    assert (len(result.plans), result.warnings) == (1, ())


def test_work_that_cannot_help_is_warned_of():
    limit = maintained(wiener(dt=1), 500, kind="condition", limit={"wear": 1.5})
    assert "never reached" in hac.run(limit).warnings[0]
    idle = {"preventive": {"restores": 0}, "corrective": {"restores": 0}}
    result = hac.run(maintained(open_loop(Pump, 1, 0.25), 500, "none", kind="age", age=100, **idle))
    assert (result.maintenance.preventive, "restores nothing" in result.warnings[0]) == (4, True)


def test_a_monitor_makes_the_predictions_of_the_run_after_renewals(tmp_path):
    scenario = maintained(wiener(dt=1, predictor__samples=64, predictor__every=20), 170, kind="age", age=50)
    result = hac.run(scenario, log=tmp_path / "log.csv")
    found = hac.Monitor(scenario).read(tmp_path / "log.csv")
    assert found.summary()["predictions"] == result.summary()["predictions"]
