"""Plants whose risk has a closed form, given the references that a planner chose.

The sensors tell nothing of what decides the failure. So a plant that cannot fail meets the same plans as every
plant that has survived so far, and one life of it gives the risk of them all.
"""

import numpy as np
from scipy.special import ndtr
from scipy.stats import norm

import hac
from hac.simulation.life import Life
from tests.planners.plants import quick_drive
from tests.support import changed


class Gusts(hac.Model):
    """Any one gust can break it. It has no memory, so each plan is tempted to take the whole risk anew."""

    stress = hac.State(0.0)
    load = hac.Input(1.0)
    strength = hac.Parameter(1.0)
    gust = hac.Noise(std=1.0)
    error = hac.Noise(std=1.0)

    def step(self):
        return {"stress": self.load * self.gust}

    def sensors(self):
        return {"load": self.load + self.error}

    def failures(self):
        return {"broken": self.stress >= self.strength}

    def totals(self):
        return {"hazard": -np.log(ndtr(1 / np.maximum(self.load, 0.05)))}


class Unseen(hac.Model):
    """Wear at a rate that is never learnt."""

    method = "euler"
    wear = hac.State(0.0)
    load = hac.Input(1.0)
    rate = hac.Parameter(0.01)
    error = hac.Noise(std=1.0)

    def rates(self):
        return {"wear": self.rate * self.load}

    def sensors(self):
        return {"load": self.load + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}

    def totals(self):
        return {"work": self.load}


class TwoUnseen(hac.Assembly):
    a = Unseen
    b = Unseen


def open_loop(model, kind, risk, **changes):
    scenario = hac.Scenario(
        duration=100,
        dt=1,
        plant=hac.Plant(model=model),
        controller={"kind": "none", "reference": 1.0},
        estimator=hac.EKF(),
        planner={"kind": kind, "target_life": 100, "risk": risk},
    )
    return changed(scenario, **changes)


def survivor(scenario, seed):
    life = Life(scenario, seed, detail=False)
    life.advance(life.advisor.target)
    assert life.failure is None
    return life.rig


def gusts(kind, risk, seed):
    scenario = open_loop(
        Gusts,
        kind,
        risk,
        controller__reference=0.5,
        plant__parameters={"strength": 1e6},
        estimator__parameters={"strength": 1.0},
    )
    return -np.expm1(-survivor(scenario, seed).totals["hazard"])


def unseen(kind, risk, seed, **changes):
    """Under `share` there are two parts, and the second wears less."""
    parts = {"a_": 0.01, "b_": 0.007} if kind == "share" else {"": 0.01}
    rates = {f"{part}rate": hac.LogNormal(np.log(median), 0.2) for part, median in parts.items()}
    scenario = open_loop(
        TwoUnseen if kind == "share" else Unseen,
        kind,
        risk,
        controller={"kind": "none", "reference": [1.0] * len(parts), "input": [f"{p}load" for p in parts]},
        plant__parameters=dict.fromkeys(rates, 0.0),
        estimator__parameters=rates,
        **changes,
    )
    totals = survivor(scenario, seed).totals
    return 1 - np.prod([norm.cdf(-np.log(totals[f"{p}work"] * rate), 0, 0.2) for p, rate in parts.items()])


def drive(kind, risk, seed):
    """The friction drive learns its wear, but not the quality at which its contact fails."""
    limit = hac.Normal(5.0, 0.7)
    scenario = quick_drive(kind, risk, estimator__parameters={"alpha_min": limit})
    return norm.sf(survivor(scenario, seed).values()["alpha"], limit.mu, limit.sigma)
