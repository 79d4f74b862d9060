import datetime
import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hac
from hac.controllers.bumpless import recover
from hac.scenarios.setup import Setup
from tests.monitoring.logs import PLANNED, frame, inspections, joint_law, learning, simulated
from tests.support import brake, changed, wiener

TIMES = np.arange(0.0, 40.0, 2.0)


class Battery(hac.Model):
    """Its voltage answers the current at once."""

    charge = hac.State(1.0, prior=hac.Normal(1.0, 0.1))
    current = hac.Input(low=0, high=5)
    error = hac.Noise(std=0.001)

    def rates(self):
        return {"charge": -0.001 * self.current}

    def sensors(self):
        return {"voltage": 3 + self.charge - 0.1 * self.current + self.error}

    def failures(self):
        return {"empty": self.charge <= 0}


def battery(**changes):
    scenario = hac.Scenario(duration=200, dt=1, plant=hac.Plant(model=Battery), estimator=hac.EKF())
    return changed(scenario, predictor__samples=64, predictor__every=50, **changes)


def read(log, scenario=None, **options):
    return hac.Monitor(scenario or wiener(), **options).read(log)


RUNS = {
    "drive": lambda: changed(
        "friction-drive", dt=0.1, estimator__every=2.0, planner__every="2 h", predictor__every="2 h"
    ),
    "controller's state": lambda: brake(duration=31, predictor__every=3, predictor__horizon="12 h"),
    "announced events": lambda: learning(
        events=[
            {"at": 30.03, "set": {"plant.wear": 0.1, "estimator.wear": 0.1}},
            {"at": 50, "set": {"controller.reference": 1.3, "sensors.wear": "off"}},
            {"at": 70, "set": {"planner.target_life": 160, "sensors.wear": "on"}},
        ]
    ),
    "limited rate": lambda: learning(planner=PLANNED | {"rate": 0.004}),
    "random mission": lambda: learning(
        controller__reference={"kind": "random", "every": 5, "levels": [0.5, 1.5]}
    ),
    "feedthrough": lambda: battery(
        controller__kind="none", controller__reference={"kind": "periodic", "period": 14, "values": [1, 3]}
    ),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_log_of_a_run_gives_that_run(name, tmp_path):
    result, log = simulated(RUNS[name](), tmp_path)
    found = read(log, result.scenario)
    for state, estimate in found.estimate.items():
        assert estimate["mean"] == pytest.approx(result.trajectory[f"{state}_hat"][-1], rel=1e-11)
        assert estimate["high"] == pytest.approx(result.trajectory[f"{state}_high"][-1], rel=1e-11)
    ours, theirs = (pd.json_normalize(x.summary()["predictions"]).to_numpy(float) for x in (found, result))
    assert len(theirs) > 3
    np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    assert found.restarts == result.restarts
    assert found.warnings == result.warnings
    if result.plans:
        np.testing.assert_allclose(found.plan.offsets, result.plans[-1][1].offsets, rtol=1e-9)


def test_events_in_the_plant_and_the_sensors_are_never_seen():
    log = inspections(TIMES)
    events = [{"at": 5, "set": {"plant.rate": 0.5, "sensors.wear": "off"}}]
    assert read(log, learning(events=events)).summary() == read(log, learning()).summary()


def test_an_event_at_a_random_time_is_not_guessed():
    log, event = inspections(TIMES), {"at": {"uniform": [1, 2]}, "set": {"estimator.wear": 0.9}}
    found = read(log, wiener(events=[event]))
    assert found.estimate == read(log).estimate
    assert "estimator.wear has a random time" in found.warnings[0]


def test_an_event_between_two_rows_acts_at_its_own_time():
    log = {"time": [0, 10], "load": [1, 1], "wear": [0, None]}
    found = read(log, wiener(events=[{"at": 4, "set": {"estimator.rate": 0.02}}]))
    assert found.estimate["wear"]["mean"] == pytest.approx(4 * 0.01 + 6 * 0.02)


@settings(max_examples=20)
@given(st.lists(st.floats(0.01, 9.0), min_size=2, max_size=12), st.integers(0, 99))
def test_uneven_times_and_blanks_give_the_exact_posterior(gaps, seed):
    log = inspections(np.cumsum(gaps), seed)
    read_at = np.append(True, np.random.default_rng(seed).random(len(log) - 1) < 0.7)
    log.loc[~read_at, "wear"] = np.nan
    mean, covariance, of_readings = joint_law(log)
    gain = np.linalg.solve(of_readings[np.ix_(read_at, read_at)], covariance[read_at, -1])
    found = read(log, wiener(predictor__samples=1)).estimate["wear"]
    assert found["mean"] == pytest.approx(mean[-1] + gain @ (log["wear"] - mean)[read_at], abs=1e-8)
    assert found["std"] ** 2 == pytest.approx(covariance[-1, -1] - gain @ covariance[read_at, -1], rel=1e-5)


def test_a_reading_sees_the_input_of_its_own_row_unless_told_otherwise():
    current = np.tile([1.0, 4.0], 20)
    charge = 0.9 - 0.001 * np.append(0, current[:-1].cumsum())
    log = pd.DataFrame({"time": np.arange(40), "current": current, "voltage": 3 + charge - 0.1 * current})
    before = np.append(0, current[:-1])
    late = log.assign(current_before=before, voltage=3 + charge - 0.1 * before).drop(columns="current")
    for table in (log, late):
        found = read(table, battery())
        assert found.estimate["charge"]["mean"] == pytest.approx(charge[-1], abs=1e-6)
        assert not found.warnings


def test_one_sample_at_a_time_equals_the_whole_log():
    log, monitor = inspections(TIMES), hac.Monitor(learning())
    advice = [monitor.update(row.time, wear=row.wear, load=row.load) for row in log.itertuples()]
    whole = read(log, learning())
    assert monitor.result().summary() == whole.summary()
    assert advice[-1] == whole.reference["reference"] < 1
    assert monitor.predict().quantile(0.5) == whole.prediction.quantile(0.5)


def test_following_the_advice_reaches_the_target():
    monitor, rng, wear, load = (
        hac.Monitor(learning(plant__noise={"shock": 0.001})),
        np.random.default_rng(1),
        0,
        1,
    )
    for time in range(131):
        load = monitor.update(time, wear=wear + 0.02 * rng.normal(), load_before=load)
        wear += 0.012 * load
    assert 0.9 < wear < 1.01


def test_a_refused_sample_leaves_the_monitor_usable():
    monitor = hac.Monitor(wiener())
    monitor.update(5, wear=0.05)
    for time, values, words in [
        (4, {"wear": 0.0}, "goes back"),
        (1e9, {"wear": 0.0}, "jumps"),
        (6, {"waer": 0.0}, "Did you mean 'wear'"),
        (6, {"wear": np.inf}, "not a finite"),
        (6, {"wear": "high"}, "not a finite"),
        (np.nan, {}, "not a time"),
        ("2026-01-01", {}, "dates"),
    ]:
        with pytest.raises(hac.InputError, match=words):
            monitor.update(time, values)
    monitor.update(6, wear=None)
    assert monitor.result().rows == 2


def test_dates_other_units_and_other_headings_give_the_same_estimate():
    log, start = inspections(TIMES + np.append(0, np.full(19, 0.3))), pd.Timestamp("2026-03-01 08:00")
    expected = pytest.approx(read(log).estimate["wear"], rel=1e-9)
    dated = log.assign(time=start + pd.to_timedelta(log["time"], "s"))
    assert read(dated).estimate["wear"] == expected
    assert read(dated[3:], origin=datetime.datetime(2026, 3, 1, 8)).time == pytest.approx(38.3)
    assert read(log.assign(time=log["time"] + 1.7e9), origin="first").estimate["wear"] == expected
    assert read(log.assign(time=log["time"] / 60), time_unit="min").estimate["wear"] == expected
    own = log.rename(columns={"time": "Stamp", "wear": "Depth"}).assign(wear=0.0)
    assert (
        hac.Monitor(wiener()).read(own, columns={"time": "stamp", "wear": "Depth"}).estimate["wear"]
        == expected
    )
    with pytest.raises(hac.InputError, match=r"row 1: the log starts at 1700000000 s.*origin"):
        read(log.assign(time=log["time"] + 1.7e9))


def test_unsorted_and_repeated_rows_are_handled_aloud():
    log = inspections(TIMES)
    with pytest.warns(UserWarning, match="row 2 is earlier"):
        assert read(log[::-1]).summary() == read(log).summary()
    with pytest.warns(UserWarning, match="left out 20 row"):
        assert read(log.loc[log.index.repeat(2)]).summary() == read(log).summary()
    with pytest.raises(hac.InputError, match="row 21: it has the time of row 1 but other values"):
        read(pd.concat([log, inspections(TIMES, seed=1)]))
    with pytest.raises(hac.InputError, match="row 3: the time goes back"):
        read(io.BytesIO(log[::-1].to_csv(index=False).encode()))
    with pytest.raises(hac.InputError, match="row 2, column 'time': the time is blank"):
        read({"time": [0, None], "wear": [0, 0]})


def test_two_readings_at_one_time_both_count():
    found = read({"time": [100, 100], "load": [0.2, 0.2], "wear": [0.1, 0.12]})
    assert found.estimate["wear"]["std"] ** -2 == pytest.approx(1 / 0.01 + 2 / 0.02**2)
    assert any("further readings" in warning for warning in found.warnings)


def test_missing_columns_are_named(tmp_path):
    _, path = simulated(RUNS["drive"]().with_changes(duration=60), tmp_path)
    log, drive = frame(path), RUNS["drive"]()
    assert "no readings of sensor w1" in read(log.drop(columns="w1"), drive).warnings[0]
    for columns, words in ((["torque"], "no column 'torque'"), (["w1", "w2"], "any sensor: w1, w2")):
        with pytest.raises(hac.InputError, match=words):
            read(log.drop(columns=columns), drive)
    assert (
        "no values of load, so it was taken to stay at 1"
        in read(inspections(TIMES).drop(columns="load")).warnings[0]
    )
    log.loc[:2, "torque"] = np.nan
    assert any("first 3 row(s)" in warning for warning in read(log, drive).warnings)


def test_gaps_and_a_late_start_are_bridged_with_a_warning():
    found = read(inspections(np.concatenate([np.linspace(30, 31, 11), np.linspace(38, 40, 21)])))
    assert any("starts at 30 s" in warning for warning in found.warnings)
    assert any("1 gap(s), the longest of 7 s from 31 s" in warning for warning in found.warnings)
    idle = read({"time": [0, 25_000.05], "load": [1e-3, 1], "wear": [0, None]}, wiener(duration=10_000))
    assert idle.estimate["wear"]["mean"] == pytest.approx(0.2500005, rel=1e-9)


def test_it_predicts_past_the_duration_and_the_horizon():
    log = pd.DataFrame({"time": np.arange(0, 90.0, 5)}).assign(wear=lambda t: 0.01 * t["time"])
    found = read(log, wiener(duration=20, plant__process_noise=0))
    assert found.prediction.horizon == 85 + 60
    assert found.prediction.quantile(0.5) == pytest.approx(100, abs=0.2)


def test_memory_is_bounded_on_an_endless_log(monkeypatch):
    monkeypatch.setattr("hac.monitoring.follower._MOST_ADVICE", 16)
    found = read(inspections(np.arange(20_000) / 400), wiener(predictor__every=0.5, predictor__samples=1))
    assert 8 <= len(found.advice["time"]) <= 16 and found.advice["time"][-1] > 40
    assert 2048 <= len(found.to_pandas()) <= 4097


def test_a_wild_reading_is_ignored_with_a_warning():
    log = inspections(TIMES)
    found = read(log.assign(wear=log["wear"].mask(log.index == 19, -9999.0)))
    assert found.estimate == read(log.assign(wear=log["wear"].mask(log.index == 19))).estimate
    assert "Ignored 1 wild" in found.warnings[0]


@pytest.mark.parametrize(
    ("rows", "words"), [(20, "last 6 readings of sensor wear are the same"), (900, "froze")]
)
def test_a_frozen_sensor_gives_a_warning_in_a_short_log_and_a_long_one(rows, words):
    log = inspections(np.linspace(0, 40, rows))
    assert not read(log).warnings
    log.loc[int(0.7 * rows) :, "wear"] = log["wear"][int(0.7 * rows)]
    assert words in read(log).warnings[0]


def test_a_repeated_error_code_is_never_believed():
    log = inspections(TIMES)
    bad = log.index.isin(range(8, 16))
    found = read(log.assign(wear=log["wear"].mask(bad, -9999.0)))
    assert found.estimate == read(log.assign(wear=log["wear"].mask(bad))).estimate
    assert "Ignored 8 wild" in found.warnings[0]


def test_a_sensor_that_never_repeats_is_soon_seen_to_freeze_and_a_rounded_one_is_let_be():
    log = inspections(np.arange(2000) / 50)
    assert not read(log.round({"wear": 2})).warnings
    log.loc[1500:, "wear"] = log["wear"][1500]
    assert "495 repeated readings were ignored" in read(log).warnings[0]


def test_a_wrong_input_that_keeps_restarting_the_filter_gives_a_warning():
    log = inspections(np.arange(4000) / 50).assign(load=5.0, demand=5.0)
    assert any(
        "again and again" in text
        for text in read(log, wiener(supervisor__kind="restart", supervisor__block=0.2)).warnings
    )


def test_a_machine_that_runs_at_another_reference_is_noticed_and_a_logged_demand_is_used():
    log = pd.DataFrame({"time": TIMES, "load": 2.0, "wear": 0.02 * TIMES})
    assert "load near 2, but the life is predicted for the scenario's reference of 1" in read(log).warnings[0]
    found = read(log.assign(demand=2.0), wiener(plant__process_noise=0))
    assert not found.warnings
    assert found.prediction.quantile(0.5) == pytest.approx(50, abs=0.2)


@pytest.mark.parametrize("limits", [{}, {"controller__low": 5.0, "controller__high": 20.0}])
def test_the_integral_of_a_pi_controller_is_recovered_from_its_output(limits):
    control = Setup(brake(**limits)).control
    assert recover(control, 0.0, [30.0], {"speed": 31.0}, {"torque": 9.0}, {}) == pytest.approx(
        [10.0], rel=1e-6
    )


def test_a_fitted_law_reads_the_table_that_it_was_fitted_to_and_the_log_of_its_run(tmp_path):
    rng, hours, units = np.random.default_rng(0), np.arange(0.0, 50, 5), []
    for unit in range(6):
        feed = rng.uniform(1, 3, len(hours))
        depth = np.cumsum(feed * np.diff(hours, prepend=0)) * rng.lognormal(-4.5, 0.1) + rng.normal(
            0, 0.003, 10
        )
        units.append(pd.DataFrame({"unit": unit, "hours": hours, "feed": feed, "depth": depth}))
    law = hac.fit(
        pd.concat(units), unit="unit", time="hours", signal="depth", load="feed", threshold=0.8, law="linear"
    )
    assert law.form.load_acts == "before"
    scenario = wiener(plant__model=law, dt=1, controller__reference=2.0)
    plain = units[0].rename(columns={"hours": "time", "feed": "load_before", "depth": "wear"})
    assert read(units[0], scenario).summary() == read(plain, scenario).summary()
    result, log = simulated(scenario, tmp_path)
    assert read(log, scenario).estimate["wear"]["mean"] == result.trajectory["wear_hat"][-1]


def test_a_scenario_without_an_estimator_is_refused():
    with pytest.raises(hac.InputError, match="needs an estimator"):
        hac.Monitor(wiener(estimator__kind="none"))
