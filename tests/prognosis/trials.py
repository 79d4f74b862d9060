"""Plants on which a predictor that guesses its shortcuts goes wrong, each with its right quantiles of life.

They come from a closed form where a comment gives one, else from running every sample.
"""

import numpy as np

import hac

TRIALS = {}


def trial(right, within=0.04):
    def register(function):
        TRIALS[function.__name__] = function, right, within
        return function

    return register


def scenario(model, duration, dt, reference=1.0, **parts):
    usual = {"controller": {"kind": "none", "reference": reference}, "estimator": {"kind": "ekf"}}
    usual["predictor"] = {"every": duration}
    return hac.Scenario(duration=duration, dt=dt, plant={"model": model}, **(usual | parts))


class Worn(hac.Model):
    time_unit = "h"
    wear = hac.State(0.0)
    load = hac.Input()
    error = hac.Noise(std=0.01)

    def sensors(self):
        return {"flow": self.load + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


def periodic(values, period, **more):
    return {"kind": "periodic", "values": values, "period": period, **more}


# Noise that drives the wear, or crosses a limit


class Site(Worn):
    wind = hac.State(8.0)
    gust = hac.Noise(std=3 * (2 / 480) ** 0.5)

    def rates(self):
        return {"wind": (8 - self.wind) / 480 + self.gust, "wear": self.load * self.wind**4 / (7795 * 131490)}


@trial([110300, 132600, 156100])
def slow_weather():
    return scenario(Site, "21 year", 2)


class Hot(Worn):
    heat = hac.State(0.0)
    draught = hac.Noise(std=10.0)

    def rates(self):
        return {"heat": 50 * self.load - self.heat + self.draught}

    def failures(self):
        return {"trip": self.heat >= 72}


@trial([0.42], within=0.15)  # the chance of failing by the time 100
def noisy_trip():
    return scenario(Hot, 100, 0.02)


class Shaken(Worn):
    stress = hac.State(0.0)
    shake = hac.Noise(std=40**0.5)

    def rates(self):
        return {
            "stress": -20 * self.stress + self.load * self.shake,
            "wear": 0.01 * self.stress**2 + 0.005 * self.load,
        }


@trial([71.65, 74.66, 77.65])
def idle_at_first():
    return scenario(Shaken, 100, 0.01, {"kind": "piecewise", "times": [0, 5], "values": [0, 1]})


@trial([65.66, 68.73, 71.63])
def change_between_samples():
    return scenario(Shaken, 100, 0.01, {"kind": "piecewise", "times": [0, 10.005], "values": [1, 1.01]})


look_up = hac.opaque(lambda load: 0.01 * load)


class ShakenByTable(Shaken):
    def rates(self):
        return super().rates() | {"wear": look_up(self.load) * self.stress**2 + 0.005 * self.load}


@trial([66.6, 69.7, 72.6], within=0.06)
def opaque_table():
    return scenario(ShakenByTable, 100, 0.01, predictor={"every": 100, "samples": 64})


class Crack(Shaken):
    wear = hac.State(0.05, low=1e-6)

    def rates(self):
        return {
            "stress": -20 * self.stress + 0.5 * self.shake,
            "wear": 0.08 * self.wear**1.5 * (self.load + self.stress) ** 2,
        }

    def failures(self):
        return {"broken": self.wear >= 25}


@trial([82.66, 86.66, 90.67])
def vibrating_crack():
    return scenario(Crack, 120, 0.01)


class Pitted(Worn):
    pits = hac.Noise(hac.Gamma(2.0, 0.02))

    def rates(self):
        return {"wear": self.load * self.pits}


@trial([79.4, 100.5, 122.0])
def gamma_wear_in_pulses():
    return scenario(Pitted, 140, 0.01, periodic([0.25 / 0.3, 0], 0.2, times=[0, 0.06]))


class Growth(Worn):
    wear = hac.State(0.05)
    jitter = hac.Noise(hac.Uniform(-0.1 * 3**0.5, 0.1 * 3**0.5))

    def rates(self):
        return {"wear": self.wear * (0.02 * self.load + self.jitter)}


@trial(
    [86.7, 180.0, 380.0], within=0.08
)  # Itô: inverse Gaussian with the distance ln 20, drift 0.015 and deviation 0.1
def uniform_noise_times_state():
    return scenario(Growth, 600, 0.1)


# Cycles and switches


class Crank(Worn):
    angle = hac.State(0.0)

    def rates(self):
        return {"angle": 100 * self.load, "wear": 0.03 * self.load * np.maximum(np.sin(self.angle), 0)}


@trial([104.72] * 3)  # π / 0.03
def crank():
    return scenario(Crank, 120, 0.002)


class Thermostat(Worn):
    time_unit = "s"
    heat, on = hac.State(20.0), hac.State(1.0)

    def step(self):
        on = np.where(self.heat > 22, 0, np.where(self.heat < 18, 1, self.on))
        heat = self.heat + self.dt * self.load * (20 * on + 10 - self.heat) / 100
        return {"heat": heat, "on": on, "wear": self.wear + np.maximum(on - self.on, 0) / 299.5}


@trial([24583] * 3)
def relay():
    return scenario(Thermostat, 41000, 1)


class Starts(Worn):
    last = hac.State(0.0)

    def step(self):
        return {"wear": self.wear + 0.01 * (self.load - self.last) ** 2, "last": self.load}


@trial([99] * 3)  # a hundred changes of load, one an hour
def damage_per_start():
    return scenario(Starts, 120, 0.002, periodic([1, 0], 2))


class Pulsed(Worn):
    def rates(self):
        return {
            "wear": 1e-4 + 0.5 * np.exp(-(((self.time - 3000) / 20) ** 2) / 2) / (20 * (2 * np.pi) ** 0.5)
        }


@trial([5000] * 3)  # the pulse does half of the damage
def smooth_pulse_in_time():
    return scenario(Pulsed, 12000, 1)


duty = hac.opaque(lambda time: float(time % 1000 >= 950))


class Shifts(Worn):
    def rates(self):
        return {"wear": 1e-4 + 0.002 * duty(self.time)}


@trial([5000] * 3)
def opaque_duty_cycle():
    return scenario(Shifts, 12000, 1, predictor={"every": 12000, "samples": 8})


# Wear that the controller causes


class Valve(Worn):
    flow = hac.State(0.0)
    error = hac.Noise(std=0.0)

    def rates(self):
        return {"flow": (self.load - self.flow) / 0.2, "wear": 0.004 * self.load**2}

    def sensors(self):
        return {"flow": self.flow + self.error}


@trial([236.2] * 3)
def overshoot_from_sampling():
    controller = {"kind": "pi", "reference": periodic([1, 0], 2), "kp": 2, "ki": 18, "every": 0.1}
    return scenario(Valve, 400, 0.01, controller=controller)


class Servo(Worn):
    time_unit = "s"
    x, v = hac.State(1.0), hac.State(0.0)
    push, encoder, tacho, gauge = (hac.Noise(std=std) for std in (0.05, 0.02, 0.02, 0.05))

    def rates(self):
        return {"x": self.v, "v": -self.v + self.load - 1 + self.push, "wear": 1e-4 * self.load**2}

    def sensors(self):
        return {"x": self.x + self.encoder, "v": self.v + self.tacho, "wear": self.wear + self.gauge}


class PD(hac.ControlLaw):
    bandwidth = hac.Parameter(1.0)

    def commands(self, reference, readings):
        w = self.bandwidth
        return {"load": 1 + w**2 * (reference - readings["x"]) - (1.4 * w - 1) * readings["v"]}


@trial([3405, 3426, 3445])
def retuned_in_mid_life():
    controller = hac.EquationController(model=PD, reference=1.0, tracks="x")
    events = [{"at": 900, "set": {"controller.bandwidth": 8}}]
    return scenario(Servo, 20000, 0.05, controller=controller, events=events)


class Tower(Worn):
    """Twenty years of a swaying tower are 1.3e10 steps. The variance of x is 1 / (8 × the total damping)."""

    time_unit = "s"
    x, v = hac.State(0.0), hac.State(0.0)
    gust = hac.Noise(std=1.0)

    def rates(self):
        return {
            "x": self.v,
            "v": -4 * self.x - 0.1 * self.v + self.load + self.gust,
            "wear": 5e-9 * self.x**2,
        }

    def sensors(self):
        return {"v": self.v + self.error}


def tower(damping):
    controller = {"kind": "pi", "reference": 0.0, "kp": damping, "ki": 0.0}
    return scenario(Tower, "30 year", 0.05, controller=controller)


@trial([1.6e8] * 3)
def tower_for_five_years():
    return tower(0.0)


@trial([6.4e8] * 3)
def tower_for_twenty_years():
    return tower(0.3)
