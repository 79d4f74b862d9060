import numpy as np
import pytest
from scipy.stats import chisquare, kstest

import hac
from hac.missions.base import read_reference
from hac.scenarios.loading import dumps
from tests.support import wiener


def realised(until=100.0, seed=0, **table):
    return read_reference(table).realise(until, "s", np.random.default_rng(seed))


def futures(now, present, until=10.0, count=4000, **table):
    mission = read_reference({"kind": "random", "every": 1, **table})
    return mission.forecast(now, until, np.array([present]), count, "s", np.random.default_rng(1))


def test_steps_hold_before_the_first_time_and_after_the_last():
    mission = realised(kind="piecewise", times=[10, "1 min"], values=[[1, 2], [3, 4]], weights=[5, 6])
    assert mission.at([0, 59.9, 60, 1e6]).tolist() == [[1, 2], [1, 2], [3, 4], [3, 4]]
    assert mission.on([0, 70]).weights.tolist() == [5, 6]


@pytest.mark.parametrize("seed", range(5))
def test_ramps_agree_with_numpy(seed):
    rng = np.random.default_rng(seed)
    times, values, probe = np.sort(rng.uniform(0, 30, 6)), rng.normal(size=6), rng.uniform(0, 100, 200)
    once = realised(kind="piecewise", times=times, values=values, ramps=True)
    cycle = realised(kind="periodic", period=30, times=times, values=values, ramps=True)
    assert once.at(probe)[:, 0] == pytest.approx(np.interp(probe, times, values))
    assert cycle.at(probe)[:, 0] == pytest.approx(np.interp(probe, times, values, period=30))


def test_a_time_at_the_end_of_the_period_makes_a_sawtooth():
    mission, probe = (
        realised(kind="periodic", period=0.7, times=[0, 0.7], values=[0, 7], ramps=True),
        np.arange(0.033, 99, 0.1),
    )
    assert mission.at(probe)[:, 0] == pytest.approx(10 * (probe % 0.7))


def test_weights_enter_the_tracking_cost():
    reference = {"kind": "periodic", "period": 20, "values": [1.0, 0.8], "weights": [3, 1]}
    planner = {"kind": "offset", "target_life": 41, "start": 50, "high": 0.5}
    result = hac.run(wiener(duration=40, controller__reference=reference, planner=planner))
    assert result.totals["tracking_cost"] == pytest.approx(20 * 3 * 0.5**2 + 20 * 0.3**2)


def test_a_table_is_found_beside_its_scenario_and_read_again_when_it_changes(tmp_path):
    (tmp_path / "s.toml").write_text(
        'format = 1\nbase = "friction-drive"\n[controller.reference]\n'
        'kind = "table"\nfile = "m.csv"\nvalue = "speed"\ntime_unit = "h"\nperiod = "2 h"\n'
    )
    for text, last in (
        ("Time;Speed;Weight\n0;20,5;1\n1;15;4\n", 15),
        ("time,speed,weight\n0,20.5,1\n1,7,4\n", 7),
    ):
        (tmp_path / "m.csv").write_text(text)
        mission = hac.load(tmp_path / "s.toml").controller.reference.realise(4e4, "s", None)
        assert mission.at([0, 3600, 7200])[:, 0].tolist() == [20.5, last, 20.5]
        assert mission.on([3600]).weights == 4


def test_dates_count_from_the_first_row(tmp_path):
    (tmp_path / "m.csv").write_text("time,reference\n2024-05-01 08:00,1\n2024-05-01 09:30,2\n")
    assert realised(kind="table", file=tmp_path / "m.csv").times.tolist() == [0, 5400]
    (tmp_path / "m.csv").write_text("time,reference\n24/05/01,1\n24/05/02,2\n")
    assert realised(kind="table", file=tmp_path / "m.csv", date_order="ymd").times.tolist() == [0, 86_400]
    (tmp_path / "m.csv").write_text("date,reference\n45322.25,1\n45322.5,2\n")
    with pytest.warns(UserWarning, match="read as dates"):
        assert realised(kind="table", file=tmp_path / "m.csv", time="date").times.tolist() == [0, 21_600]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("time,reference\n0,1\n5,\n", "row 3.*missing"),
        ("time,reference\n5,1\n2,1\n", "row 3.*rising order"),
        ("time,reference\n-1,1\n", "before the start"),
        ("time,reference,weight\n0,1,-2\n", "negative"),
        ("time,speed\n0,1\n", "reference"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, problem):
    (tmp_path / "m.csv").write_text(text)
    with pytest.raises(hac.InputError, match=problem):
        realised(kind="table", file=tmp_path / "m.csv")


@pytest.mark.parametrize(
    ("table", "problem"),
    [
        ({"kind": "piecewise", "times": [0, 1], "values": [1]}, "1 values but 2 times"),
        ({"kind": "piecewise", "times": [5, 1], "values": [1, 2]}, "rising order"),
        ({"kind": "piecewise", "times": [], "values": []}, "at least one"),
        ({"kind": "piecewise", "times": [0, 1], "values": [1, [1, 2]]}, "same number of channels"),
        ({"kind": "piecewise", "times": [0], "values": [[1, 2]]}, "needs 1 value"),
        ({"kind": "periodic", "period": 1, "times": [0, 2], "values": [1, 2]}, "beyond the period"),
        ({"kind": "periodic", "period": 1e-9, "values": [1, 2]}, "pieces"),
        ({"kind": "table", "file": "absent.csv"}, "cannot read"),
        ({"kind": "random", "every": 1}, "either value"),
        ({"kind": "random", "every": 1e-9, "levels": [1]}, "too much"),
        ({"kind": "random", "every": 1, "levels": [1, 2], "probabilities": [1, 1]}, "add up to 1"),
        ({"kind": "random", "every": 1, "levels": [1, 1], "transitions": [[0, 1], [1, 0]]}, "must differ"),
    ],
)
def test_a_bad_mission_is_refused(table, problem):
    with pytest.raises(hac.InputError, match=problem):
        wiener(controller__reference=table)


@pytest.mark.parametrize(
    "table",
    [
        {"kind": "piecewise", "times": [0, "1 h"], "values": [20, 10], "weights": [1, 2], "ramps": True},
        {"kind": "random", "every": "1 h", "value": {"normal": [20, 2]}, "low": 0},
        {"kind": "random", "every": 60, "levels": [10, 20], "transitions": [[0.5, 0.5], [0.1, 0.9]]},
    ],
)
def test_missions_survive_a_scenario_file(tmp_path, table):
    scenario = hac.load("friction-drive", {"controller.reference": table})
    (tmp_path / "s.toml").write_text(dumps(scenario))
    assert (
        hac.load(tmp_path / "s.toml").controller.reference.model_dump()
        == scenario.controller.reference.model_dump()
    )


def test_a_markov_forecast_follows_the_powers_of_its_matrix():
    matrix = np.array([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.5, 0.0, 0.5]])
    ahead = futures(2.5, 1.0, levels=[0, 1, 2], transitions=matrix, persistence=0.25)
    assert ahead.times[:2].tolist() == [2.5, 3.0]
    assert (ahead.values[:, 0] == 1).all()
    expected = np.linalg.matrix_power(0.25 * np.eye(3) + 0.75 * matrix, 3)[1]
    assert chisquare(np.bincount(ahead.values[:, 3, 0].astype(int)), 4000 * expected).pvalue > 1e-3


def test_a_persistent_demand_is_forgotten_geometrically():
    later = futures(0.0, 9.0, value={"uniform": [0, 2]}, persistence=0.7).values[:, 3, 0]
    assert np.mean(later == 9) == pytest.approx(0.7**3, abs=0.025)
    assert kstest(later[later != 9], "uniform", (0, 2)).pvalue > 1e-3


@pytest.mark.parametrize("law", [{"value": [{"gamma": [2, 1]}, {"normal": [0, 1]}]}, {"levels": [1, 2, 3]}])
def test_a_longer_run_extends_the_same_mission(law):
    short, long = (realised(until, kind="random", every=1, persistence=0.3, **law) for until in (20, 50))
    assert np.array_equal(short.values, long.values[:, :21])


def test_the_prediction_spreads_with_a_load_that_it_has_not_seen():
    """With two equally likely loads, the wear after n draws is binomial."""
    mission = {"kind": "random", "every": 10, "levels": [0.0, 2.0]}
    scenario = wiener(
        plant__process_noise=0,
        plant__parameters={"limit": 0.99},
        controller__reference=mission,
        predictor__samples=4000,
    )
    for seed in range(3):
        simulation = hac.Simulation(scenario, seed=seed)
        prediction, first = simulation.predict(), simulation.result().trajectory["demand"][0]
        # Five busy spells of the first ten wear it out, and the first is known.
        assert prediction.probability_before(100) == pytest.approx(0.746 if first else 0.5, abs=0.03)
