"""The mpc planner over whole lives, from the default first guess, against the drive's closed form."""

import numpy as np

import hac
from hac.simulation.life import Life
from tests.planners.oracle import least_cost, planned_cost, price, sampled

LIVES = 10


def lives(scenario, count=LIVES):
    for seed in range(count):
        life = Life(scenario, seed, detail=False)
        life.advance()
        yield life.result()


def test_mpc_is_near_the_optimum_and_below_offset():
    scenario = hac.load("friction-drive-shifts", {"dt": 0.05})
    least = least_cost(scenario, 43_200)
    hours, demand, weights = sampled(scenario, 43_200, 12)
    best = hac.Plan(-demand / (1 + weights / price(scenario, 43_200)), hours - 1800)

    class AllKnowing(hac.Planner):
        def plan(self, situation):
            return best

    planned, realised = {}, {}
    for name, kind, count in (
        ("closed form", AllKnowing, 1),
        ("mpc", "mpc", LIVES),
        ("offset", "offset", LIVES),
    ):
        results = list(lives(hac.load(scenario, {"planner.kind": kind}), count))
        assert all(result.target_met for result in results)
        planned[name] = np.array([planned_cost(result) for result in results]) / least
        realised[name] = np.mean([result.totals_at_target["tracking_cost"] for result in results]) / least
        print(
            f"\n{name}: the reference costs {planned[name].mean():.4f} of the optimum "
            f"(at most {planned[name].max():.4f}), and the wheel's speed {realised[name]:.4f}"
        )
    assert planned["mpc"].mean() < 1.02
    assert realised["mpc"] < min(1.02 * realised["closed form"], realised["offset"])
