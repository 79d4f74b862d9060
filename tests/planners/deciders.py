"""Plants, and planners that do as they are told, for the tests of decisions."""

import numpy as np

import hac


class Heater(hac.Model):
    """A first-order lag that wears with its effort, and the less the more it is cooled."""

    heat = hac.State(0.0)
    wear = hac.State(0.0)
    power = hac.Input(0.0)
    cooling = hac.Input(0.0, low=0, high=2, unit="kg/s")
    pace = hac.Parameter(0.01)
    error = hac.Noise(std=1e-3)

    def rates(self):
        return {"heat": self.power - self.heat, "wear": self.pace * self.power**2 / (1 + self.cooling)}

    def sensors(self):
        return {"heat": self.heat, "wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1}


class Told(hac.Planner):
    """Makes the same plan each time."""

    values: dict = {}  # noqa: RUF012
    times: tuple = (0.0,)
    offsets: object = 0.0

    def plan(self, situation):
        return hac.Plan(self.offsets, self.times, decisions=self.values)


PI = {"kind": "pi", "sensor": "heat", "input": "power", "reference": 1.0, "kp": 1.0, "ki": 0.5}


def heater(controller=PI, planner=None, **settings):
    parts = {"plant": {"model": Heater}, "controller": controller, "estimator": {"kind": "ekf"}}
    parts["predictor"] = {"samples": 64, "method": "full", "every": 1000}
    planner = {"kind": Told, "target_life": 20, "every": 1000} | (planner or {})
    return hac.load(hac.Scenario(**{"duration": 20, "dt": 0.1, "planner": planner} | parts | settings))


def told(controller, bounds, values, times=(0.0,), **settings):
    """The trajectory under a plan with these decisions."""
    planner = {"decide": bounds, "values": values, "times": times}
    return hac.run(heater(controller, planner, **settings)).trajectory


def pi_by_hand(kp, ki, high=np.inf, dt=0.1):
    """The heater's commands under the velocity form of a PI controller, which is bumpless by nature."""
    heat, wanted, error, found = 0.0, 0.0, 0.0, []
    for k in range(len(kp)):
        former, error = error, 1 - heat
        wanted += (kp[max(k - 1, 0)] * (error - former)) + (dt * ki[k - 1] * former if k else 0.0)
        found.append(min(wanted, high))
        heat += (found[-1] - heat) * (1 - np.exp(-dt))
    return np.array(found)
