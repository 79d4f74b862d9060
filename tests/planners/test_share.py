import numpy as np
import pytest

import hac
from tests.support import HOUR, Wiener, changed, wiener


class Pair(hac.Assembly):
    a = Wiener
    b = Wiener


def pair(reference, rates=(0.004, 0.016), **planner):
    scenario = hac.Scenario(
        duration=100,
        dt=0.5,
        plant=hac.Plant(model=Pair, parameters={"a_rate": rates[0], "b_rate": rates[1]}, process_noise=0.1),
        controller={"kind": "none", "input": ["a_load", "b_load"], "reference": reference},
        estimator=hac.EKF(),
        predictor=hac.Predictor(samples=200, every=100),
        planner={"kind": "share", "target_life": 100, "every": 20, **planner},
    )
    result = hac.run(scenario)
    loads, demands = (
        np.array([result.trajectory[f"{what}_{part}_load"][:-1] for part in "ab"])
        for what in ("reference", "demand")
    )
    return result, loads, demands


def test_three_unequal_drives_reach_a_date_that_equal_sharing_misses():
    scenario = hac.load("friction-drives", {"dt": 0.05, "planner.every": "30 min", "predictor.every": "10 h"})
    shared, equal = hac.run(scenario), hac.run(changed(scenario, planner__kind="none"))
    assert equal.failure == "c_worn"
    assert equal.end_of_life < 6 * HOUR
    assert shared.target_met
    assert shared.totals_at_target["distance"] == pytest.approx(0.35 * 60 * 8 * HOUR, rel=0.01)


@pytest.mark.parametrize(
    "reference",
    [
        [1.0, 1.0],
        {"kind": "periodic", "period": 30, "values": [[1.8, 1.8], [0.1, 0.1], [1, 1]]},
        {"kind": "periodic", "period": 30, "values": [[1.8, 1.8], [0.1, 0.1]], "ramps": True},
        {"kind": "random", "every": 7, "levels": [[1.6, 1.6], [0.2, 0.2]]},
    ],
)
def test_the_total_is_kept_at_every_moment(reference):
    result, loads, demands = pair(reference)
    assert result.target_met
    assert loads.min() >= -1e-12
    assert loads.sum(axis=0) == pytest.approx(demands.sum(axis=0))


def test_the_weak_part_carries_what_it_can():
    assert pair([1.0, 1.0])[1][1].mean() == pytest.approx(1 / 1.6, rel=0.04)


def test_the_total_is_lowered_only_with_a_warning():
    result, loads, _ = pair([1.0, 1.0], high=1.1)
    assert result.target_met
    assert loads[0].max() <= 1.1 + 1e-12
    assert loads.sum(axis=0).mean() == pytest.approx(1.1 + 1 / 1.6, rel=0.04)
    assert "lowered the total" in result.warnings[0]


def test_one_channel_cannot_be_shared():
    with pytest.raises(hac.InputError, match="two channels"):
        wiener(planner={"kind": "share", "target_life": 100})
