"""Small plants that fatigue, take shocks, fail at random or have spares."""

import numpy as np

import hac
from tests.support import changed


class Pump(hac.Model):
    """Under a load of 1 its life follows the Weibull law of shape 2."""

    age = hac.State(0.0)
    load = hac.Input(1.0)
    scale = hac.Parameter(100.0)

    def rates(self):
        return {"age": self.load}

    def hazards(self):
        return {"seal": 2 * self.age * self.load / self.scale**2}


class Fan(hac.Model):
    """Its life is exponential, at a rate that goes with the square of its load."""

    hours = hac.State(0.0)
    load = hac.Input(1.0)
    rate = hac.Parameter(0.01)

    def rates(self):
        return {"hours": self.load}

    def hazards(self):
        return {"motor": self.rate * self.load**2}


class Fans(hac.Assembly):
    """Two of three, which share the demand."""

    a = b = c = Fan
    needed = 2
    demand = hac.Input(3.0)

    def couplings(self):
        works = {part: getattr(self, f"{part}_working") for part in "abc"}
        each = self.demand / np.maximum(sum(works.values()), 1)
        return {f"{part}_load": each * working for part, working in works.items()}


class Struck(hac.Model):
    """Blows of exponential size add up to a limit."""

    wear = hac.State(0.0)
    load = hac.Input(1.0)
    knock = hac.Shocks(hac.Gamma(1, 0.1))
    error = hac.Noise(std=0.01)

    def rates(self):
        return {"wear": self.knock, "knock": 0.1 * self.load}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class Mast(hac.Model):
    """A lightly damped mode in gusts, which tire it."""

    sway = hac.State(0.0)
    speed = hac.State(0.0)
    load = hac.Input(1.0)
    gust = hac.Noise(std=1.0)
    error = hac.Noise(std=0.01)
    damage = hac.Fatigue(strength=1.0, cycles=1e4, slope=4)

    def rates(self):
        force = self.load * self.gust - 4 * self.sway - 0.4 * self.speed
        return {"sway": self.speed, "speed": force, "damage": self.sway}

    def sensors(self):
        return {"sway": self.sway + self.error}

    def failures(self):
        return {"cracked": self.damage >= 1}


def open_loop(model, duration, dt, demand=1.0, **changes):
    """`a__b=1` sets the key a.b."""
    scenario = hac.Scenario(
        duration=duration,
        dt=dt,
        plant=hac.Plant(model=model),
        controller={"kind": "none", "reference": demand},
        estimator=hac.EKF(),
        predictor=hac.Predictor(every=duration, samples=4000),
    )
    return changed(scenario, **changes)


def first_lives(scenario):
    """The ends of life that are predicted at the start."""
    return hac.Simulation(scenario).predict().end_of_life
