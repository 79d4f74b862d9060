import numpy as np
import pytest

import hac
from hac.missions.base import read_reference
from hac.planners.base import NoPlanner
from tests.support import wiener

GRID = np.linspace(0, 50, 20_001)


def mission(seed, ramps):
    rng = np.random.default_rng(seed)
    table = {"times": np.sort(rng.uniform(0, 60, 8)), "values": rng.uniform(-5, 20, (8, 2)), "ramps": ramps}
    return read_reference({"kind": "piecewise", **table}).realise(50, "s", rng)


@pytest.mark.parametrize("seed", range(5))
def test_a_ramp_is_limited_at_every_moment(seed):
    demand, plan = mission(seed, True), hac.Plan([[-6, 3], [2, -1]], [0, 17])
    wanted = demand.at(GRID)
    expected = np.clip(wanted + plan.at(GRID), np.minimum(wanted, 4), 15)
    assert hac.OffsetPlanner(low=4, high=15).reference_under(plan, demand, 0, 50).at(GRID) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_rate_limit_agrees_with_a_sampled_limiter(seed):
    demand, value, expected = mission(seed, seed % 2 == 0), np.array([3.0, 30.0]), []
    for wanted in demand.at(GRID):
        expected.append(value := value + np.clip(wanted - value, -1.5 * GRID[1], 1.5 * GRID[1]))
    reference = hac.OffsetPlanner(rate=1.5).reference_under(hac.Plan(), demand, 0, 50, np.array([3.0, 30.0]))
    assert np.abs(reference.at(GRID) - expected).max() < 0.02


def test_no_planner_leaves_the_mission_alone():
    demand = mission(0, False)
    assert np.array_equal(
        NoPlanner(high=1, rate=1).reference_under(hac.Plan(), demand, 0, 50).at(GRID), demand.at(GRID)
    )


@pytest.mark.parametrize("kind", ["offset", "mpc", "randomised"])
@pytest.mark.parametrize(
    "reference",
    [
        {"kind": "periodic", "period": 40, "values": [0.8, 2.0], "weights": [1, 5]},
        {"kind": "random", "every": 13, "levels": [0.8, 2.0]},
    ],
)
def test_bounds_and_rate_hold_across_plans(kind, reference):
    planner = {"kind": kind, "target_life": 100, "every": 25, "low": 0.3, "high": 1.4, "rate": 0.1}
    result = hac.run(
        wiener(duration=100, dt=1, controller__reference=reference, planner=planner, predictor__samples=200)
    )
    time, planned = result.trajectory["time"][1:-1], result.trajectory["reference"][1:-1]
    assert 0.3 - 1e-9 <= planned.min() < planned.max() <= 1.4 + 1e-9
    assert np.abs(np.diff(planned) / np.diff(time)).max() == pytest.approx(0.1)
