"""Plants and helpers for the controllers' tests."""

import numpy as np

import hac
from hac.scenarios.loading import dumps
from tests.support import Brake

MIXER = (
    np.array([[-1.0, 0.4], [0.3, -0.5]]),
    np.array([[1.0, 0.2], [-0.3, 0.8]]),
    np.eye(2),
    np.zeros((2, 2)),
)


class Mixer(hac.Model):
    """A linear plant with two coupled inputs and outputs."""

    a = hac.State()
    b = hac.State()
    p = hac.Input()
    q = hac.Input()

    def rates(self):
        a, b = MIXER[0] @ [self.a, self.b] + MIXER[1] @ [self.p, self.q]
        return {"a": a, "b": b}

    def sensors(self):
        return {"a": self.a, "b": self.b}


def quiet_brake(controller, **settings):
    """The brake, without noise or filter, for 400 samples."""
    plant = hac.Plant(model=Brake, noise={"tacho": 0})
    return hac.Scenario(**{"duration": 40, "dt": 0.1, "plant": plant, "controller": controller} | settings)


def mixer(controller):
    return hac.Scenario(duration=20, dt=0.05, plant=hac.Plant(model=Mixer), controller=controller)


def column(scenario, name):
    """One value for each sample."""
    return hac.run(scenario).trajectory[name][:-1]


def reloaded(scenario, folder):
    (folder / "saved").mkdir(exist_ok=True)
    (folder / "saved" / "scenario.toml").write_text(dumps(scenario), encoding="utf-8")
    return hac.load(folder / "saved" / "scenario.toml")
