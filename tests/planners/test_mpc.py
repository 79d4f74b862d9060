import numpy as np
import pytest
from scipy.optimize import minimize

import hac
from hac.planners import convex
from hac.simulation.life import Life
from tests.planners.oracle import least_cost, planned_cost
from tests.support import changed, wiener

KNOWN = {"estimator.initial": {"alpha": 10.0, "m": 1e-6}, "estimator.bounds": {"alpha": 0.0, "m": 0.0}}


class Bearing(hac.Model):
    """Wear that grows exponentially with the load, and a heat that grows with both."""

    wear = hac.State(0.0)
    load = hac.Input()
    hottest = hac.Parameter(1e9)
    error = hac.Noise(std=0.01)

    def rates(self):
        return {"wear": 0.002 * np.exp(2 * self.load)}

    def sensors(self):
        return {"wear": self.wear + self.error}

    def failures(self):
        return {"worn": self.wear >= 1, "hot": self.load * (1 + self.wear) >= self.hottest}


class Bearings(hac.Assembly):
    a = Bearing
    b = Bearing


def bearing(values, weights, **changes):
    reference = {"kind": "periodic", "period": 100, "values": values, "weights": weights}
    planner = {"kind": "mpc", "target_life": 100, "every": 100}
    scenario = wiener(duration=100, dt=0.02, planner=planner, plant__model=Bearing, predictor__samples=100)
    return changed(scenario, controller__reference=reference, **changes)


def first_plan(scenario):
    return Life(scenario, detail=False).result()


def least_for_bearing(demand, weights, wear=1.0):
    step, demand = 100 / len(demand), np.array(demand)
    lasts = {"type": "ineq", "fun": lambda x: wear - step * 0.002 * np.exp(2 * x).sum()}
    bounds = [(0, top) for top in demand]
    return minimize(
        lambda x: step * np.dot(weights, (x - demand) ** 2), demand / 2, bounds=bounds, constraints=lasts
    ).fun


@pytest.mark.parametrize(
    ("reference", "low"),
    [
        ({"kind": "periodic", "period": "3 h", "values": [22, 26, 18], "weights": [1, 5, 1]}, 2),
        ({"kind": "periodic", "period": "2 h", "values": [14, 30], "weights": [1, 3], "ramps": True}, 2),
        ({"kind": "piecewise", "times": [0, "5 h", "9 h"], "values": [28, 22, 30], "weights": [9, 1, 0]}, 12),
        ({"kind": "periodic", "period": "4 h", "values": [25, -22], "weights": [1, 4]}, 0),
    ],
)
def test_a_plan_for_a_known_drive_is_the_closed_forms(reference, low):
    changes = {"controller.reference": None} | KNOWN | {"planner.low": low}
    changes["predictor.method"] = "slow"  # as the closed form is, though the wheel lags a quick cycle
    scenario = hac.load(
        hac.load("friction-drive-shifts", changes | {"controller.reference": 1}),
        {"controller.reference": reference},
    )
    result = first_plan(scenario)
    assert 1 <= planned_cost(result) / least_cost(scenario, 43_200, low=low) < 1.02
    assert (
        planned_cost(result) < planned_cost(first_plan(changed(scenario, planner__kind="offset")))
        or reference["values"][1] < 0
    )


def test_it_finds_the_optimum_of_wear_that_is_not_quadratic():
    demand, weights = [1.5, 0.9, 1.2, 0.5], [1, 4, 0.3, 1]
    assert 1 <= planned_cost(first_plan(bearing(demand, weights))) / least_for_bearing(demand, weights) < 1.02


def test_it_serves_two_channels_that_fail_in_their_own_ways():
    demand, weights = np.array([[1.5, 0.8], [0.9, 1.3]]), [1, 3]
    result = first_plan(
        bearing(demand, weights, plant__model=Bearings, controller__input=["a_load", "b_load"])
    )
    times = np.arange(0.05, 100, 0.1)
    cost = 0.1 * np.repeat(weights, 500) @ np.square(result.plans[0][1].at(times)).sum(axis=1)
    assert 1 <= cost / sum(least_for_bearing(channel, weights) for channel in demand.T) < 1.05


def test_it_beats_an_offset_where_the_load_of_the_moment_decides():
    scenario = bearing([0.3, 0.9, 0.3, 0.9], [1, 1, 1, 1], plant__parameters={"hottest": 1.1})
    shaped, constant = hac.run(scenario), hac.run(changed(scenario, planner__kind="offset"))
    assert shaped.target_met
    assert shaped.totals["tracking_cost"] < 0.7 * constant.totals["tracking_cost"]


def test_it_needs_only_a_target_and_a_risk():
    result = hac.run(
        changed(
            wiener(dt=5, duration=130, predictor__samples=100),
            planner={"kind": "mpc", "target_life": 120, "risk": 0.05},
        )
    )
    assert result.target_met
    assert result.plans[0][1].at(60) < 0


def test_an_infeasible_problem_gives_the_safest_plan_and_says_so():
    result = first_plan(bearing([1.5, 1.2], [1, 1], planner__low=1.0))
    assert result.plans[0][1].at([10, 60])[:, 0] + [1.5, 1.2] == pytest.approx([1.0, 0.7])
    assert "infeasible" in result.warnings[0]


def test_a_failed_solver_gives_a_safe_plan_and_says_so(monkeypatch):
    import cvxpy

    def broken(*arguments, **options):
        raise cvxpy.SolverError

    monkeypatch.setattr(cvxpy.Problem, "solve", broken)
    result = hac.run(bearing([1.5, 0.9], [1, 4]))
    assert result.target_met
    assert "solver failed" in result.warnings[0]


def test_a_wrong_convex_model_costs_no_safety(monkeypatch):
    monkeypatch.setattr(convex, "solve", lambda cells, *rest: np.full_like(cells.demand, -0.01))
    assert hac.run(bearing([1.5, 0.9], [1, 4])).target_met


def test_a_plan_that_fails_on_fresh_samples_is_tightened(monkeypatch):
    from hac.planners.mpc import MPCPlanner

    monkeypatch.setattr(MPCPlanner, "_optimised", lambda self, situation: hac.Plan(-0.01))
    assert hac.run(bearing([1.5, 0.9], [1, 4])).target_met
