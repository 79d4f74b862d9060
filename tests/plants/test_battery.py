import numpy as np
import pytest

import hac

ALONE = {"estimator.kind": "none", "planner.kind": "none", "plant.noise.capacity_error": 0}

# The capacity after 1, 5 and 10 years, from NMC_Gr_75Ah_A in NREL's BLAST-Lite 1.1.1. Its update_battery_state was
# given each day in quarter hours: rest 8 h, charge 2 h, rest 8 h, discharge 2 h, rest 4 h, at one temperature.
BLAST_LITE = {
    (0.1, 0.9, 25): (0.9787, 0.8952, 0.7938),
    (0.1, 0.9, 40): (0.9555, 0.8284, 0.6917),
    (0.1, 0.6, 30): (0.9888, 0.9472, 0.8949),
    (0.0, 1.0, 10): (0.9800, 0.8897, 0.7782),
    (0.3, 0.8, 35): (0.9779, 0.9183, 0.8513),
}


@pytest.mark.parametrize(("lower", "upper", "celsius"), BLAST_LITE)
def test_the_fade_is_that_of_blast_lite(lower, upper, celsius):
    rate = (upper - lower) / 2
    cell = {"ageing": 1, "resistance": 1e-6, "least_capacity": 0, "ambient": celsius}
    duty = {
        "duration": "10 year",
        "plant.parameters": cell | {"lower_soc": lower, "discharge_rate": rate},
        "plant.inputs": {"charge_rate": rate, "upper_soc": upper},
        "plant.initial": {"soc": lower, "temperature": celsius},
    }
    life = hac.run(hac.load("battery", ALONE | duty)).trajectory
    capacity = np.interp([1, 5, 10], life["time"] / 8766, life["capacity_measured"])
    assert capacity == pytest.approx(BLAST_LITE[lower, upper, celsius], abs=0.003)


def test_a_day_follows_the_closed_forms_of_current_voltage_and_heat():
    day = {"duration": 24, "dt": 0.006, "plant.inputs": {"charge_rate": 0.5, "upper_soc": 0.9}}
    result = hac.run(hac.load("battery", ALONE | day | {"plant.parameters.charge_time": 4}))

    def at(hour, name):
        return np.interp(hour, result.trajectory["time"], result.trajectory[name])

    assert at(9, "soc") == pytest.approx(0.1 + 0.5, abs=0.005)
    rise = 2e-3 * 37.5**2 / 0.2
    assert at(9, "temperature") - 25 == pytest.approx(rise * (1 - np.exp(-0.2 / 0.4)), rel=0.02)
    # At constant voltage the current decays at the rate: the slope of the open-circuit voltage, over R Q.
    decay = np.log(at(10, "current") / at(10.5, "current")) / 0.5
    assert decay == pytest.approx((0.3 + 0.9 * 0.9) / (2e-3 * 75), rel=0.03)
    assert (at(17, "soc"), at(23, "soc")) == pytest.approx((0.9, 0.1))
    soc = np.linspace(0.1, 0.9, 1000)
    volts = np.mean(3.45 + 0.3 * soc + 0.45 * soc**2) - 2e-3 * 30
    assert result.totals["energy"] == pytest.approx(0.8 * 75 * volts / 1000, rel=0.005)
