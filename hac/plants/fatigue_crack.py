"""The growing crack of Baraldi, Di Maio and Zio, "Particle filters for prognostics"."""

from typing import Any

import numpy as np

from hac.model.declare import Model, Noise, Parameter, State


class FatigueCrack(Model):
    """A crack deepens by the Paris-Erdogan law, dx/dN = exp(ω) C (β √x)^n, and is read by ultrasound.

    The reading z follows the logit law ln(z / (d - z)) = β0 + β1 ln(x / (d - x)) + ν, where d is the
    thickness. ω is drawn once a step. The tutorial gives no constants, so all are assumed.
    """

    time_unit = "cycle"

    depth = State(0.01, unit="mm", low=0)

    C = Parameter(0.005, low=0)
    n = Parameter(1.3, low=0)
    beta = Parameter(1.0, low=0)
    d = Parameter(100.0, unit="mm", low=0)
    limit = Parameter(80.0, unit="mm", low=0)
    beta0 = Parameter(0.06)
    beta1 = Parameter(1.25)

    omega = Noise(std=1.7)
    nu = Noise(std=0.47)

    def step(self) -> dict[str, Any]:
        rate = np.exp(self.omega) * self.C * (self.beta * np.sqrt(self.depth)) ** self.n
        return {"depth": np.minimum(self.depth + rate * self.dt, self.d)}

    def sensors(self) -> dict[str, Any]:
        share = np.clip(self.depth / self.d, 1e-9, 1 - 1e-9)  # keeps the logit finite
        logit = self.beta0 + self.beta1 * np.log(share / (1 - share)) + self.nu
        return {"ultrasound": self.d / (1 + np.exp(-logit))}

    def failures(self) -> dict[str, Any]:
        return {"cracked": self.depth >= self.limit}
