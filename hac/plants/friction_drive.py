"""The friction drive of Rodriguez Obando, Martinez and Bérenguer (2021), ISA Transactions 113."""

from typing import Any, ClassVar

import numpy as np

from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import Normal


class FrictionDrive(Model):
    """A motor's roller drives a wheel by friction, and the contact wears with the energy lost in it.

    The motion is equations 1 to 5, the wear equations 9 to 12, and the constants Table 1. The priors are
    equations 57 and 58, and the process variances equation 55 at 100 samples a second.
    """

    method = "euler"
    total_units: ClassVar = {"distance": "m", "work": "J", "energy": "J"}

    w1 = State(0.0, unit="rad/s", prior=Normal(0.0, 2.3), process_variance=10.0)
    w2 = State(0.0, unit="rad/s", prior=Normal(0.0, 0.2), process_variance=0.1)
    alpha = State(10.0, unit="N s/m", low=0, prior=Normal(11.0, 0.5))  # quality of the contact
    m = State(1e-6, unit="s/m²", low=0, prior=Normal(1.1e-6, 1e-7))  # quality lost per joule
    D = State(0.0, unit="J", prior=Normal(0.0, 5e4))  # energy dissipated in the contact
    torque = Input(unit="N m")

    r1 = Parameter(0.0315, unit="m", low=0)
    r2 = Parameter(0.35, unit="m", low=0)
    B1 = Parameter(6.36e-3, unit="kg m²/s", low=0)
    B2 = Parameter(0.625, unit="kg m²/s", low=0)
    J1 = Parameter(9.9225e-4, unit="kg m²", low=0)
    J2 = Parameter(12.25, unit="kg m²", low=0)
    alpha_min = Parameter(0.5, unit="N s/m", low=0)
    D_max = Parameter(1e8, unit="J", low=0)

    eta1 = Noise(std=33.33**0.5, unit="rad/s")
    eta2 = Noise(std=0.33**0.5, unit="rad/s")
    epsilon = Noise(std=0.0)  # the random walk of m

    def rates(self) -> dict[str, Any]:
        slip = self.r1 * self.w1 - self.r2 * self.w2
        force = self.alpha * slip
        return {
            "w1": (self.torque - force * self.r1 - self.B1 * self.w1) / self.J1,
            "w2": (force * self.r2 - self.B2 * self.w2) / self.J2,
            **self._wear(force * slip),
        }

    def slow(self, w2: Any) -> dict[str, Any]:
        """Equations 45 and 46: the wear while the wheel is held at the speed w2."""
        force = self.B2 * w2 / self.r2
        return self._wear(force**2 / np.maximum(self.alpha, 1e-3))

    def _wear(self, power: Any) -> dict[str, Any]:
        # A change of m bends alpha's path and does not move it, so equation 12's term in D is left out.
        return {"alpha": -self.m * power, "m": self.epsilon, "D": power}

    def sensors(self) -> dict[str, Any]:
        return {"w1": self.w1 + self.eta1, "w2": self.w2 + self.eta2}

    def failures(self) -> dict[str, Any]:
        return {"worn": self.alpha <= self.alpha_min, "energy": self.D_max <= self.D}

    def totals(self) -> dict[str, Any]:
        return {"distance": self.r2 * self.w2, "work": self.B2 * self.w2**2, "energy": self.torque * self.w1}
