import numpy as np
import pytest
from numpy.testing import assert_allclose

import hac
from hac.model.trace import trace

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
