import math

import control as ct
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hac
from hac.model.trace import trace
from hac.native.lower import evaluator
from tests.controllers.rigs import reloaded

pytestmark = pytest.mark.filterwarnings("ignore:.*called back")


def tank(root=np.sqrt, **options):
    def update(t, x, u, params):
        level, hole = x
        outflow = hole * root(max(level, 0))
        return [u[0] * (1 + 0.1 * np.sin(t)) - outflow, params["erosion"] * outflow]

    names = {"states": ["level", "hole"], "inputs": "inflow", "outputs": "level"}
    return ct.nlsys(update, lambda t, x, u, p: x[0], params={"erosion": 1e-4, "unread": 1}, **names | options)


def scalar(update, **options):
    return hac.adapt(
        ct.nlsys(lambda t, x, u, p: update(x[0]), None, states=1, inputs=0, **options), initial={"x[0]": 1}
    )


def run(model, dt=0.05, **settings):
    plant = hac.Plant(model=model, **settings)
    return hac.Scenario(duration=20, dt=dt, plant=plant, controller={"kind": "none", "reference": 1.0})


TANK = hac.adapt(tank(), initial={"level": 1, "hole": 0.5})


@pytest.mark.parametrize(("root", "called_back"), [(np.sqrt, set()), (math.sqrt, {"dynamics"})])
def test_it_runs_as_python_control_simulates_it_with_changed_parameters(root, called_back):
    model = hac.adapt(tank(root), initial={"level": 1, "hole": 0.5})
    assert model.called_back.keys() == called_back
    ours = hac.run(run(model, parameters={"erosion": 0.02})).trajectory
    options = {"params": {"erosion": 0.02}, "solve_ivp_kwargs": {"rtol": 1e-10, "atol": 1e-12}}
    theirs = ct.input_output_response(tank(), ours["time"], 1.0, [1, 0.5], **options).states
    assert_allclose([ours["level"], ours["hole"]], theirs, rtol=1e-6)


def test_a_filter_and_a_planner_give_the_same_compiled_or_called_back():
    lives = []
    for root in (np.sqrt, math.sqrt):

        class Leaking(hac.adapt(tank(root), initial={"level": 4, "hole": 0.5})):
            def failures(self):
                return {"leaking": self.hole >= 0.55}

        scenario = hac.Scenario(
            duration=90,
            dt=1,
            plant=hac.Plant(model=Leaking, parameters={"erosion": 1e-3}, noise={"sensor_level": 0.01}),
            controller=hac.PI(kp=0.8, ki=0.3, initial=1, reference=4),
            estimator=hac.EKF(initial={"hole": hac.Normal(0.51, 0.02)}, method="euler"),
            predictor=hac.Predictor(samples=64, start=100, method="full"),
            planner=hac.OffsetPlanner(target_life=55, start=30, every=100),
        )
        lives.append(hac.run(scenario))
    assert lives[0].end_of_life == pytest.approx(57, abs=2)
    assert_allclose(lives[1].trajectory["hole_hat"], lives[0].trajectory["hole_hat"], rtol=1e-6)


def test_interconnections_and_state_spaces():
    lag = ct.ss(-1, 1, 2, 0, name="lag")
    system = ct.interconnect(
        [lag, tank(name="tank")],
        connections=[["tank.inflow", "lag.y[0]"]],
        inplist="lag.u[0]",
        outlist="tank.level",
    )
    ours = hac.run(run(hac.adapt(system, initial={"tank_hole": 0.5}))).trajectory
    theirs = ct.input_output_response(system, ours["time"], 1.0, [0, 0, 0.5], solve_ivp_kwargs={"rtol": 1e-9})
    assert_allclose(ours["tank_level"], theirs.outputs, atol=1e-3)
    assert not hac.adapt(lag).called_back
    assert hac.linearise(hac.adapt(lag)).dcgain() == pytest.approx(2)


def test_a_discrete_system_keeps_its_step():
    model = hac.adapt(ct.ss(0.5, 1, 1, 0, 0.25))
    assert_allclose(hac.run(run(model, 0.25)).trajectory["x_0"][:4], [0, 1, 1.5, 1.75])
    with pytest.raises(hac.InputError, match=r"steps of 0\.25"):
        hac.run(run(model, 0.5))


def test_branches_are_compiled():
    def update(x):
        if x > 2:
            return 3.0 if x > 5 and x != 7 else x
        return min(-x, 0.5) if x else 9.0

    model = scalar(update)
    assert not model.called_back
    rate = evaluator(tuple(trace(model).equations.dynamics.values()))
    for x in (-3, -0.1, 0, 1, 2, 4, 6, 7):
        assert rate({"x_0": x, "process_x_0": 0, "time": 0}) == update(x)


def swallows(x):
    try:
        return math.exp(-x)
    except ValueError:
        return 0.0


def loops(x):
    while x > 1:
        x = x / 2
    return x


@pytest.mark.parametrize(
    "update",
    [
        swallows,
        loops,
        lambda x: -x if isinstance(x, float) else x,
        lambda x: x + (1e-9 if isinstance(x, float) else 0),
        lambda x: 0 if isinstance(x, float) and x > 20 else x,
    ],
)
def test_code_that_acts_otherwise_on_symbols_is_called_back_with_a_warning(update):
    with pytest.warns(UserWarning, match="dynamics of System will be called back"):
        model = scalar(update)
    rate = evaluator(tuple(trace(model).equations.dynamics.values()))
    assert rate({"x_0": 30.0, "process_x_0": 0, "time": 0}) == update(30.0)


@pytest.mark.parametrize("x", [0.0, 1e-14, 1e-3, 1e6])
def test_a_callback_has_a_slope_near_zero_and_at_the_edge_of_its_domain(x):
    model = scalar(lambda x: 4 + 3 * math.sqrt(x) ** 2)
    slope = evaluator(tuple(trace(model).equations.dynamics.values()), ("x_0",))
    assert slope({"x_0": x, "process_x_0": 0, "time": 0}).item() == pytest.approx(3, rel=1e-5)


def test_the_saved_scenario_finds_the_model_by_its_variable(tmp_path):
    scenario = run(TANK, noise={"process_level": 0.1})
    assert_allclose(
        hac.run(reloaded(scenario, tmp_path)).trajectory["level"],
        hac.run(scenario).trajectory["level"],
        rtol=0,
    )


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda: scalar(lambda x: x + np.random.default_rng().normal()), "different results"),
        (lambda: scalar(lambda x: x + {}["gain"]), r"test_control_system.py line \d+: KeyError"),
        (lambda: scalar(lambda x: [x, x]), "2 values in place of 1"),
        (lambda: hac.adapt(ct.tf(1, [1, 1])), "control.ss"),
        (lambda: hac.adapt(tank(), initial={"levl": 1}), "Did you mean 'level'"),
        (lambda: hac.adapt(tank(), initial=[1, 2]), "by name"),
        (lambda: hac.adapt(ct.nlsys(lambda t, x, u, p: x, states=1)), "must say"),
        (lambda: hac.adapt("battery"), "expected a ProgPy model"),
        (lambda: hac.Plant(model=tank()), "hac.adapt"),
        (lambda: hac.run(run(TANK, parameters={"unread": 2})), "unknown parameter"),
    ],
)
def test_mistakes_are_named(attempt, words):
    with pytest.raises(hac.InputError, match=words):
        attempt()
