import numpy as np
import pytest

import hac
from hac.cases.pump import score
from tests.support import HOUR, changed

EXACT = {"plant.process_noise": 0, "estimator": {"kind": "none"}}


def test_the_noise_free_pump_has_progpys_published_states_and_life():
    states = hac.run(hac.load("pump", EXACT | {"duration": 36_000})).trajectory
    ours = [states[name][-1] for name in ("omega", "Qi", "T_t", "T_r", "T_o", "A")]
    assert ours == pytest.approx([370.71418, 0.10575282, 340.44782, 330.45601, 321.1127, 11.868169], rel=1e-7)
    result = hac.run(hac.load("pump", EXACT))
    assert (result.end_of_life, result.failure) == (156_879, "thrust bearing")


@pytest.mark.filterwarnings("ignore:wA, wRadial")
def test_follows_progpy_at_another_speed_and_other_wear_rates():
    from progpy.models import CentrifugalPump

    peer = CentrifugalPump(process_noise=0)
    load = {"Tamb": 300, "V": 400, "wsync": 320, "pdisch": 900_000, "psuc": 239_179}
    x = peer.initialize(load)
    x["wA"], x["wThrust"], x["wRadial"] = 0.5, 1e-9, 3e-9
    for _ in range(500):
        x = peer.next_state(x, load, 1.0)
    changes = {"duration": 500, "plant.inputs": {"T_a": 300, "omega_s": 320, "p_d": 900_000}}
    changes["plant.initial"] = {"w_A": 0.5, "w_t": 1e-9, "w_r": 3e-9}
    ours = hac.run(hac.load("pump", EXACT | changes)).trajectory
    names = {
        "omega": "w",
        "Qi": "Q",
        "T_t": "Tt",
        "T_r": "Tr",
        "T_o": "To",
        "A": "A",
        "r_t": "rThrust",
        "r_r": "rRadial",
    }
    assert [ours[name][-1] for name in names] == pytest.approx([x[name] for name in names.values()], rel=1e-7)


@pytest.mark.parametrize("kind", ["ekf", "ukf", "pf"])
def test_each_filter_with_its_defaults_learns_the_wear_and_predicts_the_life(kind):
    scenario = hac.Scenario(**dict(changed("pump", predictor__samples=64)) | {"estimator": {"kind": kind}})
    simulation = hac.Simulation(scenario)
    simulation.advance("10 h")
    assert np.median(simulation.predict().rul) == pytest.approx(156_879 - 10 * HOUR, rel=0.1)
    assert not simulation.result().warnings


def test_the_papers_experiment_with_its_negative_centre_weight():
    ours = score(
        10, {"estimator.points": "symmetric", "predictor.samples": 64, "predictor.steps": 10}, range(2)
    )
    assert ours.accuracy >= 96.67
    assert ours.spread.mean() == pytest.approx(10, rel=0.15)


def test_the_planner_slows_the_pump_just_enough():
    result = hac.run(changed("pump-life", plant__initial={"w_t": 5e-11}, predictor__start="100 h"))
    assert 48 * HOUR <= result.end_of_life < 52 * HOUR
    assert 260 <= result.trajectory["omega_s"].min() < 340
