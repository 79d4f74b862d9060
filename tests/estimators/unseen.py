"""Plants whose wear no sensor sees, and which one linearised Gaussian gets wrong."""

import numpy as np

import hac


class Worn(hac.Model):
    time_unit = "h"
    wear = hac.State(0.0)
    load = hac.Input()
    error = hac.Noise(std=0.01)

    def sensors(self):
        return {"flow": self.load + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class Knocked(Worn):
    chance = hac.Noise(hac.Uniform(0, 1))

    def step(self):
        return {"wear": self.wear + np.where(self.chance < 0.6 * self.dt, 0.0251 * self.load, 0.0)}


class Skewed(Worn):
    scatter = hac.Noise(std=0.7)

    def step(self):
        return {"wear": self.wear + 0.012 * self.load * np.exp(self.scatter) * self.dt}


class Shaken(Worn):
    stress = hac.State(0.0)
    shake = hac.Noise(std=40**0.5)

    def rates(self):
        return {
            "stress": -20 * self.stress + self.load * self.shake,
            "wear": 0.01 * self.stress**2 + 0.005 * self.load,
        }


class Compounding(Worn):
    wear = hac.State(0.02, low=1e-9)
    rate = hac.Parameter(hac.LogNormal(np.log(0.04), 0.3))

    def rates(self):
        return {"wear": self.rate * self.wear * self.load}


class Arrhenius(Worn):
    exponent = hac.Parameter(hac.Normal(0, 0.5))

    def rates(self):
        return {"wear": 0.01 * np.exp(self.exponent) * self.load}


def scenario(model, dt, kind="ekf", duration=200, **parts):
    usual = {"controller": {"kind": "none", "reference": 1.0}, "estimator": {"kind": kind}}
    usual["predictor"] = {"start": duration, "samples": 4000}
    return hac.Scenario(duration=duration, dt=dt, plant={"model": model}, **(usual | parts))
