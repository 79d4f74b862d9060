"""Small plants that fatigue, take shocks, fail at random or have spares."""

import numpy as np
import pandas as pd
from scipy import stats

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
    """Two of three, which share the flow."""

    a = b = c = Fan
    needed = 2
    flow = hac.Input(3.0)

    def couplings(self):
        works = {part: getattr(self, f"{part}_working") for part in "abc"}
        each = self.flow / np.maximum(sum(works.values()), 1)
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


def struck_by(t):
    """The wear of `Struck` passes 1 at blow 1 + N, where N is Poisson with the mean 1 / 0.1."""
    n = np.arange(80)[:, None]
    return (stats.poisson.pmf(n, 10) * stats.gamma.cdf(t, n + 1, scale=10)).sum(axis=0)


def two_of_three(t):
    """The law of the life of `Fans`. Three fail at 0.01 each, and then two at 0.01 × 1.5²."""
    a, b = 0.03, 0.045
    return 1 - (b * np.exp(-a * t) - a * np.exp(-b * t)) / (b - a)


def weld(**curve):
    """A plant whose input is its stress."""

    class Weld(hac.Model):
        stress = hac.Input()
        damage = hac.Fatigue(**{"strength": 1.0, "cycles": 1e6, "slope": 3} | curve)

        def rates(self):
            return {"damage": self.stress}

        def failures(self):
            return {"cracked": self.damage >= 1}

    return Weld


def stress_history(band, count, seed=0):
    """Normal stress of unit variance, from its spectrum in cycles a sample."""
    f = np.fft.rfftfreq(count)
    peaks = {
        "narrow": [(0.03, 0.002, 1)],
        "broad": [(0.03, 0.03, 1)],
        "two": [(0.005, 5e-4, 3), (0.05, 4e-3, 1)],
    }
    gain = sum(height * (abs(f - centre) < width) for centre, width, height in peaks[band])
    stress = np.fft.irfft(gain * np.fft.rfft(np.random.default_rng(seed).normal(size=count)))
    return stress / stress.std()


def logged_damage(model, stress, **options):
    """What a monitor counts on a log of this stress."""
    monitor = hac.Monitor(
        open_loop(model, 1e6, 1.0, predictor={"start": 1e6, "samples": 1, "horizon": 1}), **options
    )
    monitor.read(pd.DataFrame({"time": np.arange(len(stress) + 1.0), "stress": [*stress, stress[-1]]}))
    return monitor.estimate["damage"]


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
