"""The built-in scenarios, against the speeds that the drive's closed form allows."""

import functools

import numpy as np
import pytest

import hac
from tests.planners.oracle import allowance
from tests.support import HOUR


@functools.cache
def run(name):
    changes = {"dt": 0.05, "planner.every": "30 min", "predictor.every": "20 h", "predictor.samples": 300}
    result = hac.run(hac.load(f"friction-drive-{name}", changes))
    assert result.target_met
    return result, lambda column, hours: np.interp(
        hours * HOUR, result.trajectory["time"], result.trajectory[column]
    )


@pytest.mark.parametrize(
    ("name", "hours", "target"),
    [("new-target", 5.9, 11.5), ("new-target", 6.1, 13.5), ("heavier-mission", 3.6, 9)],
)
def test_the_speed_is_the_fastest_that_lasts(name, hours, target):
    _, at = run(name)
    fastest = np.sqrt(allowance(at("alpha", hours)) / ((target - hours) * HOUR))
    assert at("reference", hours) == pytest.approx(fastest, rel=0.01)


def test_a_new_part_gives_the_speed_back():
    _, at = run("replacement")
    assert at("reference", 3.9) == pytest.approx(np.sqrt(allowance(m=2e-6) / (9 * HOUR)), rel=0.02)
    assert at("reference", 5) == 20


def test_a_silent_sensor_widens_the_bounds_until_it_is_back():
    _, at = run("dropout")
    before, during, after = (at("alpha_high", hours) - at("alpha_low", hours) for hours in (2.9, 5.9, 7))
    assert during > 3 * max(before, after)
