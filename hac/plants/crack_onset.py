"""The fatigue cracks of Compare, Baraldi, Turati and Zio (2015), Probabilistic Engineering Mechanics."""

from typing import Any

import numpy as np

from hac.model.declare import Model, Noise, Parameter, State
from hac.model.distributions import Normal, Uniform
from hac.model.modes import Mode, by_mode, next_mode


class CrackOnset(Model):
    """A crack incubates, and then grows by the Paris-Erdogan law: equations 11 to 13.

    The paper's lengths and times have no units. It starts every crack at 400 and lets none fail, so the
    probability of the onset and the critical length are assumed.
    """

    time_unit = "step"

    x = State(0.0, low=0)  # length of the crack
    mode = Mode("incubation", "propagation")

    onset = Parameter(1 / 400, low=0, high=1)  # probability, at each step, that incubation ends
    C = Parameter(0.005, low=0)
    n = Parameter(1.3, low=0)
    beta = Parameter(1.0, low=0)
    epsilon = Parameter(0.02, low=0)  # the longest microcrack
    resolution = Parameter(0.4, low=0)  # the sensor sees nothing shorter
    critical = Parameter(10.0, low=0)

    chance = Noise(Uniform(0, 1))
    micro = Noise(Uniform(0, 1))
    omega = Noise(std=1.0)
    nu = Noise(std=0.5)

    def step(self) -> dict[str, Any]:
        mode = next_mode(self.mode, self.chance, [[1 - self.onset, self.onset], [0, 1]])
        return {"mode": mode, "x": by_mode(mode, self._incubated(), self._propagated())}

    def _incubated(self) -> Any:
        return np.where(self.x < self.epsilon, self.x, self.epsilon * self.micro)

    def _propagated(self) -> Any:
        # Equation 12 has x > ε, by which a crack would stay at ε for ever.
        growth = self.C * np.exp(self.omega) * (self.beta * np.sqrt(self.x)) ** self.n
        return np.where(self.x >= self.epsilon, self.x + growth, self.epsilon)

    def sensors(self) -> dict[str, Any]:
        return {"x": np.where(self.x > self.resolution, self.x, 0) + self.nu}

    def failures(self) -> dict[str, Any]:
        return {"fracture": self.x >= self.critical}


class CrackPhases(CrackOnset):
    """The same crack with a phase of linear growth in between: equations 15 to 17."""

    mode = Mode("incubation", "initiation", "propagation")

    transition = Parameter(1 / 400, low=0, high=1)  # probability, at each step, that initiation ends
    a = Parameter(0.003, low=0)
    omega_1 = Noise(Normal(-0.625, 1.5))

    def step(self) -> dict[str, Any]:
        p, q = self.onset, self.transition
        mode = next_mode(self.mode, self.chance, [[1 - p, p, 0], [0, 1 - q, q], [0, 0, 1]])
        initiated = self.x + self.a * np.exp(self.omega_1)
        return {"mode": mode, "x": by_mode(mode, self._incubated(), initiated, self._propagated())}
