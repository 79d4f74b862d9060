import numpy as np
import pytest

import hac

# For each steady wind in m/s: the rpm, the MW and the pitch in degrees under ROSCO 2.10.6, from checks/rosco_steady.py.
ROSCO = {
    5: (5.684, 0.42, 0.0),
    7: (7.958, 1.152, 0.0),
    9: (10.231, 2.448, 0.0),
    10: (11.372, 3.357, 0.148),
    11: (12.1, 4.21, 2.406),
    12: (12.1, 4.932, 3.863),
    13: (12.1, 5.0, 6.525),
    14: (12.1, 5.0, 8.615),
    16: (12.1, 5.0, 11.969),
    18: (12.1, 5.0, 14.804),
    20: (12.1, 5.0, 17.357),
    22: (12.1, 5.0, 19.715),
    24: (12.1, 5.0, 21.939),
}


def steady(wind, **inputs):
    plant = {
        "model": "wind-turbine",
        "inputs": {"mean_wind": wind, **inputs},
        "parameters": {"turbulence": 0},
    }
    simulation = hac.Simulation(hac.Scenario(duration=1000, dt=0.25, plant=plant))
    simulation.advance(640)
    before = simulation.result().totals["energy"]
    simulation.advance(1000)
    result = simulation.result()
    speed, pitch = (result.trajectory[name][-1] for name in ("speed", "pitch"))
    return speed * 30 / np.pi, 10 * (result.totals["energy"] - before), np.degrees(pitch)


@pytest.mark.parametrize("wind", ROSCO)
def test_the_steady_speed_power_and_pitch_are_those_under_rosco(wind):
    assert steady(wind) == pytest.approx(ROSCO[wind], rel=0.05, abs=1e-3)


def test_a_derated_turbine_is_the_same_turbine_in_a_weaker_wind():
    """Scale the wind and the speed by 0.8, and the angles of the flow stay as they were."""
    speed, power, pitch = steady(16)
    assert steady(16 * 0.8, derating=0.8**3) == pytest.approx((0.8 * speed, 0.8**3 * power, pitch), rel=1e-3)
