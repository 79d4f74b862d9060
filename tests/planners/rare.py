"""Plants of different shapes on which a constant load has a risk in closed form, however small."""

import numpy as np
from scipy import stats

import hac
from hac.simulation.life import Life
from tests.planners.exact import Gusts, TwoUnseen, Unseen, open_loop
from tests.support import Wiener, changed


class Shaken(hac.Model):
    """Wear from the square of a random stress, which a run without noise would miss."""

    wear = hac.State(0.0)
    load = hac.Input(1.0)
    stress = hac.Noise(std=1.0)
    error = hac.Noise(std=1.0)

    def step(self):
        return {"wear": self.wear + 0.01 * self.load * self.stress**2}

    def sensors(self):
        return {"load": self.load + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class WornInGusts(Gusts):
    """Two ways to fail that are about equally likely, of which one gives no warning."""

    wear = hac.State(0.0)
    rate = hac.Parameter(hac.Normal(0.01, 0.001))
    strength = hac.Parameter(3.3)

    def step(self):
        return super().step() | {"wear": self.wear + self.rate * self.load}

    def failures(self):
        return super().failures() | {"worn": self.wear >= 1}


def _first_passage(drift, sigma=0.01, spread=0.0, dt=1.0):
    """For Wiener wear with a normal drift, seen every dt (Siegmund's correction), by the time 100."""
    limit, width = 1 + 0.5826 * sigma * dt**0.5, np.hypot(10 * sigma, 100 * spread)
    pull = 2 * limit * (drift + spread**2 * limit / sigma**2) / sigma**2
    mirrored = -(limit + 100 * drift + 200 * spread**2 * limit / sigma**2) / width
    return stats.norm.cdf((100 * drift - limit) / width) + np.exp(pull + stats.norm.logcdf(mirrored))


def _lognormal(load, median=0.01):
    return stats.norm.sf(-np.log(100 * load * median) / 0.2)


LOGNORMAL = hac.LogNormal(np.log(0.01), 0.2)
PLANTS = {
    "normal rate": (
        Unseen,
        {"plant__parameters": {"rate": hac.Normal(0.01, 0.001)}},
        lambda load: stats.norm.sf(0.01 / load, 0.01, 0.001),
    ),
    "lognormal rate": (Unseen, {"plant__parameters": {"rate": LOGNORMAL}}, _lognormal),
    "noise": (Wiener, {}, lambda load: _first_passage(0.01 * load)),
    "noise in long steps": (
        Wiener,
        {"dt": 0.01, "predictor__method": "implicit"},
        lambda load: _first_passage(0.01 * load, dt=0.01),
    ),
    "noise and rate": (
        Wiener,
        {"plant__parameters": {"rate": hac.Normal(0.01, 0.001)}},
        lambda load: _first_passage(0.01 * load, spread=0.001 * load),
    ),
    "squared noise": (Shaken, {}, lambda load: stats.chi2.sf(100 / load, 100)),
    "gusts": (Gusts, {}, lambda load: -np.expm1(100 * stats.norm.logcdf(1 / load))),
    "wear and gusts": (
        WornInGusts,
        {},
        lambda load: stats.norm.sf(0.01 / load, 0.01, 0.001) + 100 * stats.norm.sf(3.3 / load),
    ),
    "two parts": (
        TwoUnseen,
        {
            "controller": {"kind": "none", "reference": [1.0, 1.0], "input": ["a_load", "b_load"]},
            "plant__parameters": {"a_rate": LOGNORMAL, "b_rate": LOGNORMAL},
        },
        lambda load: 1 - (1 - _lognormal(load)) ** 2,
    ),
}
MISSION = {"kind": "random", "every": 2, "value": hac.Normal(1.5, 0.2)}


def first_plan(name, risk, seed=0, kind="offset", **changes):
    """The true risk of the first plan's mean load, as a multiple of the allowed one, and the advisor that made it."""
    if name == "mission":
        scenario = open_loop(Unseen, kind, risk, controller__reference=MISSION)
        life = Life(changed(scenario, **changes), seed, detail=False)
        total = life.present().demand.item() + 49 * 1.5 + 50 * life.advisor.plan.offsets.item()
        return stats.norm.sf(50, total, 0.2 * 7) / risk, life.advisor
    model, settings, exact = PLANTS[name]
    advisor = Life(changed(open_loop(model, kind, risk, **settings), **changes), seed, detail=False).advisor
    return exact(1 + advisor.plan.at(np.arange(100)).mean()) / risk, advisor
