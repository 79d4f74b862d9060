"""Small plants and scenarios on which the promise of risk is hard to keep."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

import hac
from hac.simulation.life import Life
from tests.support import changed


class Wander(hac.Model):
    """Wear whose rate wanders, with shocks that no lowering of the load can stop."""

    method = "euler"
    wear = hac.State(0.0)
    rate = hac.State(0.01)
    load = hac.Input(1.0)
    shock = hac.Noise(std=0.015)
    drift = hac.Noise(std=3e-4)
    error = hac.Noise(std=0.02)

    def rates(self):
        return {"wear": self.rate * self.load + self.shock, "rate": self.drift}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class WanderInGusts(hac.Model):
    """The same wear, and gusts that break it at once if the load is high: a risk that is beyond recall."""

    wear = hac.State(0.0)
    rate = hac.State(0.01)
    stress = hac.State(0.0)
    load = hac.Input(1.0)
    shock = hac.Noise(std=0.015)
    drift = hac.Noise(std=3e-4)
    gust = hac.Noise(std=1.0)
    error = hac.Noise(std=0.02)

    def step(self):
        wear = self.wear + self.rate * self.load + self.shock
        return {"wear": wear, "rate": self.rate + self.drift, "stress": self.load * self.gust}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1, "broken": self.stress >= 1.75}


class Wanderers(hac.Assembly):
    a = Wander
    b = Wander


def load_for(risk):
    """About the constant load at which `Wander` fails before the time 100 with this probability."""
    return brentq(lambda x: (1 - x) / np.hypot(0.15, x * 3e-4 * 100**1.5 / 3**0.5) + ndtri(risk), 0, 1)


def wander(kind, risk, **changes):
    """The demand tempts after good luck, and `low` is so tight that about a quarter of the risk is fixed."""
    parts = 2 if kind == "share" else 1
    scenario = hac.Scenario(
        duration=100,
        dt=2,
        plant=hac.Plant(model=Wanderers if kind == "share" else Wander),
        controller={
            "kind": "none",
            "reference": [1.5] * parts,
            "input": ["a_load", "b_load"] if parts > 1 else None,
        },
        estimator=hac.EKF(),
        predictor=hac.Predictor(samples=300 if risk > 0.02 else 600),
        planner={
            "kind": kind,
            "target_life": 100,
            "risk": risk,
            "every": 20,
            "low": load_for(risk / 4 / parts),
        },
    )
    return changed(scenario, **changes)


def quick_drive(kind, risk, **changes):
    """Friction drives, drawn from the estimator's prior, that wear ten times as fast as the paper's."""
    scenario = hac.load(
        "friction-drive",
        {
            "duration": "80 min",
            "dt": 0.08,
            "events": [],
            "plant.initial": {"alpha": hac.Normal(10.0, 0.5), "m": hac.Normal(1e-5, 1e-6)},
            "estimator.initial": None,
            "estimator.bounds": None,
            "predictor": {},
            "planner.kind": kind,
            "planner.target_life": "80 min",
            "planner.every": None,
            "planner.risk": risk,
        },
    )
    return changed(scenario, **changes)


def lives(scenario, count):
    """For each life, whether it failed early, and the risk that its planner's account had spent."""
    outcomes = []
    for seed in range(count):
        life = Life(scenario, seed, detail=False)
        life.advance(life.advisor.target)
        outcomes.append(
            (life.failure is not None and life.rig.time < life.advisor.target, life.advisor.spent)
        )
    return np.array(outcomes).T
