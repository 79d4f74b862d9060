"""Small models and helpers that several tests share."""

import subprocess
import sys
from pathlib import Path

import hac
from hac.plants.torsion_bar import TorsionBar

ROOT = Path(__file__).parent.parent
HOUR = 3600.0


class Brake(hac.Model):
    """A flywheel held at speed against a pad that wears with the power it absorbs."""

    speed = hac.State(0.0, unit="rad/s")
    pad = hac.State(10.0, unit="mm", low=0)
    torque = hac.Input(unit="N m")
    inertia = hac.Parameter(2.0)
    drag = hac.Parameter(0.3)
    wear = hac.Parameter(1e-6)
    tacho = hac.Noise(std=0.5)

    def rates(self):
        return {
            "speed": (self.torque - self.drag * self.speed) / self.inertia,
            "pad": -self.wear * self.drag * self.speed**2,
        }

    def sensors(self):
        return {"speed": self.speed + self.tacho}

    def failures(self):
        return {"worn": self.pad <= 2}


class Wiener(hac.Model):
    """Wear that drifts with the load. Its life follows the inverse Gaussian law."""

    method = "euler"
    wear = hac.State(0.0)
    load = hac.Input(1.0)
    rate = hac.Parameter(0.01)
    limit = hac.Parameter(1.0)
    shock = hac.Noise(std=0.01)
    error = hac.Noise(std=0.02)

    def rates(self):
        return {"wear": self.rate * self.load + self.shock}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= self.limit}


def brake(**changes):
    """The brake under PI control at 30 rad/s, which it stands for 8.23 h. `a__b=1` sets the key a.b."""
    scenario = hac.Scenario(
        duration="12 h",
        dt=0.2,
        plant=hac.Plant(model=Brake),
        controller=hac.PI(kp=1.0, ki=0.5, reference=30.0),
        estimator=hac.EKF(),
        predictor=hac.Predictor(samples=128, every="4 h"),
    )
    return changed(scenario, **changes)


def wiener(**changes):
    """The Wiener plant in open loop, with a mean life of 100."""
    scenario = hac.Scenario(
        duration=300,
        dt=0.1,
        plant=hac.Plant(model=Wiener),
        controller={"kind": "none", "reference": 1.0},
        estimator=hac.EKF(),
        predictor=hac.Predictor(every=100),
    )
    return changed(scenario, **changes)


def changed(source, **changes):
    return hac.load(source, {key.replace("__", "."): value for key, value in changes.items()})


def command(*arguments, **options):
    """Run the command line in a process of its own."""
    line = [sys.executable, "-m", "hac", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False, **options)


OFF_NOMINAL = {
    f"plant.parameters.{name}": {"uniform": [item.value * (1 + side * item.uncertainty) for side in (-1, 1)]}
    for name, item in TorsionBar.bond_graph.parameters.items()
    if item.uncertainty
}
"""Each uncertain parameter of the torsion bar drawn anywhere within the bounds of Table 7-5."""
