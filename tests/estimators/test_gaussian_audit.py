import numpy as np
import pytest

import hac
from hac.estimators import kalman
from tests.estimators.unseen import Arrhenius, Compounding, Knocked, Shaken, Skewed, Worn, scenario


def warnings(model, dt, at):
    simulation = hac.Simulation(scenario(model, dt))
    simulation.advance(at)
    return simulation.result().warnings


@pytest.mark.parametrize(
    ("model", "dt"),
    [(Knocked, 1), (Skewed, 1), (Shaken, 0.01), (Shaken, 0.001), (Compounding, 0.5), (Arrhenius, 0.5)],
)
def test_a_filter_that_only_linearises_is_caught(model, dt, monkeypatch):
    monkeypatch.setattr(kalman, "rough_groups", lambda *_: None)
    monkeypatch.setattr(kalman, "MOST_SPLIT", 0)
    (warning,) = warnings(model, dt, 40)
    assert '"pf"' in warning


class Struck(Worn):
    chance = hac.Noise(hac.Uniform(0, 1))

    def step(self):
        return {"wear": self.wear + 0.005 * self.dt + np.where(self.chance < 0.01 * self.dt, 0.3, 0.0)}


@pytest.mark.parametrize("dt", [1, 0.001])
def test_a_few_large_shocks_are_beyond_any_gaussian(dt):
    (warning,) = warnings(Struck, dt, 40)
    assert "'worn'" in warning
    assert '"pf"' in warning
