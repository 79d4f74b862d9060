"""Plants whose lives are far too long to run sample by sample, each with its quantiles from a closed form."""

import numpy as np
from scipy import integrate, stats

import hac
from tests.prognosis.trials import Crank, Starts, Thermostat, Tower, Worn, periodic, scenario

LEVELS = np.array([0.05, 0.5, 0.95])
LONG = {}


def long_life(function):
    """The function gives a scenario and the 5, 50 and 95 % quantiles of its life."""
    LONG[function.__name__] = function
    return function


def undamped(**more):
    return {"kind": "pi", "reference": 0.0, "kp": 0.0, "ki": 0.0, **more}


@long_life
def crack_in_a_tower():
    """The mean of x² is 1.25, so ln(wear) rises at 1.25 × rate."""

    class Cracked(Tower):
        wear = hac.State(0.01)
        rate = hac.Parameter(hac.LogNormal(np.log(4e-8), 0.3))

        def rates(self):
            return super().rates() | {"wear": self.rate * self.wear * self.x**2}

    rates = stats.lognorm(0.3, scale=4e-8).isf(LEVELS)
    return scenario(Cracked, "10 year", 0.05, controller=undamped()), np.log(100) / 1.25 / rates


@long_life
def tower_that_loses_its_damping():
    """The variance of x is 1.25 / (1 - 0.8 wear), so the life is 0.6 of the sound tower's."""

    class Fading(Tower):
        def rates(self):
            return super().rates() | {"v": -4 * self.x - 0.1 * (1 - 0.8 * self.wear) * self.v + self.gust}

    return scenario(Fading, "10 year", 0.05, 0.0), np.full(3, 0.6 * 1.6e8)


@long_life
def tower_in_weather():
    """Gusts go with a wind that varies over days, of mean square 1 + 0.3²."""

    class Windy(Tower):
        wind = hac.State(1.0)
        front = hac.Noise(std=0.3 * (2 / 2e5) ** 0.5)

        def rates(self):
            push = -4 * self.x - 0.1 * self.v + self.load * self.wind * self.gust
            return super().rates() | {"v": push, "wind": (1 - self.wind) / 2e5 + self.front}

    life = 1.6e8 / 1.09
    spread = np.sqrt((8 * 0.09 + 2 * 0.09**2) * 2e5 / life) / 1.09
    return scenario(Windy, "8 year", 0.05), life * (1 + spread * stats.norm.ppf(LEVELS))


@long_life
def crank_for_years():
    class Sturdy(Crank):
        def rates(self):
            return super().rates() | {"wear": 1e-4 * super().rates()["wear"]}

    load = {"kind": "piecewise", "times": [0, 5e5], "values": [1.0, 0.5]}
    return scenario(Sturdy, 2e6, 0.002, load), np.full(3, 5e5 + 2 * (1e4 * np.pi / 0.03 - 5e5))


@long_life
def slow_crank_for_years():
    """One turn takes 300,000 samples."""

    class Ponderous(Crank):
        def rates(self):
            return {"angle": 0.01 * self.load, "wear": 1e-6 * np.maximum(np.sin(self.angle), 0)}

    return scenario(Ponderous, 4e6, 0.002), np.full(3, np.pi * 1e6)


@long_life
def relay_for_years():
    class Sturdy(Thermostat):
        def step(self):
            stepped = super().step()
            return stepped | {"wear": self.wear + np.maximum(stepped["on"] - self.on, 0) / 3e6}

    return scenario(Sturdy, "10 year", 1), np.full(3, 82 * 3e6)


@long_life
def starts_for_years():
    class Sturdy(Starts):
        def step(self):
            return super().step() | {"wear": self.wear + 1e-4 * (self.load - self.last) ** 2}

    return scenario(Sturdy, 2e5, 0.001, periodic([1, 0], 24)), np.full(3, 12e4)


@long_life
def limit_that_wear_brings_nearer():
    """A draw at each step trips it with a chance that the normal law gives."""

    class Tripping(Worn):
        strain = hac.State(0.0)
        knock = hac.Noise(std=1.0)

        def step(self):
            return {"strain": self.knock, "wear": self.wear + 1e-9 * self.load}

        def failures(self):
            return {"trip": self.strain + 10 * self.wear >= 12}

    times = np.linspace(0, 1e9, 100_001)
    hazard = integrate.cumulative_trapezoid(stats.norm.sf(12 - 1e-8 * times), times, initial=0)
    return scenario(Tripping, 1e9, 1), np.interp(-np.log1p(-LEVELS), hazard, times)


@long_life
def shocks_for_years():
    """It fails at the 2,000th shock."""

    class Knocked(Worn):
        chance = hac.Noise(hac.Uniform(0, 1))

        def step(self):
            return {"wear": self.wear + np.where(self.chance < 1e-4, self.load / 2000, 0)}

    return scenario(Knocked, 3e7, 1), stats.gamma(2000, scale=1e4).ppf(LEVELS)


@long_life
def pulse_in_a_long_life():
    class Struck(Worn):
        def rates(self):
            return {
                "wear": 1e-7 + 0.5 * np.exp(-(((self.time - 3e6) / 20) ** 2) / 2) / (20 * (2 * np.pi) ** 0.5)
            }

    return scenario(Struck, 1e7, 1), np.full(3, 5e6)


@long_life
def bump_in_the_wear():
    """Wear goes fifty times slower through a narrow band, which a long step would pass over."""

    def rate(wear):
        return 1e-8 / (1 + 50 * np.exp(-(((wear - 0.6) / 0.004) ** 2)))

    class Stalling(Worn):
        def rates(self):
            return {"wear": rate(self.wear)}

    return scenario(Stalling, 2e8, 1), np.full(3, 1e8 * (1 + 50 * 0.004 * np.pi**0.5))


@long_life
def gamma_wear_for_years():
    class Pitted(Worn):
        pits = hac.Noise(hac.Gamma(1e-6, 0.02))

        def rates(self):
            return {"wear": self.load * self.pits}

    times = np.linspace(1e7, 4e8, 10_000)
    failed = stats.gamma(1e-6 * 0.3 * times, scale=0.02).sf(1)
    return scenario(Pitted, 3e8, 1, periodic([1, 0], 3e5, times=[0, 9e4])), np.interp(LEVELS, failed, times)


@long_life
def one_machine_in_eight_chatters():
    """With negative damping the mean of x² settles at mu / 8."""

    class Chattering(Worn):
        x, v = hac.State(0.01), hac.State(0.0)
        mu = hac.Parameter(hac.Uniform(-0.7, 0.1))

        def rates(self):
            push = -4 * self.x + (self.mu - self.v**2 - 4 * self.x**2) * self.v
            return {"x": self.v, "v": push, "wear": 1e-7 * (1 + 80 * self.x**2)}

    return scenario(Chattering, 1e7, 0.05), np.array([1e7 / 1.6, 1e7, 1e7])
