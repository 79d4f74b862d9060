"""Random failure, spare parts and shocks, against their closed forms."""

import numpy as np
import pytest
from scipy import stats

import hac
from hac.model.trace import trace
from tests.machines import Fan, Fans, Pump, Struck, first_lives, open_loop, struck_by, two_of_three


def follows(lives, cdf):
    return stats.kstest(lives, cdf).pvalue > 1e-3


def test_a_hazard_gives_weibulls_law():
    assert follows(first_lives(open_loop(Pump, 200, 0.1)), stats.weibull_min(2, scale=100).cdf)


def test_a_prediction_knows_that_the_part_has_survived():
    simulation = hac.Simulation(open_loop(Pump, 200, 0.1, plant__initial={"age": 80.0}))
    lives = simulation.predict().end_of_life
    assert follows(lives, lambda t: 1 - np.exp(0.8**2 - ((80 + t) / 100) ** 2))


def test_two_of_three_that_share_a_load():
    assert follows(first_lives(open_loop(Fans, 300, 0.1, 3.0)), two_of_three)


def test_shocks_add_up_to_a_limit():
    assert follows(first_lives(open_loop(Struck, 300, 0.1)), struck_by)


@pytest.mark.parametrize("method", ["implicit", "averaged"])
def test_the_shortcuts_give_the_same_laws(method):
    assert follows(first_lives(open_loop(Fans, 300, 1e-4, 3.0, predictor__method=method)), two_of_three)
    assert follows(first_lives(open_loop(Struck, 300, 1e-4, predictor__method=method)), struck_by)


def test_survival_makes_a_low_rate_more_likely():
    """A rate from the gamma law gives Lomax's law, whose scale grows by the time survived."""
    monitor = hac.Monitor(open_loop(Fan, 4000, 0.5, plant__parameters={"rate": {"gamma": [3, 0.005]}}))
    for time in (0, 100, 200):
        monitor.update(time, load=1.0)
    assert follows(monitor.predict().rul, stats.lomax(3, scale=200 + 200).cdf)


class Infant(Pump):
    shape = hac.Parameter(0.5)

    def hazards(self):
        return {"flaw": self.shape / self.scale * (self.age / self.scale) ** (self.shape - 1)}


class Ageing(Infant):
    def rates(self):
        return {"age": 1.0}


def test_a_hazard_may_be_infinite_at_the_age_of_zero():
    lives = first_lives(open_loop(Ageing, 20, 0.02, predictor__method="full"))
    times = np.array([0.5, 5, 50])
    assert (lives[:, None] <= times).mean(axis=0) == pytest.approx(
        1 - np.exp(-np.sqrt(times / 100)), abs=0.005
    )


def test_a_run_warns_of_a_hazard_that_no_step_can_follow():
    result = hac.run(open_loop(Infant, 50, 0.5, plant__initial={"age": 1e-9}))
    assert any("hazard flaw starts at" in warning for warning in result.warnings)


def test_a_failed_part_is_seen_and_results_hide_the_bookkeeping():
    result = hac.run(open_loop(Fans, 2000, 0.1, 3.0))
    table = result.to_pandas()
    works = table[[f"{part}_working_hat" for part in "abc"]].sum(axis=1)
    assert result.failure == "parts" and works.iloc[0] == 3 and (works == 2).any()
    assert not [name for name in (*table.columns, *result.drawn) if "." in name]


@pytest.mark.parametrize("risk", [0.05, 1e-4])
def test_a_planner_spends_its_risk_on_a_hazard(risk):
    planner = {"kind": "offset", "target_life": 100, "risk": risk, "low": 0.0}
    simulation = hac.Simulation(open_loop(Fan, 100, 0.1, planner=planner, predictor__samples=1000))
    simulation.advance(0.5)
    load = simulation.result().to_pandas()["load"].iloc[-1]
    assert risk / 2 < 1 - np.exp(-0.01 * load**2 * 100) <= risk


def variant(base, **members):
    return type("Variant", (base,), members)


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Pump, {"hazards": lambda self: {"seal": -1.0}}, "cannot be negative"),
        (Struck, {"hazards": lambda self: {"seal": self.knock}}, "uses the noise 'knock'"),
        (Struck, {"rates": lambda self: {"wear": self.knock}}, "must give the rate of the Shocks"),
        (Struck, {"rates": lambda self: {"wear": self.knock**2, "knock": 1}}, "not linear in the Shocks"),
        (Struck, {"sensors": lambda self: {"blow": self.knock}}, "can only act on states"),
        (Fans, {"failures": lambda self: {"a_pipe_burst": self.time > 9}}, "count as one of its part 'a'"),
        (Fans, {"needed": 4}, "whole number from 1 to 3"),
        (Fans, {"couplings": lambda self: {"a_lod": 1.0}}, "Did you mean 'a_load'"),
        (Fans, {"couplings": lambda self: {"a_load": self.b_load, "b_load": self.a_load}}, "on itself"),
    ],
)
def test_a_mistake_is_named(base, members, message):
    with pytest.raises(hac.InputError, match=message):
        hac.Plant(model=variant(base, **members))


@pytest.mark.parametrize(
    ("base", "members", "message"),
    [
        (Struck, {"hazard": lambda self: {"seal": 0.1}}, "looks for is hazards"),
        (Pump, {"couplings": lambda self: {"load": 2.0}}, "only an Assembly"),
        (Fans, {"needed": hac.Parameter(2)}, "needs all of its parts"),
    ],
)
def test_what_would_be_ignored_gives_a_warning(base, members, message):
    with pytest.warns(UserWarning, match=message):
        hac.Plant(model=variant(base, **members))


def test_an_assemblys_own_state_is_not_a_parts_because_of_its_name():
    class Part(hac.Model):
        wear = hac.State(0.0)

        def rates(self):
            return {"wear": 1.0}

        def hazards(self):
            return {"seal": 0.1}

    class Line(hac.Assembly):
        main = Part
        main_pipe_wear = hac.State(0.0)

        def hazards(self):
            return super().hazards() | {"main_pipe": 0.1}

    share = trace(Line).share_of("main")
    assert set(share.states) == {"main_wear", "main_seal.hazard", "main_seal.threshold"}
    assert share.hazards == ("main_seal",)
