import pickle
import subprocess
import sys
from typing import ClassVar
from unittest.mock import MagicMock

import numpy as np
import pytest
from numpy.testing import assert_allclose

import hac
from hac.model.trace import trace
from tests.support import ROOT

models = pytest.importorskip("progpy.models")
pytestmark = pytest.mark.filterwarnings("ignore")

PUMP = {"Tamb": 290, "V": 471.2389, "pdisch": 928654, "psuc": 239179, "wsync": 376.991}


def simulate(model, inputs, dt, duration, **options):
    load = model.InputContainer(inputs)
    return model.simulate_to_threshold(
        lambda t, x=None: load, dt=dt, save_freq=dt, horizon=duration, **options
    )


@pytest.mark.parametrize(
    ("name", "settings", "inputs", "dt", "duration", "compiled"),
    [
        ("BatteryCircuit", {}, {"i": 8}, 1, 2000, True),
        ("BatteryCircuit", {"integration_method": "rk4"}, {"i": 8}, 1, 100, True),
        (
            "BatteryCircuit",
            {"process_noise": {"qb": -2}, "process_noise_dist": "constant"},
            {"i": 8},
            0.5,
            50,
            True,
        ),
        ("BatteryElectroChemEOD", {"qMobile": 7000}, {"i": 4}, 2, 3000, True),
        ("SimplifiedBattery", {}, {"P": 500}, 1, 1000, False),
        ("CentrifugalPump", {}, PUMP, 1, 200, True),
        ("PneumaticValve", {}, {"pL": 3.5e5, "pR": 2e5, "uTop": 0, "uBot": 1}, 0.01, 0.5, False),
        ("ThrownObject", {}, {}, 0.125, 20, True),
    ],
)
def test_it_runs_as_progpy_simulates_it(name, settings, inputs, dt, duration, compiled):
    original = getattr(models, name)(**settings)
    model = hac.adapt(original, inputs=inputs)
    assert (not model.called_back) == compiled
    result = hac.run(hac.Scenario(duration=duration, dt=dt, plant={"model": model}))
    theirs = simulate(original, inputs, dt, duration)
    assert result.time == pytest.approx(theirs.times[-1], abs=1.01 * dt * (result.failure is None))
    assert (result.failure is not None) == any(original.threshold_met(theirs.states[-1]).values())
    for state in original.states:
        expected = np.interp(result.trajectory["time"], theirs.times, [x[state] for x in theirs.states])
        assert_allclose(result.trajectory[state], expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "inputs", "state"),
    [("BatteryCircuit", {"i": 0}, "qb"), ("SimplifiedBattery", {"P": 100}, "SOC")],
)
@pytest.mark.parametrize(("law", "spread"), [("normal", 1), ("uniform", 3**-0.5)])
def test_noise_has_the_size_that_progpy_gives_it(name, inputs, state, law, spread):
    noises = {"process_noise": {state: 1e-4}, "measurement_noise": 0.1}
    original = getattr(models, name)(**noises, process_noise_dist=law, measurement_noise_dist=law)
    run = hac.run(
        hac.Scenario(duration=500, dt=0.25, plant={"model": hac.adapt(original, inputs=inputs)})
    ).trajectory
    assert np.diff(run[state]).std() == pytest.approx(0.25 * 1e-4 * spread, rel=0.06)
    assert np.diff(run["v_measured"]).std() == pytest.approx(0.1 * spread * 2**0.5, rel=0.06)


def test_only_parameters_that_can_change_alone_can_be_set():
    original = models.BatteryElectroChemEOD()
    model = hac.adapt(original, inputs={"i": 4})
    assert not {"qMobile", "qMax", "qSMax"} & set(trace(model).equations.parameters)
    plant = hac.Plant(model=model, parameters={"Ro": 0.15, "VEOD": 3.2})
    theirs = simulate(models.BatteryElectroChemEOD(Ro=0.15, VEOD=3.2), {"i": 4}, 2, 3000)
    assert hac.run(hac.Scenario(duration=3000, dt=2, plant=plant)).end_of_life == theirs.times[-1]
    assert original == models.BatteryElectroChemEOD()


def test_events_can_be_chosen_and_noise_that_cannot_be_carried_over_is_refused():
    ball = hac.adapt(models.ThrownObject(), events=["impact"])
    assert hac.run(hac.Scenario(duration=20, dt=0.01, plant={"model": ball})).failure == "impact"
    with pytest.raises(hac.InputError, match="unknown event"):
        hac.adapt(models.ThrownObject(), events=["bounce"])
    with pytest.raises(hac.InputError, match="process_noise cannot be carried over"):
        hac.adapt(models.ThrownObject(process_noise=lambda self, x, dt: x))
    with pytest.raises(hac.InputError, match="with brackets"):
        hac.adapt(models.ThrownObject)


def test_a_battery_in_a_scenario_file_is_predicted_by_the_particle_filter(tmp_path):
    (tmp_path / "cell.py").write_text(
        "import hac\nfrom progpy.models import BatteryCircuit\n"
        "Cell = hac.adapt(BatteryCircuit(measurement_noise=0.02))\n"
    )
    (tmp_path / "cell.toml").write_text(
        'format = 1\nduration = 5000\ndt = 1\nplant = { model = "cell.py:Cell", initial = { qb = 7000 } }\n'
        'controller = { kind = "none", reference = 2 }\npredictor = { samples = 200, every = 1000 }\n'
        'estimator = { kind = "pf", initial = { qb = { uniform = [6000, 7856] } } }\n'
    )
    result = hac.run(hac.load(tmp_path / "cell.toml"))
    original = models.BatteryCircuit()
    start = original.initialize()
    start["qb"] = 7000
    life = simulate(original, {"i": 2}, 1, 5000, x=start).times[-1]
    assert result.end_of_life == life
    assert np.ptp(result.predictions[0].quantile([0.05, 0.95])) > 100
    assert result.predictions[-1].quantile([0.05, 0.95]) == pytest.approx(life, rel=0.01)


def limited(limits, **settings):
    from progpy import PrognosticsModel

    class Floored(PrognosticsModel):
        inputs, states, outputs, events = ["u"], ["w", "v"], ["z"], ["worn"]
        default_parameters: ClassVar = {"x0": {"w": 0.0, "v": 0.0}, "floor": 0.5}
        state_limits: ClassVar = {"v": (-0.2, 0.2)}

        def dx(self, x, u):
            return self.StateContainer({"w": 0.0101, "v": x["w"] - 0.5 * x["v"]})

        def output(self, x):
            return self.OutputContainer({"z": x["w"]})

        def event_state(self, x):
            return {"worn": 1 - x["w"]}

        def apply_limits(self, x):
            return limits(self, x, super().apply_limits)

    return Floored(**settings)


def floor(model, x, inherited):
    x["w"] = np.maximum(x["w"], model.parameters["floor"])
    return x


@pytest.mark.parametrize(
    ("limits", "settings"),
    [
        (floor, {}),
        (floor, {"integration_method": "rk4"}),
        (floor, {"process_noise": {"w": -0.002}, "process_noise_dist": "constant"}),
        (lambda model, x, inherited: inherited(floor(model, x, None)), {}),
        (lambda model, x, _: model.StateContainer({"w": max(float(x["w"]), 0.5), "v": x["v"]}), {}),
    ],
)
def test_a_models_own_limits_act_after_each_step_and_its_noise(limits, settings):
    original = limited(limits, **settings)
    result = hac.run(hac.Scenario(duration=1000, dt=1, plant={"model": hac.adapt(original)}))
    theirs = simulate(original, {"u": 0}, 1, 1000)
    assert result.end_of_life == theirs.times[-1] == (63 if "process_noise" in settings else 51)
    for state in original.states:
        assert_allclose(result.trajectory[state], [x[state] for x in theirs.states], rtol=1e-9)


def test_a_surrogate_runs_only_at_its_own_step(monkeypatch):
    monkeypatch.setitem(sys.modules, "chaospy", MagicMock())  # which another of ProgPy's surrogates imports
    from progpy.data_models import DMDModel

    matrix = np.array([[1.0, 0.0, 0.04], [0.0, 1.0, -0.0401]])
    keys = {"input_keys": ["u"], "output_keys": ["z"], "event_keys": ["worn"]}
    original = DMDModel(matrix, dt=4, x0={"z": 0.0, "worn": 1.0}, **keys)
    plant = {"model": hac.adapt(original, inputs={"u": 1})}
    life = hac.run(hac.Scenario(duration=400, dt=4, plant=plant)).end_of_life
    assert life == simulate(original, {"u": 1}, 4, 400).times[-1] == 100
    with pytest.raises(hac.InputError, match="takes steps of 4 s, so dt cannot be 1"):
        hac.run(hac.Scenario(duration=400, dt=1, plant=plant))


def test_a_result_can_be_pickled_and_run_again_in_another_process(tmp_path):
    class Cell(hac.adapt(models.BatteryCircuit(), inputs={"i": 8})):
        def totals(self):
            return {"charge": self.i}

    results = [hac.run(hac.Scenario(duration=10, dt=1, plant={"model": m})) for m in (Cell, Cell.__base__)]
    (tmp_path / "results").write_bytes(pickle.dumps(results))
    script = (
        "import hac, pickle, sys\n"
        "for old in pickle.load(open(sys.argv[1], 'rb')):\n"
        "    print(old.trajectory['qb'][-1], hac.run(old.scenario).trajectory['qb'][-1])"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", script, tmp_path / "results"], text=True, cwd=ROOT
    )
    assert list(map(float, printed.split())) == [results[0].trajectory["qb"][-1]] * 4


def test_the_reason_for_calling_back_names_what_cannot_be_traced():
    reason = hac.adapt(models.ESC()).called_back["dynamics"]
    assert "scipy.signal.square" in reason
    assert "comparison" not in reason
