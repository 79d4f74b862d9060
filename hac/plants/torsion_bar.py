"""The torsion bar of Jha, Dauphin-Tanguy and Ould-Bouamama (2017), section 7.6."""

import math
from typing import Any

import numpy as np
import sympy

from hac.bond_graphs.graph import BondGraph
from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import Uniform
from hac.model.vocabulary import quantise

_COUNT = 2 * math.pi / 2000  # one pulse of an encoder, in rad
_GRIP = 0.002  # s; a disk that its brake can hold comes to rest this fast


def _graph() -> BondGraph:
    """Figure 7.9, with the values and uncertainties of Table 7-5."""
    graph = BondGraph()
    graph.effort_source("voltage", unit="V")
    graph.resistor("Ra", 1.23, unit="ohm")
    graph.inertia("La", 1.34e-3, unit="H")
    graph.gyrator("k_m", 3.89e-2, unit="N m/A")  # printed as 3.89e-4
    graph.inertia("J_m", 6.76e-6, 0.2, "kg m²")
    graph.resistor("f_m", 2e-6, 0.2, "N m s")
    graph.transformer("belt", 1 / graph.parameter("k_belt", 3.75))
    graph.inertia("J_Md", 9.07e-4, 0.1, "kg m²")
    b_Md, mu = graph.parameter("b_Md", 5.025e-3, 0.2, "N m s"), graph.parameter("mu", 0.27, 0.1)
    weight = graph.parameter("M", 0.1, unit="kg") * graph.parameter("g", 9.81, unit="m/s²")
    r_Md = graph.parameter("r_Md", 0.06, unit="m")
    graph.resistor("brake", effort=lambda speed: b_Md * speed + mu * weight * r_Md * sympy.sign(speed))
    graph.capacitor("spring", 1 / graph.parameter("k_s", 1.786, 0.1, "N m/rad"), state="twist")
    graph.resistor("b_s", 5.11e-4, 0.1, "N m s")
    graph.inertia("J_Ld", 1.37e-3, 0.2, "kg m²")
    graph.resistor("b_Ld", 2.5e-5, 0.2, "N m s")
    graph.flow_detector("w_m", integral="motor_angle", resolution=_COUNT, unit="rad", residual_unit="N m")
    graph.flow_detector("w_Ld", integral="load_angle", resolution=_COUNT, unit="rad", residual_unit="N m")

    graph.one_junction("armature", "motor", "disk", "flex", "load")
    graph.zero_junction("shaft")
    graph.bond("voltage", "armature", "k_m", "motor", "belt", "disk", "shaft", "load")
    graph.bond("armature", ["Ra", "La"])
    graph.bond("motor", ["J_m", "f_m", "w_m"])
    graph.bond("disk", ["J_Md", "brake"])
    graph.bond("shaft", "flex", ["spring", "b_s"])
    graph.bond("load", ["J_Ld", "b_Ld", "w_Ld"])
    return graph


class TorsionBar(Model):
    """A motor drives a disk through a belt, and a second disk through a flexible shaft.

    A hanging load M brakes the first disk (equation 7.57) and grows exponentially (7.64). The equations are
    written out, not derived from the graph, because a real brake also holds a disk that has stopped.
    """

    bond_graph = _graph()

    current = State(0.0, unit="A")
    speed = State(0.0, unit="rad/s")  # of the motor disk
    load_speed = State(0.0, unit="rad/s")
    angle = State(0.0, unit="rad")  # of the motor disk
    twist = State(0.0, unit="rad")
    lagged_angle = State(0.0, unit="rad")  # in the encoder's electronics, which derive a speed from it
    M = State(0.1, unit="kg", low=0)
    voltage = Input(unit="V", low=-7.8, high=7.8)

    Ra, La, k_m, J_m, f_m, k_belt = bond_graph.declare("Ra", "La", "k_m", "J_m", "f_m", "k_belt")
    J_Md, b_Md, mu, g, r_Md = bond_graph.declare("J_Md", "b_Md", "mu", "g", "r_Md")
    k_s, b_s, J_Ld, b_Ld = bond_graph.declare("k_s", "b_s", "J_Ld", "b_Ld")
    speed_lag = Parameter(0.005, unit="s", low=0)
    gamma = Parameter(0.05, unit="1/s", prior=Uniform(0.0, 0.15))
    coupling = Parameter(0.0, low=0, high=1)  # 0: the load grows with time; 1: in proportion to speed
    rated_speed = Parameter(30.0, unit="rad/s", low=0)
    M_fail = Parameter(1.8, unit="kg", low=0)

    pouring = Noise(std=0.0, unit="kg/s")  # unevenness of the load's growth
    chatter = Noise(std=0.0, unit="N m")  # a torque on the motor disk that no model explains

    def rates(self) -> dict[str, Any]:
        w_m, slip = self.k_belt * self.speed, self.speed - self.load_speed
        shaft = self.k_s * self.twist + self.b_s * slip
        inertia = self.J_Md + self.k_belt**2 * self.J_m
        drive = self.k_belt * (self.k_m * self.current - self.f_m * w_m) - self.b_Md * self.speed - shaft
        # The brake gives what it takes to stop the disk, up to Coulomb's limit.
        limit = self.mu * self.M * self.g * self.r_Md
        brake = np.clip(drive + inertia * self.speed / _GRIP, -limit, limit)
        return {
            "current": (self.voltage - self.Ra * self.current - self.k_m * w_m) / self.La,
            "speed": (drive - brake + self.chatter) / inertia,
            "load_speed": (shaft - self.b_Ld * self.load_speed) / self.J_Ld,
            "angle": self.speed,
            "twist": slip,
            "lagged_angle": self.sensors()["speed"],
            **self.slow(self.speed),
        }

    def slow(self, speed: Any) -> dict[str, Any]:
        pace = 1 - self.coupling + self.coupling * abs(speed) / self.rated_speed
        return {"M": self.gamma * pace * self.M + self.pouring}

    def sensors(self) -> dict[str, Any]:
        motor_angle = quantise(self.k_belt * self.angle, _COUNT)
        return {
            "motor_angle": motor_angle,
            "load_angle": quantise(self.angle - self.twist, _COUNT),
            "speed": (motor_angle / self.k_belt - self.lagged_angle) / self.speed_lag,
        }

    def failures(self) -> dict[str, Any]:
        return {"overloaded": self.M_fail <= self.M}

    def totals(self) -> dict[str, Any]:
        return {"turns": abs(self.load_speed) / (2 * math.pi), "energy": self.voltage * self.current}
