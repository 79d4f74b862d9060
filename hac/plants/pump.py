"""The centrifugal pump of Daigle, Saha and Goebel (2012), IEEE Aerospace Conference."""

from typing import Any, ClassVar

import numpy as np

from hac.model.declare import Input, Model, Noise, Parameter, State
from hac.model.distributions import Normal, Uniform


class Pump(Model):
    """An induction motor drives a pump whose impeller erodes while both of its bearings wear.

    The equations are 29 to 38, 45 and 46. The paper gives no constants: these, the lag of the flow and the
    limits of failure are those that NASA's ProgPy publishes for the same pump. The noises are assumed. The
    priors of the wear rates are the ranges of the paper's experiments.

    The process variances are a filter's tuning. Those of the wear rates give a spread of about 10 %. The others
    let a filter put part of each surprise elsewhere, which steadies its estimate of the rates.
    """

    method = "euler"
    total_units: ClassVar = {"volume": "m³"}

    omega = State(376.991118431, unit="rad/s", prior=Normal(376.991118431, 0.1))
    Qi = State(0.0, unit="m³/s")  # flow through the impeller
    T_t = State(290.0, unit="K", low=0, prior=Normal(290.0, 0.1), process_variance=3e-5)  # thrust bearing
    T_r = State(290.0, unit="K", low=0, prior=Normal(290.0, 0.1), process_variance=1e-4)  # radial bearing
    T_o = State(290.0, unit="K", low=0, prior=Normal(290.0, 0.1))  # oil
    A = State(12.7084, unit="kg/m", low=0, process_variance=2e-8)  # stands for the impeller's area
    r_t = State(1.4e-6, unit="N m s", low=0, process_variance=1e-21)
    r_r = State(1.8e-6, unit="N m s", low=0, process_variance=1e-21)
    w_A = State(2e-3, unit="kg s/m⁷", low=0, prior=Uniform(1e-3, 4e-3), process_variance=1e-11)
    w_t = State(3e-11, unit="s", low=0, prior=Uniform(1e-11, 7e-11), process_variance=2e-27)
    w_r = State(1e-11, unit="s", low=0, prior=Uniform(1e-11, 7e-11), process_variance=2e-27)

    omega_s = Input(376.99112, unit="rad/s", low=0)  # synchronous speed of the supply
    p_s = Input(239179.0, unit="Pa")  # suction
    p_d = Input(928654.0, unit="Pa")  # discharge
    T_a = Input(290.0, unit="K", low=0)  # air

    volts_per_speed = Parameter(1.25, unit="V s", low=0)  # the drive keeps V / omega_s constant
    phases = Parameter(3.0, low=0)
    pole_pairs = Parameter(1.0, low=0)
    R1 = Parameter(0.36, unit="Ω", low=0)
    R2 = Parameter(0.076, unit="Ω", low=0)
    L = Parameter(6.3e-4, unit="H", low=0)  # of stator and rotor together
    J = Parameter(50.0, unit="kg m²", low=0)
    r = Parameter(0.008, unit="N m s", low=0)
    a0 = Parameter(0.00149204, unit="kg m²")
    a1 = Parameter(5.77703, unit="kg/m")
    a2 = Parameter(9179.4, unit="kg/m⁴")
    b1 = Parameter(17984.6, unit="kg/m⁴")
    c = Parameter(8.24123e-5, unit="m³/s/√Pa", low=0)
    c_l = Parameter(1e-10, unit="m³/s/√Pa", low=0)
    flow_lag = Parameter(5.0, unit="s", low=0)
    J_t = Parameter(7.3, unit="J/K", low=0)
    H_t1 = Parameter(0.0026, unit="W/K", low=0)
    H_t2 = Parameter(0.0034, unit="W/K", low=0)
    J_r = Parameter(2.4, unit="J/K", low=0)
    H_r1 = Parameter(0.020, unit="W/K", low=0)
    H_r2 = Parameter(0.0018, unit="W/K", low=0)
    J_o = Parameter(8000.0, unit="J/K", low=0)
    H_o1 = Parameter(1.0, unit="W/K", low=0)
    H_o2 = Parameter(3.0, unit="W/K", low=0)
    H_o3 = Parameter(1.5, unit="W/K", low=0)
    A_min = Parameter(9.5, unit="kg/m", low=0)
    T_t_max = Parameter(370.0, unit="K", low=0)
    T_r_max = Parameter(370.0, unit="K", low=0)
    T_o_max = Parameter(350.0, unit="K", low=0)

    v_omega = Noise(std=0.01)
    v_t = Noise(std=1e-3)
    v_r = Noise(std=1e-3)
    n_omega = Noise(std=0.1, unit="rad/s")
    n_Q = Noise(std=5e-4, unit="m³/s")
    n_t = Noise(std=0.1, unit="K")
    n_r = Noise(std=0.1, unit="K")
    n_o = Noise(std=0.1, unit="K")

    def rates(self) -> dict[str, Any]:
        omega, T_t, T_r, T_o, T_a, Q = self.omega, self.T_t, self.T_r, self.T_o, self.T_a, self._discharge()
        friction = (self.r + self.r_t + self.r_r) * omega
        load = self.a0 * omega**2 + self.a1 * omega * Q - self.a2 * Q**2
        pressure = self.A * omega**2 + self.b1 * omega * self.Qi
        heat_t = self.r_t * omega**2 - self.H_t1 * (T_t - T_o) - self.H_t2 * (T_t - T_a)
        heat_r = self.r_r * omega**2 - self.H_r1 * (T_r - T_o) - self.H_r2 * (T_r - T_a)
        heat_o = self.H_o1 * (T_t - T_o) + self.H_o2 * (T_r - T_o) - self.H_o3 * (T_o - T_a)
        return {
            "omega": (self._torque() - friction - load) / self.J + self.v_omega,
            "Qi": (self.c * _signed_root(self.p_s + pressure - self.p_d) - self.Qi) / self.flow_lag,
            "T_t": heat_t / self.J_t + self.v_t,
            "T_r": heat_r / self.J_r + self.v_r,
            "T_o": heat_o / self.J_o,
            "A": -self.w_A * self.Qi**2,
            "r_t": self.w_t * self.r_t * omega**2,
            "r_r": self.w_r * self.r_r * omega**2,
        }

    def _torque(self) -> Any:
        """Equation 31, multiplied through by the slip squared so that it holds at zero slip."""
        slip = np.clip((self.omega_s - self.omega) / np.maximum(self.omega_s, 1e-9), -1, 1)
        drive = self.phases * self.pole_pairs * self.R2 * self.volts_per_speed**2 * self.omega_s
        return drive * slip / ((self.R1 * slip + self.R2) ** 2 + (self.omega_s * self.L * slip) ** 2)

    def _discharge(self) -> Any:
        return np.maximum(self.Qi - self.c_l * _signed_root(self.p_d - self.p_s), 0)

    def sensors(self) -> dict[str, Any]:
        return {
            "omega": self.omega + self.n_omega,
            "Q": self._discharge() + self.n_Q,
            "T_t": self.T_t + self.n_t,
            "T_r": self.T_r + self.n_r,
            "T_o": self.T_o + self.n_o,
        }

    def failures(self) -> dict[str, Any]:
        return {
            "impeller": self.A_min >= self.A,
            "thrust bearing": self.T_t >= self.T_t_max,
            "radial bearing": self.T_r >= self.T_r_max,
            "oil": self.T_o >= self.T_o_max,
        }

    def totals(self) -> dict[str, Any]:
        return {"volume": self._discharge()}


def _signed_root(x: Any) -> Any:
    root = np.sqrt(abs(x))
    return np.where(x < 0, -root, root)
