import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import hac
from tests.machines import Fans, Pump, open_loop
from tests.maintenance.forms import WORK, maintained, replacement_by_age
from tests.support import changed, wiener


def steady(duration, **maintenance):
    """It fails after 80 of running at a load of 1."""
    plant = wiener(dt=1, plant__process_noise=0, plant__parameters__limit=0.795)
    return maintained(plant, duration, "none", **maintenance)


def starts(result):
    return [(visit.start, visit.kind) for visit in result.maintenance.work]


def test_a_run_goes_on_after_each_failure():
    result = hac.run(steady(300, kind="failure", price=0.5))
    assert starts(result) == [(80, "corrective"), (190, "corrective"), (300, "corrective")]
    assert (result.time, result.end_of_life, result.failure) == (300, 80, "worn")
    found = result.summary()["maintenance"]
    assert found["cost_rate"] == pytest.approx((3 * 6 + 0.5 * 60) / 300)
    assert (found["availability"], found["lost_output"]) == pytest.approx((0.8, 0.2))
    time, wear = result.trajectory["time"], result.trajectory["wear"]
    assert np.interp([50, 160, 270], time, wear) == pytest.approx(0.5)


def test_replacement_by_age_agrees_with_its_closed_form():
    account = hac.run(maintained(open_loop(Pump, 1, 0.25), 25_000, "none", kind="age", age=50)).maintenance
    cost, availability = replacement_by_age(stats.weibull_min(2, scale=100), 50)
    assert account.cost_rate == pytest.approx(cost, rel=0.11)  # three standard errors
    assert account.availability == pytest.approx(availability, abs=0.027)


def test_a_minimal_repair_does_not_put_off_the_overhaul():
    work = {"preventive": {"cost": 1}, "corrective": {"cost": 1, "restores": 0}}
    account = hac.run(
        maintained(open_loop(Pump, 1, 0.25), 20_000, "none", kind="age", age=200, **work)
    ).maintenance
    assert account.preventive == 99
    assert account.corrective == pytest.approx(100 * (200 / 100) ** 2, abs=3 * 20)


@pytest.mark.parametrize("restores", [0.5, {"wear": 0.5}])
def test_imperfect_work_leaves_its_share_of_the_wear(restores):
    result = hac.run(steady(190, kind="age", age=45, preventive={"restores": restores}))
    # 0.45 halves to 0.225, 0.675 to 0.3375, and 0.7875 to 0.39375, which leaves 41 steps.
    assert starts(result) == [
        (45, "preventive"),
        (90, "preventive"),
        (135, "preventive"),
        (176, "corrective"),
    ]


def test_each_new_part_is_drawn_anew_and_the_first_is_that_of_a_single_life():
    scenario = changed(steady(3000, kind="failure"), plant__parameters__rate={"uniform": [0.005, 0.02]})
    result = hac.run(scenario)
    lives = np.diff([visit.start for visit in result.maintenance.work]) - 30
    assert stats.kstest(0.795 / (lives - 0.5), stats.uniform(0.005, 0.015).cdf).pvalue > 0.01
    assert result.end_of_life == hac.run(changed(scenario, maintenance__kind="none")).end_of_life


@pytest.mark.parametrize("restores", [1, ["wear"]])
def test_the_mission_and_the_events_keep_to_the_clock_of_the_run(restores):
    mission = {"kind": "piecewise", "times": [0, 100, 130], "values": [1, 3, 2]}
    events = [{"at": 185, "set": {"controller.reference": 4.0}}, {"at": 200, "set": {"plant.wear": 0.9}}]
    scenario = steady(205, kind="failure", corrective={"downtime": 30, "restores": restores})
    result = hac.run(changed(scenario, controller__reference=mission, events=events))
    # From 110: 0.6 by 130, and 0.8 by 140. From 170: 0.3 by 185, and 0.82 by 198.
    assert [visit.start for visit in result.maintenance.work] == [80, 140, 198]
    asked, lost = 100 + 90 + 2 * 55 + 4 * 20, (20 + 30) + 60 + 4 * 7
    assert result.maintenance.lost_output == pytest.approx(lost / asked)


@settings(max_examples=10)
@given(st.floats(0, 9), st.integers(20, 70), st.lists(st.floats(0, 400), max_size=3))
def test_no_downtime_is_lost_to_the_step_and_pauses_change_nothing(downtime, age, pauses):
    scenario = steady(400, kind="age", age=age, preventive={"cost": 1, "downtime": downtime})
    whole, stepped = hac.run(scenario).maintenance, hac.Simulation(scenario)
    assert sum(v.end - v.start for v in whole.work) == pytest.approx(whole.preventive * downtime, abs=0.5)
    for time in (*sorted(pauses), 400):
        stepped.advance(time)
    assert stepped.result().maintenance == whole


def test_two_of_three_parts_that_are_repaired_one_by_one():
    """While the plant runs, 3 or 2 parts fail at 0.01 or 0.0225 each. The law of repairs does not matter."""
    scenario = maintained(
        open_loop(Fans, 1, 0.25, 3.0), 20_000, "none", kind="failure", parts=["a", "b", "c"]
    )
    account = hac.run(scenario).maintenance
    shares = np.cumprod([1, 0.03 * 30, 0.045 * 30 / 2])
    shares /= shares.sum()
    assert account.availability == pytest.approx(1 - shares[2], abs=0.03)
    assert account.failures == pytest.approx(20_000 * shares[1] * 0.045, rel=0.15)
    assert account.corrective == pytest.approx(20_000 * shares[:2] @ [0.03, 0.045], rel=0.1)


def test_spare_parts_are_overhauled_in_turn_and_the_plant_runs_on():
    parts = {"a": {}, "b": {}, "c": {"age": 70, "preventive": {"downtime": 5}}}
    fans = open_loop(Fans, 1, 0.25, 3.0, plant__parameters={f"{part}_rate": 0 for part in "abc"})
    result = hac.run(maintained(fans, 100, "none", kind="age", age=50, parts=parts))
    work = [(visit.part, visit.start, visit.end) for visit in result.maintenance.work]
    assert work == [("a", 50, 53), ("b", 53, 56), ("c", 70, 75)]
    assert (result.maintenance.availability, result.maintenance.work_cost) == (1, 3)
    assert result.trajectory["a_hours"][-1] == pytest.approx(47 + 0.5 * (3 + 5))


@pytest.mark.parametrize(
    ("maintenance", "words"),
    [
        ({"kind": "age"}, "needs an age"),
        ({"kind": "agee", "age": 5}, "maintenance.kind"),
        ({"kind": "age", "age": "5 parsec"}, "maintenance: age"),
        ({"kind": "condition"}, "needs an estimator"),
        ({"kind": "failure", "corrective": {"cost": -1}}, "maintenance.corrective.cost"),
        ({"kind": "failure", "corrective": {"restores": 60}}, "between 0 and 1"),
        ({"kind": "failure", "corrective": {"restores": ["waer"]}}, "Did you mean 'wear'"),
        ({"kind": "failure", "corrective": {"restores": {"rate": 0.5}}}, "renewed whole"),
        ({"kind": "failure", "corrective": {"restores": 0}}, "still failed"),
        ({"kind": "failure", "corrective": {"restores": 0.013}}, "times in a row"),
        ({"kind": "failure", "parts": ["a"]}, "unknown part"),
        ({"kind": "failure", "output": "work"}, "full_output"),
        ({"kind": "failure", "output": "work", "full_output": 1}, "unknown total"),
    ],
)
def test_wrong_settings_are_named(maintenance, words):
    with pytest.raises(hac.InputError, match=words):
        hac.run(steady(3000, **maintenance))


def test_a_study_and_the_files_of_a_run_have_the_account(tmp_path):
    scenario = steady(212, kind="age", age=50, **WORK)
    study = hac.study(scenario, 2, sweep={"maintenance.kind": ["age", "failure", "none"]}, workers=1)
    by_age, on_failure, none = (setting["maintenance"] for setting in study.settings)
    assert (by_age["cost_rate"], by_age["availability"]) == pytest.approx((4 / 212, 200 / 212))
    assert (on_failure["against_first"]["mean"], none) == (pytest.approx(8 / 212), None)
    assert study.to_pandas()["end_of_life"].tolist()[2:] == [80] * 4
    hac.save(study, tmp_path / "study")
    hac.save(hac.run(scenario), tmp_path / "run")
    assert hac.load(tmp_path / "run/scenario.toml").maintenance == scenario.maintenance
