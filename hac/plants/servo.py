"""A servo actuator that wears with the distance that it travels."""

import numpy as np
import sympy

from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import LogNormal


class Servo(Model):
    """An actuator, such as a valve, holds a process at its set point against a wandering disturbance.

    It wears in proportion to its travel, as in Archard's law. High gains reject more of the disturbance, but
    move the actuator further, and pass it more of the sensor's noise. All values are assumed. The wear is
    sped up, so that a life takes hours.
    """

    position = State(0.0)  # of the actuator, in strokes
    output = State(0.0)
    disturbance = State(0.0)
    wear = State(0.0)  # the backlash, as a share of what is allowed
    command = Input(0.0, low=-1, high=1)

    actuator_time = Parameter(0.5, unit="s", low=0)
    process_time = Parameter(5.0, unit="s", low=0)
    disturbance_time = Parameter(20.0, unit="s", low=0)
    disturbance_size = Parameter(0.1, low=0)  # its standard deviation
    wear_rate = Parameter(LogNormal(np.log(2e-3), 0.25), low=0)  # for each stroke travelled

    upset = Noise(std=1.0)
    scatter = Noise(std=1.0)  # of the wear about its mean rate
    output_error = Noise(std=0.005)
    gauge_error = Noise(std=0.5)

    def rates(self) -> dict[str, sympy.Expr]:
        speed = (self.command - self.position) / self.actuator_time
        shaking = self.disturbance_size * np.sqrt(2 / self.disturbance_time) * self.upset
        return {
            "position": speed,
            "output": (self.position + self.disturbance - self.output) / self.process_time,
            "disturbance": shaking - self.disturbance / self.disturbance_time,
            "wear": self.wear_rate * abs(speed) * (1 + self.scatter),
        }

    def sensors(self) -> dict[str, sympy.Expr]:
        return {"output": self.output + self.output_error, "wear": self.wear + self.gauge_error}

    def failures(self) -> dict[str, sympy.Expr]:
        return {"worn": self.wear >= 1}
