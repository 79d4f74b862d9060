import control
import numpy as np
import pytest

import hac


@pytest.mark.parametrize(("kp", "ki"), [(1.5, 0.5), (5.0, 2.0)])
def test_error_and_travel_are_those_of_the_linear_loop(kp, ki):
    """The variances come from python-control, and the mean travel from that of a normal speed."""
    dt, duration = 0.02, 40_000
    s = control.tf("s")
    law, actuator, process = kp + ki / s, 1 / (0.5 * s + 1), 1 / (5 * s + 1)
    sensitivity = control.feedback(1, law * actuator * process)
    disturbance = 0.1 * np.sqrt(2 / 20) / (s + 1 / 20)

    def variance(system):
        return control.norm(control.minreal(system, verbose=False), 2) ** 2

    error = variance(sensitivity * process * disturbance)
    speed = variance(s * actuator * law * sensitivity * process * disturbance)
    quiet = {"plant.noise.output_error": 0, "plant.parameters.wear_rate": 1e-5, "estimator.kind": "none"}
    tuning = {"controller.kp": kp, "controller.ki": ki, "controller.every": dt, "planner.kind": "none"}
    life = hac.run(hac.load("servo", quiet | tuning | {"dt": dt, "duration": duration}))
    assert life.totals["tracking_cost"] / duration == pytest.approx(error, rel=0.05)
    assert life.trajectory["wear"][-1] / 1e-5 / duration == pytest.approx(
        np.sqrt(2 / np.pi * speed), rel=0.05
    )
