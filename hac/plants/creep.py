"""The creeping turbine blade of Baraldi, Di Maio and Zio, "Particle filters for prognostics"."""

import math
from typing import Any

import numpy as np

from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import Normal

_RPM = math.pi / 30  # rad/s
_R = 8.31  # J/(mol K), as the tutorial has it


class CreepingBlade(Model):
    """A blade lengthens by Norton's law: dx/dt = A exp(-Q / (R (T + ω1))) (K (θ + ω2)² + ω3)^n.

    The temperature T and the speed θ fluctuate from one step to the next. The stress offset ω3 belongs to
    the blade and is learnt. Its spread and the gauge's noise are assumed; the rest is the tutorial's.
    """

    time_unit = "day"

    elongation = State(0.0, unit="%", low=0)
    temperature = Input(1100.0, unit="K", low=0)
    speed = Input(3000 * _RPM, unit="rad/s", low=0)

    A = Parameter(7.5e-3, unit="%/(MPa^n day)", low=0)
    Q = Parameter(290_000.0, unit="J/mol", low=0)
    K = Parameter(0.0011, unit="MPa s²", low=0)
    n = Parameter(6.0, low=0)
    omega3 = Parameter(Normal(15.0, 5.0), unit="MPa")
    limit = Parameter(1.5, unit="%", low=0)

    omega1 = Noise(std=11.0, unit="K")
    omega2 = Noise(std=30 * _RPM, unit="rad/s")
    nu = Noise(std=0.02, unit="%")

    def step(self) -> dict[str, Any]:
        stress = np.maximum(self.K * (self.speed + self.omega2) ** 2 + self.omega3, 0.0)
        rate = self.A * np.exp(-self.Q / (_R * (self.temperature + self.omega1))) * stress**self.n
        return {"elongation": self.elongation + rate * self.dt}

    def sensors(self) -> dict[str, Any]:
        return {"elongation": self.elongation + self.nu}

    def failures(self) -> dict[str, Any]:
        return {"stretched": self.elongation >= self.limit}
