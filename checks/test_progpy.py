"""ProgPy's batteries under our particle filter and predictor, against ProgPy's own simulation."""

import time

import numpy as np
import pytest
from scipy.stats import binomtest, ks_2samp

import hac

models = pytest.importorskip("progpy.models")
pytestmark = pytest.mark.filterwarnings("ignore")


def their_life(battery):
    load = battery.InputContainer({"i": 2.0})
    return battery.simulate_to_threshold(lambda t, x=None: load, dt=1.0, save_freq=1e9).times[-1]


def scenario(battery, **settings):
    plant = hac.Plant(model=hac.adapt(battery, inputs={"i": 2.0}))
    return hac.Scenario(duration=6000, dt=1, plant=plant, **settings)


@pytest.mark.parametrize("name", ["BatteryCircuit", "BatteryElectroChemEOD"])
def test_a_life_without_noise_ends_at_the_same_step(name):
    battery = getattr(models, name)()
    ours, theirs = hac.run(scenario(battery)).end_of_life, their_life(battery)
    print(f"\n{name}: ours {ours:g} s, ProgPy's {theirs:g} s")
    assert ours == theirs


def test_the_predicted_life_has_the_distribution_of_progpys_lives():
    np.random.seed(0)
    battery = models.BatteryCircuit(process_noise={"qb": 2.0}, measurement_noise=0.02)
    started = time.process_time()
    theirs = np.array([their_life(battery) for _ in range(200)])
    their_time = (time.process_time() - started) / len(theirs)
    life = hac.Simulation(scenario(battery, estimator={"kind": "pf"}, predictor={"samples": 5000}))
    started = time.process_time()
    ours = life.predict().end_of_life
    our_time, p = (time.process_time() - started) / len(ours), ks_2samp(ours, theirs).pvalue
    print(
        f"\nours {ours.mean():.0f} ± {ours.std():.0f} s, "
        f"ProgPy's {theirs.mean():.0f} ± {theirs.std():.0f} s, p = {p:.2f}"
    )
    print(f"CPU time a life: ours {our_time * 1e3:.2f} ms, ProgPy's {their_time * 1e3:.0f} ms")
    assert p > 0.01


def test_predictions_at_mid_life_cover_the_truth():
    battery = models.BatteryCircuit(process_noise={"qb": 2.0}, measurement_noise=0.02)
    base = scenario(
        battery, estimator={"kind": "pf"}, predictor={"samples": 500, "start": 1500, "every": 9000}
    )
    unknown_charge = hac.load(base, {"plant.initial.qb": {"uniform": [6500, 7800]}})
    results = [hac.run(unknown_charge, seed=seed) for seed in range(200)]
    truth = np.array([result.end_of_life for result in results])
    low, middle, high = np.transpose(
        [result.predictions[0].quantile([0.05, 0.5, 0.95]) for result in results]
    )
    covered = int(np.sum((low <= truth) & (truth <= high)))
    print(
        f"\n90 % interval covers {covered} of {len(truth)}; median off by {np.mean(abs(middle / truth - 1)):.2%}"
    )
    assert binomtest(covered, len(truth), 0.9).pvalue > 0.01
