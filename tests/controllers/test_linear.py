import control as ct
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import hac
from hac.controllers.realisation import read_system, realise
from hac.scenarios.setup import Setup
from tests.controllers.rigs import MIXER, column, mixer, quiet_brake, reloaded
from tests.support import HOUR, Brake, brake

s = ct.tf("s")
PI = 1 + 0.5 / s
PID = PI + 0.3 * s / (0.4 * s + 1)
PLANT = ct.c2d(ct.ss(1 / (2 * s + 0.3)), 0.1)


def response(loop, reference, samples=400):
    inputs = np.outer(reference, np.ones(samples))
    return ct.forced_response(loop, np.arange(samples) * loop.dt, inputs).outputs


@pytest.mark.parametrize("method", ["tustin", "zoh", "euler"])
@pytest.mark.parametrize("form", [ct.tf, ct.ss])
def test_a_continuous_design_runs_as_python_control_simulates_it(form, method):
    speed = column(quiet_brake(hac.LinearController(system=form(PID), method=method, reference=30)), "speed")
    expected = response(ct.feedback(PLANT * ct.c2d(ct.ss(PID), 0.1, method)), 30)
    assert_allclose(speed, expected, atol=1e-7)


def test_a_discrete_design_brings_its_period():
    design = ct.c2d(PID, 0.3, "tustin")
    speed = column(quiet_brake(hac.LinearController(system=design, reference=30)), "speed")[::3]
    expected = response(ct.feedback(ct.c2d(1 / (2 * s + 0.3), 0.3) * design), 30, len(speed))
    assert_allclose(speed, expected, atol=1e-6)
    with pytest.raises(hac.InputError, match=r"sampled every 0\.3"):
        hac.run(quiet_brake(hac.LinearController(system=design, reference=30, every=0.1)))


def test_a_transfer_matrix_drives_two_inputs():
    kp, ki = np.array([[2.0, -0.3], [0.5, 1.5]]), np.array([[1.0, -0.4], [0.2, 0.7]])
    matrix = ct.tf(np.dstack([kp, ki]).tolist(), [[[1, 0]] * 2] * 2)
    controller = hac.LinearController(system=matrix, sensor=["a", "b"], input=["p", "q"], reference=[1, -2])
    same = ct.c2d(ct.ss(np.zeros((2, 2)), np.eye(2), ki, kp), 0.05, "tustin")
    expected = response(ct.feedback(ct.c2d(ct.ss(*MIXER), 0.05) * same, np.eye(2)), [1, -2])
    assert_allclose([column(mixer(controller), name) for name in "ab"], expected, atol=1e-6)
    law = Setup(mixer(controller)).control.law
    assert law.exact
    assert len(law.updates) == 2
    limited = controller.with_changes(high=[0.5, np.inf])
    assert column(mixer(limited), "p").max() == 0.5


def test_two_degrees_of_freedom_and_sensors_without_a_reference():
    # Integral action on a, and state feedback on a and b, with no feedthrough from the reference.
    system = ct.ss(0, [[1, -1, 0]], 1.5, [[0, -1, -0.4]])
    controller = hac.LinearController(
        system=system, sensor=["a", "b"], tracks="a", input="p", takes="both", reference=2
    )
    assert column(mixer(controller), "p")[0] == pytest.approx(1.5 * 2 * 0.05 / 2)
    assert column(mixer(controller), "a")[-1] == pytest.approx(2, abs=1e-3)
    assert Setup(mixer(controller)).control.law.exact


@pytest.mark.parametrize(
    ("system", "exact"), [(PI, True), (PID, True), (ct.tf(3, 1), False), (1 / (s + 1e-5), False)]
)
def test_only_integral_action_counts_as_sure_to_track(system, exact):
    assert Setup(quiet_brake(hac.LinearController(system=system, reference=1))).control.law.exact == exact


def test_a_pi_at_its_limits_acts_as_the_built_in_one():
    linear = hac.LinearController(system=PI, method="euler", high=12, low=0, initial=2, reference=30)
    built_in = hac.PI(kp=1, ki=0.5, high=12, low=0, initial=2, reference=30)
    assert_allclose(column(quiet_brake(linear), "speed"), column(quiet_brake(built_in), "speed"), atol=0.02)


@pytest.mark.parametrize(
    "system", [PID, PI / (0.2 * s + 1), PI * (s + 0.1) / s, PI * (1 - 0.1 * s) / (1 + 0.1 * s)]
)
def test_anti_windup_removes_most_of_the_overshoot(system):
    def overshoot(**settings):
        controller = hac.LinearController(system=system, high=11, reference=30, **settings)
        return column(quiet_brake(controller), "speed").max() - 30

    assert overshoot() < 0.4 * overshoot(anti_windup=False)


@settings(max_examples=30)
@given(st.integers(0, 10**6))
def test_any_transfer_matrix_keeps_its_response(seed):
    rng = np.random.default_rng(seed)
    shape, poles = rng.integers(1, 4, 2), [0, *-(10 ** rng.uniform(-3, 3, 3))]
    den = [[np.poly(rng.choice(poles, rng.integers(1, 4))) for _ in range(shape[1])] for _ in range(shape[0])]
    num = [[rng.normal(size=rng.integers(1, len(d) + 1)) for d in row] for row in den]
    points = 1j * np.logspace(-3, 3, 7)
    found = realise(read_system({"num": num, "den": den})).response(points)
    expected = np.moveaxis(ct.tf(num, den)(points, squeeze=False), 2, 0)
    assert_allclose(found, expected, rtol=1e-5, atol=1e-8 * np.abs(expected).max())


@pytest.mark.parametrize(
    "system", [PID, ct.ss(PID), ct.c2d(PID, 0.2), ct.tf([1], [1, -0.5], True), ct.ss([], [], [], 2)]
)
def test_the_saved_scenario_gives_the_same_run(system, tmp_path):
    scenario = quiet_brake(hac.LinearController(system=system, reference=30, high=np.inf, low=-5))
    assert_allclose(column(reloaded(scenario, tmp_path), "speed"), column(scenario, "speed"), rtol=0)


def test_a_scenario_file_names_a_design_and_an_event_changes_its_gain(tmp_path):
    (tmp_path / "design.py").write_text("import control\nK = control.tf([0.0048, 0.0048], [1, 0])\n")
    (tmp_path / "run.toml").write_text(
        'format = 1\nbase = "friction-drive"\nduration = 60\nevents = [{ at = 30, set = { controller.gain = 1e-9 } }]\n'
        '[controller]\nkind = "linear"\nsystem = "design.py:K"\nsensor = "w2"\nreference = 20\n'
    )
    scenario = hac.load(tmp_path / "run.toml", {"estimator.kind": "none", "planner.kind": "none"})
    (tmp_path / "design.py").unlink()
    run = hac.run(reloaded(scenario, tmp_path)).trajectory
    assert np.ptp(run["torque"][run["time"] > 30]) < 1e-6
    assert run["torque"][-1] == pytest.approx(
        run["torque"][run["time"] < 30][-1], abs=0.0048 * 20
    )  # all but kp e


def test_a_planner_works_through_it():
    planner = hac.OffsetPlanner(target_life="10 h", every="2 h")
    result = hac.run(
        brake(controller=hac.LinearController(system=PID, high=40, reference=30), planner=planner)
    )
    assert result.end_of_life == pytest.approx(10 * HOUR, rel=0.01)
    assert result.target_met


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"system": 1 + s}, "more zeros than poles"),
        ({"system": {"num": [1], "den": [0]}}, "denominator is zero"),
        ({"system": {"num": [1, np.nan], "den": [1, 0]}}, "num: nan"),
        ({"system": {"num": [[1]], "den": [1]}}, "list of coefficients"),
        ({"system": {"num": [1]}}, "the keys num"),
        ({"system": {"A": [[1, 2]], "B": 1, "C": 1}}, "A is 1×2"),
        ({"system": {"A": [[1, 2], [3]], "B": 1, "C": 1}}, "equal length"),
        ({"system": Brake}, "expected a python-control system"),
        ({"system": ct.ss(*MIXER)}, "2 input"),
        ({"system": PI, "low": 2, "high": 1}, "no room"),
        ({"system": PI, "low": [1, 2]}, "2 entries"),
        ({"system": PI, "sensor": "sped"}, "Did you mean 'speed'"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(hac.InputError, match=words):
        hac.load(quiet_brake(hac.LinearController(reference=1, **settings)))


@pytest.mark.parametrize("method", ["tustin", "zoh", "euler"])
@pytest.mark.parametrize("weight", [1.0, 0.3])
@pytest.mark.parametrize("in_loops", [False, True])
def test_a_pid_with_its_derivative_on_the_reading_starts_without_a_kick(method, weight, in_loops):
    system = {
        "num": [[[2 * weight, 0.5], [-(2 * 0.2 + 1), -(2 + 0.5 * 0.2), -0.5]]],
        "den": [[[1, 0], [0.2, 1, 0]]],
    }
    pid = {"kind": "linear", "system": system, "takes": "both", "initial": 6.0, "method": method}

    def torque(reference):
        controller = ({"kind": "loops", "loops": [pid]} if in_loops else pid) | {"reference": reference}
        return column(hac.load(quiet_brake(controller), {"plant.initial.speed": 20.0}), "torque")

    np.testing.assert_allclose(torque(20), 6, rtol=1e-9)  # which holds the brake at 20 rad/s
    integral = 0.5 * 0.1 / 2 * (method == "tustin")
    assert torque(21)[0] == pytest.approx(6 + 2 * weight + integral)
