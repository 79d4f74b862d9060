"""Users' controllers, as equations and as Python objects."""

import gc
import weakref

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hac
from hac.native import callbacks
from hac.simulation.plant_code import controlling
from tests.controllers.rigs import column, mixer, quiet_brake, reloaded
from tests.support import HOUR, brake, changed

BUILT_IN = hac.PI(kp=1.0, ki=0.5, reference=30)
CALLS = []


class Equations(hac.ControlLaw):
    integral = hac.State(0.0)
    kp = hac.Parameter(1.0, low=0)

    def commands(self, reference, readings):
        return {"torque": self.kp * (reference - readings["speed"]) + self.integral}

    def rates(self, reference, readings):
        return {"integral": 0.5 * (reference - readings["speed"])}


class Plain:
    def __init__(self, dt=0.1):
        self.dt, self.integral = dt, 0.0

    def __call__(self, time, reference, readings):
        CALLS.append((time, weakref.ref(self)))
        error = reference - readings["speed"]
        command, self.integral = error + self.integral, self.integral + 0.5 * self.dt * error
        return command


TUNED = Plain(0.2)


@pytest.fixture(autouse=True)
def no_calls_yet():
    CALLS.clear()


@pytest.mark.parametrize(
    "controller",
    [
        hac.EquationController(model=Equations, reference=30),
        hac.PythonController(object=Plain, arguments={"dt": 0.1}, reference=30),
        hac.PythonController(object=Plain(), reference=30),
    ],
)
def test_a_hand_written_pi_equals_the_built_in_one_even_while_its_sensor_is_off(controller):
    events = [{"at": 1, "set": {"sensors.speed": "off"}}, {"at": 3, "set": {"sensors.speed": "on"}}]
    expected = column(quiet_brake(BUILT_IN, events=events), "speed")
    assert_allclose(column(quiet_brake(controller, events=events), "speed"), expected, atol=1e-10)


@pytest.mark.parametrize("every", [0.2, 0.6])
def test_an_object_is_called_exactly_once_a_sample(every):
    """Limits, events between samples, checks of stability, predictions and plans add no call."""
    controller = hac.PythonController(
        object=Plain(every),
        every=every,
        low=0,
        high=20,
        stand_in={"kind": "pi", "kp": 1, "ki": 0.5},
        reference=30,
    )
    events = [{"at": t, "set": {"controller.reference": r}} for t, r in ((3.31, 20), (3.33, 30), (6, 25))]
    planner = hac.OffsetPlanner(target_life="10 h", every=20)
    hac.run(brake(controller=controller, duration=60, events=events, planner=planner, predictor__every=25))
    assert_allclose([time for time, _ in CALLS], np.arange(round(60 / every)) * every, atol=1e-9)


@pytest.mark.parametrize(
    "controller", [hac.PI(kp=1.0, reference=0), hac.PythonController(object=Plain, reference=0)]
)
def test_a_pulse_of_an_input_between_two_samples_counts_in_full(controller):
    class Kicked(hac.Model):
        speed = hac.State()
        torque = hac.Input()
        kick = hac.Input()

        def rates(self):
            return {"speed": self.torque + self.kick}

        def sensors(self):
            return {"speed": self.speed}

    events = [{"at": 1.03, "set": {"plant.kick": 500}}, {"at": 1.032, "set": {"plant.kick": 0}}]
    scenario = changed(
        quiet_brake(controller, events=events, plant={"model": Kicked}), controller__input="torque"
    )
    assert column(scenario, "speed")[10:12] == pytest.approx([0, 1])


def test_each_life_has_a_fresh_copy_and_leaves_nothing_behind():
    original = Plain()
    scenario = quiet_brake(hac.PythonController(object=original, reference=30), duration=2)
    first = column(scenario, "speed")
    before = len(callbacks._functions), controlling.cache_info().misses
    for _ in range(20):
        assert_allclose(column(scenario, "speed"), first, rtol=0)
    gc.collect()
    assert (len(callbacks._functions), controlling.cache_info().misses) == before
    assert original.integral == 0
    assert not any(copy() for _, copy in CALLS)


def test_lives_that_run_in_turn_keep_their_own_objects():
    scenario = quiet_brake(hac.PythonController(object=Plain, reference=30))
    one, other = hac.Simulation(scenario), hac.Simulation(scenario)
    for time in (3, 10, 40):
        one.advance(time)
        other.advance(time / 2)
    assert_allclose(one.result().trajectory["speed"][:-1], column(scenario, "speed"), rtol=0)


def test_several_channels_and_inputs():
    class Both(hac.ControlLaw):
        def commands(self, reference, readings):
            return dict(zip("qp", 2 * (reference - [readings["b"], readings["a"]]), strict=True))

    def both(time, reference, readings):
        return Both().commands(reference, readings)

    shared = {"tracks": ["b", "a"], "reference": [1, 2]}
    linear = hac.LinearController(
        system={"D": [[2, 0], [0, 2]]}, sensor=["b", "a"], input=["q", "p"], **shared
    )
    for own in (
        hac.EquationController(model=Both, **shared),
        hac.PythonController(object=both, input=["p", "q"], **shared),
    ):
        assert_allclose(column(mixer(own), "a"), column(mixer(linear), "a"), atol=1e-12)


def test_parameters_are_set_by_scenarios_and_events():
    controller = hac.EquationController(
        model=Equations, parameters={"kp": 2}, initial={"integral": 3}, reference=30
    )
    events = [{"at": 1, "set": {"controller.kp": 0.5}}]
    expected = column(quiet_brake(BUILT_IN.with_changes(kp=2, initial=3), events=events), "speed")
    assert_allclose(column(quiet_brake(controller, events=events), "speed"), expected, atol=1e-10)


@pytest.mark.parametrize(
    "controller",
    [
        hac.EquationController(model=Equations, parameters={"kp": 2}, reference=30),
        hac.PythonController(object=Plain, arguments={"dt": 0.3}, high=20, reference=30),
        hac.PythonController(object=TUNED, stand_in=hac.PI(kp=1, ki=1), reference=30),
    ],
)
def test_the_saved_scenario_gives_the_same_run(controller, tmp_path):
    scenario = quiet_brake(controller)
    assert_allclose(column(reloaded(scenario, tmp_path), "speed"), column(scenario, "speed"), rtol=0)


def test_an_object_without_a_name_is_not_saved_as_its_class(tmp_path):
    with pytest.raises(hac.InputError, match="YOUR_OBJECT"):
        reloaded(quiet_brake(hac.PythonController(object=Plain(0.3), reference=30)), tmp_path)


def test_arguments_that_could_not_be_saved_are_refused():
    with pytest.raises(hac.InputError, match=r"arguments\.dt: .* ndarray"):
        hac.PythonController(object=Plain, arguments={"dt": np.ones(1)})


def test_a_planner_works_through_equations():
    planner = hac.OffsetPlanner(target_life="10 h", every="2 h")
    result = hac.run(brake(controller=hac.EquationController(model=Equations, reference=30), planner=planner))
    assert result.end_of_life == pytest.approx(10 * HOUR, rel=0.01)


def test_a_planner_works_through_a_stand_in():
    controller = hac.PythonController(object=TUNED, stand_in=hac.PI(kp=3, ki=0.2), reference=30)
    planner = hac.OffsetPlanner(target_life=1500, every=300)
    result = hac.run(
        brake(controller=controller, planner=planner, duration=2000, plant__parameters={"wear": 3e-5})
    )
    assert result.target_met
    assert result.end_of_life == pytest.approx(1500, rel=0.01)


def test_the_stand_in_takes_over_without_a_bump():
    controller = hac.PythonController(object=TUNED, stand_in=hac.PI(kp=0.1, ki=0.01), reference=30)
    life = hac.Simulation(brake(controller=controller, duration=200, plant__noise={"tacho": 1e-3}))
    life.advance(100)
    assert_allclose(life.predict(at=[105, 120]).trajectories["speed"], 30, atol=0.02)


def test_an_object_that_settles_is_predicted_by_the_slow_model():
    def drive(controller):
        life = hac.Simulation(hac.load("friction-drive", {"controller": controller, "planner.kind": "none"}))
        life.advance(1)
        return life.predict().quantile(0.5)

    class Gentle:
        integral = 0.0

        def __call__(self, time, reference, readings):
            error, before = reference - readings["w2"], self.integral
            self.integral += 0.01 * error
            return 0.0048 * (error + before)

    own = hac.PythonController(object=Gentle, tracks="w2", settles=True, reference=20)
    assert drive(own) == pytest.approx(drive(hac.PI(kp=0.0048, ki=0.0048, sensor="w2", reference=20)))
    with pytest.raises(hac.InputError, match="stand_in"):
        drive(own.model_copy(update={"settles": False}))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda time, reference, readings: 1 / (time < 1), r"at time 1, test_own.py line \d+: ZeroDivision"),
        (lambda time, reference, readings: readings["sped"], "Did you mean 'speed'"),
        (lambda time, reference, readings: None, "finite value for torque"),
        (lambda time, reference, readings: np.nan, "finite value for torque"),
        (lambda time, reference, readings: {"force": 1}, "finite value for torque"),
        (lambda time, reference, readings: "much", "TypeError"),
        (lambda error: error, "TypeError"),
        (dict, "cannot be called"),
    ],
)
def test_a_faulty_object_is_reported(function, words):
    with pytest.raises(hac.InputError, match=words):
        hac.run(quiet_brake(hac.PythonController(object=function, reference=30)))


def test_an_event_cannot_silently_restart_an_object():
    controller = hac.PythonController(object=Plain, high=5, reference=30)
    with pytest.raises(hac.InputError, match="only the reference"):
        hac.run(quiet_brake(controller, events=[{"at": 1, "set": {"controller.high": 6}}]))


@pytest.mark.parametrize(
    ("members", "settings", "words"),
    [
        ({"commands": lambda self, r, y: {"torque": 1 if r > 0 else 0}}, {}, "np.where"),
        ({"commands": lambda self, r, y: {"force": r}}, {}, "unknown input 'force'"),
        ({"rates": lambda self, r, y: {"kp": r}}, {}, "unknown state"),
        ({"step": lambda self, r, y: {}}, {}, "only one of"),
        ({"shake": hac.Noise(std=1)}, {}, "only states and parameters"),
        ({}, {"parameters": {"kd": 1}}, "unknown parameter"),
        ({}, {"parameters": {"kp": -1}}, "outside the limits"),
    ],
)
def test_faulty_equations_are_reported(members, settings, words):
    with pytest.raises(hac.InputError, match=words):
        model = type("Faulty", (Equations,), members)
        hac.run(quiet_brake(hac.EquationController(model=model, reference=30, **settings)))
