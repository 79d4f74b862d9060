"""A law that reads the estimate of health."""

import numpy as np
import pytest

import hac
from hac.simulation.life import Life
from hac.simulation.replay import Replay
from tests.planners.deciders import Heater, heater


class Easing(hac.ControlLaw):
    """The power falls with the estimated wear, so that wear' = pace (1 - wear / 2)² if that is right."""

    ease = hac.Parameter(0.5)

    def commands(self, reference, readings):
        return {"power": 1 - self.ease * self.estimate["wear"]}


class Blind(Heater):
    def sensors(self):
        return {"heat": self.heat + self.error}


class Scheduled(hac.ControlLaw):
    integral = hac.State(0.0)

    def commands(self, reference, readings):
        return {"power": (3 - 2 * self.estimate["wear"]) * (reference - readings["heat"]) + self.integral}

    def rates(self, reference, readings):
        return {"integral": reference - readings["heat"]}


NONE, EASING = {"kind": "none"}, {"kind": "equations", "model": Easing}
PLANT = {"model": Heater, "parameters": {"pace": 0.1}}


def unsure(model, controller=EASING, **settings):
    plant = PLANT | {"model": model, "initial": {"wear": 0.4}}
    estimator = {"kind": "ekf", "initial": {"wear": hac.Normal(0.2, 0.1)}}
    return heater(controller, NONE, plant=plant, estimator=estimator, **settings)


@pytest.mark.parametrize("method", ["full", "implicit"])
@pytest.mark.parametrize("controller", [EASING, {"kind": "loops", "loops": [EASING]}])
def test_a_life_and_its_prediction_meet_the_closed_form(controller, method):
    predictor = {"samples": 64, "method": method, "every": 1000}
    result = hac.run(heater(controller, NONE, plant=PLANT, predictor=predictor, duration=30, dt=0.02))
    assert result.end_of_life == pytest.approx(20, abs=0.05)
    assert result.predictions[0].quantile(0.5) == pytest.approx(20, abs=0.05)
    assert not result.warnings


def test_the_law_gets_the_estimate_and_not_the_truth():
    events = [{"at": 3, "set": {"estimator.wear": 0.1}}]
    result = hac.run(unsure(Blind, events=events))
    found = result.trajectory
    np.testing.assert_allclose(found["power"][:-1], 1 - found["wear_hat"][:-1] / 2, atol=1e-12)
    assert found["power"][[0, 30]] == pytest.approx([0.9, 0.95])
    assert (found["wear"] - found["wear_hat"] > 0.19).all()


def test_only_a_badly_known_state_is_warned_of():
    (warning,) = hac.run(unsure(Blind)).warnings
    assert "knew wear only to within 0.1" in warning
    assert not hac.run(unsure(Heater)).warnings


def test_a_replay_keeps_the_schedule():
    life = Life(heater(EASING, NONE, plant=PLANT, duration=10))
    life.advance()
    for parts in (1, 8):
        again = Replay(life.rig, parts)
        again.relive(10)
        assert again.values()["wear"] == pytest.approx(2 / 3, abs=3e-3)


def test_margins_and_a_monitor_use_the_estimate(tmp_path):
    wiring = {"tracks": "heat", "reference": 1.0}
    scenario = unsure(Heater, {"kind": "equations", "model": Scheduled} | wiring, duration=5)
    result = hac.run(scenario, log=tmp_path / "log.csv")
    kp = 3 - 2 * result.trajectory["wear_hat"][-1]
    fixed = {"kind": "pi", "sensor": "heat", "input": "power", "reference": 1.0, "kp": kp, "ki": 1.0}
    same = hac.run(unsure(Heater, fixed, duration=5))
    ours, theirs = (hac.margins(life, points=2).phase_margin[-1] for life in (result, same))
    assert ours == pytest.approx(theirs)
    simulation = hac.Simulation(scenario)
    simulation.advance(5)
    found = hac.Monitor(scenario).read(tmp_path / "log.csv").prediction.quantile(0.5)
    assert found == pytest.approx(simulation.predict().quantile(0.5), abs=0.11)


class Misspelt(hac.ControlLaw):
    def commands(self, reference, readings):
        return {"power": self.estimate["waer"]}


class Observing(hac.ControlLaw):
    estimate = hac.State(0.25)

    def commands(self, reference, readings):
        return {"power": self.estimate}


def test_what_cannot_be_read_is_named():
    with pytest.raises(hac.InputError, match="Did you mean 'wear'"):
        heater(EASING | {"model": Misspelt}, NONE)
    with pytest.raises(hac.InputError, match="needs an estimator"):
        heater(EASING, NONE, estimator=NONE)


def test_a_law_may_have_its_own_estimate():
    assert hac.run(heater(EASING | {"model": Observing}, NONE)).trajectory["power"][0] == 0.25
