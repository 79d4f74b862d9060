"""The NREL 5 MW wind turbine: its rotor, its loops of torque and pitch, and the first fore-aft mode of its tower.

The constants are those of the case `NREL-5MW` in NREL's ROSCO 2.10.6, or are derived from it.
"""

import numpy as np
import sympy

from hac.model.declare import Fatigue, Input, Model, Noise, Parameter, State
from hac.model.distributions import LogNormal

RADIUS, HEIGHT, AIR = 63.0, 87.6, 1.225  # m, m, kg/m³
INERTIA, EFFICIENCY = 4.37e7, 0.944  # of the drive train, in kg m² at the rotor; of the generator
RATED_SPEED, RATED_TORQUE, BEST_TORQUE = 1.2671, 4.18e6, 2.109e6  # rad/s, N m, N m for each (rad/s)²
MASS, STIFFNESS, FRICTION, SECTION = 4.04e5, 1.913e6, 1.76e4, 0.975  # of the tower: kg, N/m, N s/m, m³

# Fits to ROSCO's tables. Entry j of row i multiplies (tip-speed ratio / 10)^i pitch^j.
TORQUE = (
    (-0.1543, 0.6717, 0.3647, -2.738, 1.93),
    (1.115, -2.744, -0.5112, 3.452),
    (-1.908, 3.172, -2.708),
    (1.327, -1.007),
    (-0.336,),
)
THRUST = (
    (-0.3794, 0.1859, 6.145, -16.51, 10.59),
    (2.672, -0.233, -11.38, 19.83),
    (-1.98, -7.038, -2.626),
    (0.7031, 2.159),
    (-0.08499,),
)


def coefficient(fit: tuple[tuple[float, ...], ...], ratio: sympy.Expr, pitch: sympy.Expr) -> sympy.Expr:
    ratio, pitch = np.clip(ratio, 2.5, 14), np.minimum(pitch, 0.6)  # about as far as the tables reach
    return np.polyval([np.polyval(row[::-1], pitch) for row in fit[::-1]], ratio / 10)


class WindTurbine(Model):
    """A turbine whose tower's foot fatigues as the turbulent wind pushes the rotor.

    Derating runs it as if it were rated for a weaker wind: the rated speed falls with the cube root of the power.
    Damping pitches the blades against the tower's motion.
    """

    total_units = {"energy": "MWh"}  # noqa: RUF012

    wind = State(8.0, unit="m/s")  # as a mean over the rotor
    sensed = State(8.0, unit="m/s")  # the wind that the controller goes by
    speed = State(0.95, unit="rad/s", low=0)
    scale = State(1.0)  # of the rated speed, which follows the derating in a ramp
    pitch, integral = State(0.0, unit="rad"), State(0.0, unit="rad")
    sway, velocity = State(0.2, unit="m"), State(0.0, unit="m/s")  # of the tower's top, downwind
    damage = Fatigue(strength=LogNormal(np.log(56.0), 0.05), cycles=2e6, slope=3, ranges=(4, 150))  # MPa

    mean_wind = Input(8.0, unit="m/s", low=0)
    derating = Input(1.0, low=0.4, high=1)  # the most power, as a share of 5 MW
    damping = Input(0.0, unit="rad s/m", low=0)

    turbulence = Parameter(0.1, low=0)
    gust_time = Parameter(20.0, unit="s", low=0)
    pitch_time = Parameter(0.3, unit="s", low=0)
    gust = Noise(std=1.0)
    errors = Noise(std=[0.5, 0.005, 0.002, 0.2])  # type: ignore[arg-type]  # one for each sensor

    def _generator(self) -> sympy.Expr:
        """The torque that catches the most wind, with a steep rise to the rated one near the rated speed."""
        share = self.speed / (RATED_SPEED * self.scale)
        wanted = BEST_TORQUE * self.speed**2 + 5 * RATED_TORQUE * np.maximum(share - 0.96, 0)
        return np.minimum(wanted, RATED_TORQUE * self.scale**2)

    def _stress(self) -> sympy.Expr:
        return STIFFNESS * self.sway * HEIGHT / SECTION / 1e6

    def rates(self) -> dict[str, sympy.Expr]:
        met = np.maximum(self.wind - self.velocity, 1.0)
        force, ratio = AIR / 2 * np.pi * RADIUS**2 * met**2, self.speed * RADIUS / met
        torque = force * RADIUS * coefficient(TORQUE, ratio, self.pitch)
        thrust = force * coefficient(THRUST, ratio, self.pitch)

        # A PI loop on the speed. Its gains fall with the pitch, and its least pitch shaves the peak of the thrust.
        excess = self.speed - RATED_SPEED * self.scale
        kp, ki = (
            np.interp(self.pitch, [0.057, 0.208, 0.402], x) for x in ([2.0, 0.82, 0.21], [0.82, 0.4, 0.19])
        )
        least = np.interp(self.sensed / self.scale, [9.95, 10.5, 12.0, 25.0], [0, 0.027, 0.067, 0.33])
        wanted = kp * excess + self.integral
        command = np.maximum(wanted, least) + self.damping * self.velocity

        spread = self.turbulence * (0.75 * self.mean_wind + 5.6)
        return {
            "wind": (self.mean_wind - self.wind + spread * np.sqrt(2 * self.gust_time) * self.gust)
            / self.gust_time,
            "sensed": (self.wind - self.sensed) / 5.0,
            "scale": np.clip((self.derating ** (1 / 3) - self.scale) / 10, -0.003, 0.003),
            "speed": (torque - self._generator()) / INERTIA,
            "pitch": np.clip((command - self.pitch) / self.pitch_time, -0.1745, 0.1745),
            "integral": ki * excess + np.maximum(least - wanted, 0) * ki / kp,
            "sway": self.velocity,
            "velocity": (thrust - FRICTION * self.velocity - STIFFNESS * self.sway) / MASS,
            "damage": self._stress(),
        }

    def sensors(self) -> dict[str, sympy.Expr]:
        true = {"wind": self.wind, "speed": self.speed, "pitch": self.pitch, "stress": self._stress()}
        return {name: value + error for (name, value), error in zip(true.items(), self.errors, strict=True)}

    def failures(self) -> dict[str, sympy.Expr]:
        return {"cracked": self.damage >= 1}

    def totals(self) -> dict[str, sympy.Expr]:
        return {"energy": EFFICIENCY * self._generator() * self.speed / 3.6e9}
