"""FMUs that hac did not write, against FMPy's own simulation and against the same equations as a model."""

import pickle

import numpy as np
import pytest

import hac
from tests.adapters.units import make

fmpy = pytest.importorskip("fmpy", reason="FMPy is not installed")
pytest.importorskip("pythonfmu", reason="PythonFMU is not installed")
pytest.importorskip("pythonfmu3", reason="PythonFMU3 is not installed")

STEPS = {"kind": "piecewise", "times": [0, 4, 9], "values": [1.0, 12.0, 3.0]}


@pytest.fixture(scope="module")
def units(tmp_path_factory):
    folder = tmp_path_factory.mktemp("units")
    return {kind: make(kind, folder) for kind in ("two", "three", "exchange")}


class Block(hac.Model):
    core = hac.State(25.0)
    probe = hac.State(20.0)
    power = hac.Input(1.0)
    loss = hac.Parameter(0.5)
    sensor_probe = hac.Noise(std=0.1)

    def rates(self):
        return {"core": self.power - self.loss * (self.core - 20), "probe": (self.core - self.probe) / 2}

    def sensors(self):
        return {"probe": self.probe + self.sensor_probe}


def scenario(model, events=(), estimator=None, **plant):
    return hac.Scenario(
        duration=15,
        dt=0.125,
        plant=hac.Plant(model=model, **plant),
        controller={"kind": "none", "reference": STEPS},
        estimator=estimator or {"kind": "none"},
        events=events,
    )


@pytest.mark.parametrize("kind", ["two", "three", "exchange"])
def test_it_agrees_with_fmpy(units, kind):
    rows = [(0, 1), (4, 1), (4, 12), (9, 12), (9, 3), (15, 3)]
    values = {"loss": 0.4} | ({} if kind == "exchange" else {"ambient": 22.0})
    theirs = fmpy.simulate_fmu(
        str(units[kind]),
        stop_time=15,
        output_interval=0.125,
        start_values=values,
        input=np.array(rows, [("time", float), ("power", float)]),
        relative_tolerance=1e-9 if kind == "exchange" else None,
        record_events=False,
    )
    ours = hac.run(scenario(units[kind], parameters=values)).trajectory
    wanted = np.interp(ours["time"], theirs["time"], theirs["probe"])
    np.testing.assert_allclose(ours["probe_measured"], wanted, rtol=1e-6 if kind == "exchange" else 1e-14)
    assert (ours["hot_measured"] == (wanted > 30)).all() and 0 < ours["hot_measured"].mean() < 1


@pytest.mark.parametrize("kind", ["two", "three"])
def test_it_is_initialised_with_the_scenarios_inputs(units, kind):
    for power in (4.0, 1.0, 7.0):
        theirs = fmpy.simulate_fmu(
            str(units[kind]), stop_time=1, output_interval=0.125, start_values={"power": power}
        )
        plant = hac.Plant(model=units[kind], inputs={"power": power})
        ours = hac.run(hac.Scenario(duration=1, dt=0.125, plant=plant)).trajectory
        for name in ("current", "probe"):
            np.testing.assert_allclose(ours[f"{name}_measured"], theirs[name], rtol=1e-14)


def test_a_slow_state_that_is_left_out_is_told_from_a_rough_solver(units):
    for ageing in (1e-9, 1e-5, 1e-3):
        with pytest.raises(hac.InputError, match="do not hold the whole state"):
            hac.adapt(units["two"], states=["core", "probe"], initial={"ageing": ageing})
    hac.adapt(units["two"], states=["core", "probe"], initial={"roughness": 1e-6})


def test_a_sealed_one_is_the_truth_for_a_simpler_model_and_wears_in_a_subclass(units):
    class Fouling(hac.adapt(units["two"], initial={"core": 25.0})):
        loss = hac.State(0.5)

        def step(self):
            return super().step() | {"loss": self.loss * (1 - 0.03 * self.dt)}

        def failures(self):
            return {"overheated": self.probe >= 33}

    simpler = hac.EKF(model=Block, learn=["loss"], process_variance={"loss": 1e-4, "core": 1e-3})
    life = scenario(Fouling, estimator=simpler, noise={"sensor_probe": 0.1})
    result = hac.run(life)
    assert result.failure == "overheated" and result.trajectory["loss"][-1] < 0.42
    assert result.trajectory["loss_hat"][-1] == pytest.approx(result.trajectory["loss"][-1], abs=0.04)
    for key, column in hac.run(life).trajectory.items():
        np.testing.assert_array_equal(column, result.trajectory[key])
    with pytest.raises(hac.InputError, match=r"does not expose its states.*estimator\.model"):
        hac.run(scenario(Fouling, estimator=hac.EKF()))


def test_lives_of_a_sealed_one_can_take_turns(units):
    lives = [hac.Simulation(scenario(units["three"], parameters={"loss": x})) for x in (0.5, 0.5, 0.3)]
    for until in (2, 5, 15):
        for life in lives:
            life.advance(until)
    ends = [life.result().trajectory["probe"][-1] for life in lives]
    assert ends[0] == ends[1] == hac.run(scenario(units["three"])).trajectory["probe"][-1] < ends[2]


def test_one_with_named_states_is_filtered_and_predicted(units):
    is_filtered_and_predicted_as_the_block(hac.adapt(units["two"], states=["core", "probe"]))


def is_filtered_and_predicted_as_the_block(adapted):
    ends = []
    for base in (adapted, Block):

        class Hot(base):
            def sensors(self):
                return {"probe": super().sensors()["probe"]}

            def failures(self):
                return {"overheated": self.core >= 42}

        settings = scenario(
            Hot, estimator=hac.EKF(initial={"core": hac.Normal(23, 3)}), noise={"sensor_probe": 0.1}
        )
        life = hac.Simulation(
            hac.load(settings, {"predictor.samples": 8, "predictor.start": 99, "predictor.method": "full"})
        )
        life.advance(3)
        ends.append((life.result().trajectory["core_hat"][-1], life.predict().quantile(0.5)))
    np.testing.assert_allclose(*ends, rtol=0.02)
    assert 4 < ends[0][1] < 9


def test_what_cannot_be_done_is_said(units, tmp_path):
    two = units["two"]
    (tmp_path / "text.fmu").write_text("no archive")
    for attempt, cause in (
        (lambda: hac.adapt(two, states=["probe"]), "do not hold the whole state"),
        (lambda: hac.adapt(two, states=["kore"]), "Did you mean 'core'"),
        (lambda: hac.adapt(tmp_path / "text.fmu"), "not an FMU"),
        (lambda: hac.adapt(tmp_path / "absent.fmu"), "cannot read"),
        (lambda: hac.run(scenario(two, [{"at": 1, "set": {"plant.ambient": 5}}])), "tunable"),
        (lambda: hac.run(scenario(two, [{"at": 1, "set": {"plant.probe": 5}}])), "probe is an output"),
        (lambda: hac.run(scenario(two, initial={"probe": 5})), "first value of probe itself"),
        (lambda: hac.run(scenario(two, [{"at": 1, "set": {"controller.reference": 2e3}}])), "time 1"),
        (lambda: hac.run(scenario(units["exchange"], parameters={"ambient": 5})), "starts probe at 5"),
    ):
        with pytest.raises(hac.InputError, match=cause):
            attempt()


def test_a_scenario_file_names_one_beside_it_and_the_class_can_be_pickled(units):
    file = units["two"].with_name("block.toml")
    file.write_text('format = 1\nduration = 2\ndt = 0.125\n[plant]\nmodel = "Two.fmu"\n')
    twin = pickle.loads(pickle.dumps(hac.adapt(units["two"])))
    ours, theirs = (
        hac.run(hac.load(file, changes)).trajectory["probe"] for changes in ({}, {"plant.model": twin})
    )
    assert ours[-1] == theirs[-1] > 21
