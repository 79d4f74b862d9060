import tracemalloc

import control
import numpy as np
import pytest

import hac
from hac.simulation.life import Life
from tests.support import HOUR, Wiener, brake, changed, wiener


@pytest.mark.parametrize(("speed", "m", "alpha_min"), [(20, 1e-6, 2), (12, 3e-6, 2), (28, 1.3e-6, 5)])
def test_the_drives_life_agrees_with_the_closed_form(speed, m, alpha_min):
    scenario = changed(
        "friction-drive-estimation",
        dt=0.05,
        events=[],
        estimator__kind="none",
        controller__reference=speed,
        plant__initial__m=m,
        plant__parameters__alpha_min=alpha_min,
    )
    result = hac.run(scenario)
    assert result.end_of_life == pytest.approx(
        (100 - alpha_min**2) / (2 * m * (0.625 * speed / 0.35) ** 2), rel=0.01
    )
    assert result.totals["distance"] == pytest.approx(0.35 * speed * result.end_of_life, rel=0.01)


def test_the_main_job():
    planned, unplanned = (
        hac.run(hac.load("friction-drive")),
        hac.run(changed("friction-drive", planner__kind="none")),
    )
    assert 9 * HOUR <= planned.end_of_life < 9.1 * HOUR
    assert unplanned.end_of_life == pytest.approx(7.48 * HOUR, rel=2e-3)
    assert (planned.target_met, unplanned.target_met, planned.warnings) == (True, False, ())
    assert 2000 < len(planned.trajectory["time"]) < 4100
    assert np.ptp(np.diff(planned.trajectory["time"][:-1])) < 1e-6


def test_nothing_foresees_an_event():
    early, late = (
        hac.run(changed("friction-drive", dt=0.1, duration="2 h", **{"events.0.at": at}))
        for at in ("1.5 h", "3 h")
    )
    before = early.trajectory["time"] <= 1.5 * HOUR
    for name in ("reference", "m_hat", "alpha_low"):
        np.testing.assert_array_equal(early.trajectory[name][before], late.trajectory[name][before])


def test_a_seed_repeats_and_neither_detail_nor_pauses_change_a_life():
    scenario = wiener(
        planner={"kind": "offset", "target_life": 150, "every": 30}, estimator__every=1, predictor__every=7
    )
    paused, plain = hac.Simulation(scenario, seed=4), Life(scenario, 4, detail=False)
    for time in (0.35, 12.3, 77, 300):
        paused.advance(time)
    plain.advance()
    first, second = hac.run(scenario, seed=4), hac.run(scenario, seed=5)
    assert first.summary() == paused.result().summary()
    assert first.totals == plain.result().totals != second.totals


def test_the_pi_loop_agrees_with_python_control():
    result = hac.run(brake(duration=40, controller__every=0.4, plant__noise__tacho=0, estimator__kind="none"))
    plant = control.sample_system(control.tf(1, [2, 0.3]), 0.4)
    loop = control.feedback((1 + control.tf(0.5 * 0.4, [1, -1], 0.4)) * plant)
    expected = 30 * control.step_response(loop, np.arange(101) * 0.4).outputs
    np.testing.assert_allclose(result.trajectory["speed"][::2], expected, atol=1e-6)


def test_the_integral_does_not_wind_up():
    drop = [{"at": 500, "set": {"controller.reference": 10}}]
    data = hac.run(brake(duration=540, controller__high=6.0, events=drop)).trajectory
    assert data["torque"].max() == 6
    assert np.interp(530, data["time"], data["speed"]) == pytest.approx(10, abs=0.5)


def test_a_pulse_shorter_than_a_step_counts_in_full():
    pulse = [{"at": t, "set": {"controller.reference": load}} for t, load in ((3.31, 500), (3.33, 0))]
    scenario = wiener(duration=10, dt=1, controller__reference=0, plant__process_noise=0, events=pulse)
    data = hac.run(scenario).trajectory
    assert data["wear"][-1] == pytest.approx(0.1)
    assert data["wear_hat"][-1] == pytest.approx(0.1)


def test_a_controller_holds_its_output_while_its_sensor_is_off():
    events = [{"at": 100, "set": {"sensors.speed": "off"}}, {"at": 200, "set": {"sensors.speed": "on"}}]
    data = hac.run(brake(duration=300, events=events)).trajectory
    assert np.ptp(data["torque"][(data["time"] > 101) & (data["time"] < 200)]) == 0
    assert np.isfinite(data["speed_hat"]).all()


class Counter(hac.Model):
    time_unit = "cycle"
    second, first = hac.State(0, high=3), hac.State(1)

    def step(self):
        return {"first": self.first * 1.5, "second": self.second + 1}

    def failures(self):
        return {"large": self.first > 100}


def test_a_discrete_model_with_whole_numbers_limits_and_states_in_another_order():
    plant = hac.Plant(model=Counter, initial={"first": 2, "second": 1})
    result = hac.run(hac.Scenario(duration="50 cycles", dt=1, plant=plant, estimator=hac.EKF()))
    assert result.end_of_life == result.predictions[0].quantile(0.5) == 10
    assert result.trajectory["first"][-1] == result.trajectory["first_hat"][-1] == 2 * 1.5**10
    assert result.trajectory["second"].max() == result.trajectory["second_hat"].max() == 3


def test_a_plant_that_never_fails_ends_at_its_horizon():
    summary = hac.run(brake(duration=100, plant__parameters__wear=0)).summary()
    assert summary["end_of_life"] is summary["failure"] is summary["predictions"][0]["eol"]["p05"] is None


def test_memory_does_not_grow_with_the_duration():
    peaks = []
    for duration in (100, 2000, 20_000):
        scenario = brake(duration=duration, predictor__start=1e9)
        tracemalloc.start()
        hac.run(scenario)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]


@pytest.mark.parametrize(
    ("scenario", "words"),
    [
        (lambda: changed("friction-drive", dt=0.125), "too long a step"),
        (lambda: changed("friction-drive", dt=0.5), "dt below 0.1"),
        (
            lambda: changed("friction-drive", dt=20, estimator__kind="none", planner__kind="none"),
            "too long a step",
        ),
        (lambda: brake(controller__kp=30), "closed loop is unstable"),
        (lambda: brake(plant__parameters__inertia=0), "stopped being a number"),
    ],
)
def test_a_blow_up_is_not_passed_off_as_a_life(scenario, words):
    with pytest.raises(hac.InputError, match=words):
        hac.run(scenario())


def test_steps_that_are_split_keep_all_their_noise():
    restless = {"kind": "periodic", "period": 0.2, "values": [1.0, 1.0001]}
    scenario = wiener(
        dt=1,
        duration=200,
        controller__reference=restless,
        estimator__kind="none",
        plant__parameters__limit=99,
    )
    assert np.diff(hac.run(scenario).trajectory["wear"]).std() == pytest.approx(0.01, rel=0.2)


class Loaded(Wiener):
    load = hac.Input()

    def sensors(self):
        return {"wear": self.wear + self.load + self.error}

    def failures(self):
        return {"weak": self.load * (2 - self.wear) <= 1}


def test_sensors_and_failures_see_the_present_input():
    ramp = {"kind": "piecewise", "times": [0, 90], "values": [1, 9], "ramps": True}
    result = hac.run(
        wiener(plant__model=Loaded, controller__reference=ramp, estimator__every=10, duration=30)
    )
    assert (result.failure, result.warnings) == (None, ())
    assert result.trajectory["wear_hat"][-1] == pytest.approx(result.trajectory["wear"][-1], abs=0.06)


def test_an_events_changes_to_the_controller_take_effect_together():
    event = {"at": 50, "set": {"controller.low": 11, "controller.high": 20}}
    assert (
        hac.run(brake(duration=99, controller__low=0, controller__high=10, events=[event])).trajectory[
            "torque"
        ][-1]
        == 11
    )


def test_a_name_that_a_column_would_hide_is_refused():
    with pytest.raises(hac.InputError, match="wear_low"):
        wiener(plant__model=type("Clashing", (Wiener,), {"wear_low": hac.State(0)}))


def test_a_loop_that_does_not_follow_its_reference_is_pointed_out():
    assert "from its reference" in hac.run(brake(duration=1000, controller__high=5)).warnings[0]
