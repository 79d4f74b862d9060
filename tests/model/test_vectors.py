import numpy as np
import pytest
from scipy.linalg import expm

import hac
from hac.scenarios.loading import dumps
from hac.scenarios.merging import merge

A = np.array([[-1.0, 2.0], [-0.5, -0.3]])


class Linear(hac.Model):
    x = hac.State([1.0, -1.0], unit=["m", "m/s"])
    u = hac.Input([0.0, 0.0])
    A = hac.Parameter(A)
    w, v = hac.Noise(std=[0.0, 0.0]), hac.Noise(std=[0.01, 0.02])

    def rates(self):
        return {"x": self.A @ self.x + self.u + self.w}

    def sensors(self):
        return {"y": self.x + self.v}


class Cells(hac.Model):
    wear = hac.State(np.zeros(3), low=0)
    rate = hac.Parameter([0.01, 0.02, 0.04])
    v = hac.Noise(std=[0.01] * 3)

    def rates(self):
        return {"wear": self.rate}

    def sensors(self):
        return {"wear": self.wear + self.v}

    def failures(self):
        return {"worn": self.wear >= 1}


def linear(plant=(), **more):
    return hac.Scenario(duration=2, dt=0.01, plant={"model": Linear, **dict(plant)}, **more)


def test_arrays_in_a_scenario_its_events_its_file_and_its_result(tmp_path):
    plant = {"initial": {"x_1": 3.0, "x": 2.0}, "parameters": {"A": A.T, "A_0_0": -2}, "noise": {"v": [0, 1]}}
    events = [{"at": 1, "set": {"plant.u": np.array([1, 2]), "sensors.y": "off"}}]
    (tmp_path / "s.toml").write_text(dumps(linear(plant, events=events)), encoding="utf-8")
    result = hac.run(hac.load(tmp_path / "s.toml"))
    rows, B = result.trajectory, A.T - np.diag([1, 0])
    forced = np.linalg.solve(B, (expm(B) - np.eye(2)) @ [1, 2])
    assert [rows["x_0"][-1], rows["x_1"][-1]] == pytest.approx(expm(2 * B) @ [2, 3] + forced, rel=1e-7)
    assert rows["y_0_measured"][50] == rows["x_0"][50]
    assert np.isnan([rows["y_0_measured"][-1], rows["y_1_measured"][-1]]).all()
    assert result.units["x_1"] == "m/s"


def test_a_filter_learns_an_array_and_the_predictor_uses_it():
    scenario = hac.Scenario(
        duration=100,
        dt=0.1,
        plant={"model": Cells, "parameters": {"rate": [0.015, 0.03, 0.025]}},
        estimator={
            "kind": "ekf",
            "learn": ["rate"],
            "bounds": {"rate": 0.2},
            "process_variance": {"wear": [0] * 3},
        },
    )
    simulation = hac.Simulation(scenario)
    simulation.advance(15)
    assert simulation.predict().quantile(0.5) == pytest.approx(1 / 0.03, abs=0.3)
    simulation.advance(100)
    result = simulation.result()
    assert (result.failure, result.end_of_life) == ("worn_1", pytest.approx(33.4))
    assert [result.trajectory[f"rate_{i}_hat"][-1] for i in range(3)] == pytest.approx(
        [0.015, 0.03, 0.025], abs=2e-4
    )


def test_arrays_in_an_assembly_and_in_a_control_law():
    class Pair(hac.Assembly):
        left, right = Linear, Linear

    class Integrator(hac.ControlLaw):
        total, gain = hac.State([0.0, 0.0]), hac.Parameter([1.0, 2.0])

        def rates(self, reference, readings):
            return {"total": self.gain}

        def commands(self, reference, readings):
            return {"right_u": self.total}

    controller = hac.EquationController(model=Integrator)
    rows = hac.run(linear({"model": Pair}, controller=controller)).trajectory
    assert [rows["left_x_0"][-1], rows["left_x_1"][-1]] == pytest.approx(expm(2 * A) @ [1, -1], rel=1e-7)
    assert rows["right_u_1"][100] == pytest.approx(2)


def test_an_array_with_the_name_of_a_distribution_keeps_the_other_values():
    merged = merge({"parameters": {"mass": 1}}, {"parameters": {"gamma": [1, 2]}})
    assert merged == {"parameters": {"mass": 1, "gamma": [1, 2]}}


def odd(rates=lambda s: {}, **members):
    return hac.Plant(model=type("Odd", (hac.Model,), {"x": hac.State([0, 0]), "rates": rates} | members))


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (
            lambda: hac.run(linear({"initial": {"x": [1.0]}})),
            "x takes a list of 2, but was given a list of 1",
        ),
        (lambda: hac.run(linear({"initial": {"x_0": [1.0, 2.0]}})), "takes a single value"),
        (lambda: hac.run(linear({"parameters": {"A": [1, 2]}})), "a list of 2 by 2"),
        (lambda: hac.run(linear(events=[{"at": 1, "set": {"plant.x": [1, 2, 3]}}])), "a list of 2"),
        (lambda: hac.State([0, 0], low=[1, 2, 3]), "low takes a list of 2"),
        (lambda: hac.State([[0, 0], [1]]), "different lengths"),
        (lambda: odd(lambda s: {"x": [1, 2, 3]}), "a list of 2"),
        (lambda: odd(lambda s: {"x": s.x, "x_0": 1}), "'x_0' twice"),
        (lambda: odd(x_1=hac.Parameter(1)), "'x_1' twice"),
        (lambda: odd(lambda s: s.x.__setitem__(0, 1)), "in place"),
    ],
)
def test_a_wrong_shape_is_refused(attempt, words):
    with pytest.raises(hac.InputError, match=words):
        attempt()
