import math

import numpy as np
import pytest
import sympy as sp

import hac
from hac.plants.torsion_bar import TorsionBar

GRAPH = TorsionBar.bond_graph
t = sp.Symbol("t", real=True)
w_m, w_Ld = sp.Function("w_m")(t), sp.Function("w_Ld")(t)
J_m, f_m, k, J_Md, b_Md, mu, M, g, r, k_s, b_s, J_Ld, b_Ld, k_m, La, Ra = (
    GRAPH[name]
    for name in "J_m f_m k_belt J_Md b_Md mu M g r_Md k_s b_s J_Ld b_Ld k_m La Ra".split()  # noqa: SIM905
)
SHAFT = k_s * sp.Integral(w_m / k - w_Ld, t) + b_s * (w_m / k - w_Ld)


def test_the_first_residual_is_equation_7_60():
    relation = GRAPH.relations()["r_w_m"]
    torque_in = k_m * sp.Function("p_La")(t) / La
    disk = J_Md * w_m.diff(t) / k + b_Md * w_m / k + mu * M * g * r * sp.sign(w_m / k) + SHAFT
    assert sp.expand(relation.in_time() - (torque_in - J_m * w_m.diff(t) - f_m * w_m - disk / k)) == 0
    # The current's equation, of which 7.58 is the step response.
    assert relation.states[GRAPH["p_La"]] == GRAPH["voltage"] - k_m * GRAPH["w_m"] - Ra * GRAPH["p_La"] / La


def test_the_second_residual_balances_the_load_disk():
    assert sp.expand(GRAPH.relations()["r_w_Ld"].in_time() - (SHAFT - J_Ld * w_Ld.diff(t) - b_Ld * w_Ld)) == 0


def test_uncertain_part_and_observation_are_equations_7_61_and_7_67():
    relation, speed = GRAPH.relations()["r_w_m"], GRAPH["w_m"]
    rate, M_n = sp.symbols("w_m_dot M_n", real=True)
    terms = {
        "J_m": J_m * rate,
        "f_m": f_m * speed,
        "J_Md": J_Md * rate / k**2,
        "b_Md": b_Md * speed / k**2,
        "mu": mu * M * g * r * sp.sign(speed / k) / k,
        "k_s": k_s * GRAPH["twist"] / k,
        "b_s": b_s * (speed / k - GRAPH["w_Ld"]) / k,
    }
    assert set(relation.uncertain) == {(name,) for name in terms}
    for name, term in terms.items():
        assert sp.expand(relation.uncertain[name,] + sp.Symbol(f"delta_{name}", real=True) * term) == 0
    assert sp.expand(relation.observation("M") - (M - M_n) * mu * g * r * sp.sign(speed / k) / k) == 0


def test_the_model_derived_from_the_graph_moves_like_the_written_one():
    def path(model, **plant):
        controller = {"kind": "none", "input": "voltage", "reference": 6.0}
        scenario = hac.Scenario(duration=1, dt=2**-12, plant={"model": model, **plant}, controller=controller)
        return hac.run(scenario).trajectory

    derived, written = path(GRAPH.model()), path(TorsionBar, parameters={"gamma": 0.0})
    assert derived["p_J_Ld"] / 1.37e-3 == pytest.approx(written["load_speed"], abs=0.01)
    assert derived["motor_angle"] / 3.75 == pytest.approx(written["angle"], abs=0.01)
    pulses = derived["load_angle_measured"] * 2000 / (2 * math.pi)
    assert pulses == pytest.approx(pulses.round())


def test_the_stated_margins_of_the_speed_loop():
    import control

    s, h = control.tf("s"), 0.005
    shaft, load = 1.786 / s + 5.11e-4, 1.37e-3 * s + 2.5e-5
    disk = (6.76e-6 * s + 2e-6) * 3.75**2 + 9.07e-4 * s + 5.025e-3 + shaft * load / (shaft + load)
    motor = 3.89e-2 * 3.75
    plant = control.minreal(motor / ((1.34e-3 * s + 1.23) * disk + motor**2) / (0.005 * s + 1), verbose=False)
    pi, frequencies = hac.load("torsion-bar").controller, np.geomspace(1, 600, 500)
    z = np.exp(1j * frequencies * h)
    loop = control.c2d(control.ss(plant), h)(z) * (pi.kp + pi.ki * h / (z - 1))
    gain, phase, _, _, crossover, _ = control.stability_margins(control.frd(loop, frequencies))
    assert (20 * math.log10(gain), phase, crossover) == pytest.approx((23.5, 81.6, 9.9), abs=0.1)


def test_the_stepped_load_saturates_the_loop_and_stalls_the_disk():
    result = hac.run(hac.load("torsion-bar-stall"))
    path = result.to_pandas().set_index("time")
    assert result.detected_at == pytest.approx(15.15, abs=0.1)
    assert path.loc[60:64, "speed"].to_numpy() == pytest.approx(30, abs=0.1)
    assert path.loc[60:64, "M_hat"].to_numpy() == pytest.approx(1.3, abs=0.01)
    # With the voltage at its limit, torque balance gives the speed.
    speed = (7.8 * 0.0389 * 3.75 / 1.23 - 0.27 * 3.5 * 9.81 * 0.06) / (0.145875**2 / 1.23 + 5.078e-3)
    assert path.loc[68.4:68.7, "speed"].mean() == pytest.approx(speed, abs=0.05)
    assert path.loc[71:74.9, "speed"].abs().max() < 1e-6
    # A stalled disk says nothing more about its load, so the estimate must stay put.
    assert path.loc[71:74.9, "M_implied"].isna().all()
    assert np.ptp(path.loc[71:74.9, "M_hat"]) == 0
    assert path.loc[78:, "M_hat"].to_numpy() == pytest.approx(0.1, abs=0.01)
