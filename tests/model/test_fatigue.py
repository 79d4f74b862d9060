"""Miner's sum, against the `rainflow` package."""

import numpy as np
import pytest
import rainflow
from hypothesis import given, settings
from hypothesis import strategies as st

import hac
from tests.machines import Mast, first_lives, logged_damage, open_loop, stress_history, weld


def test_a_run_counts_its_own_stress_and_so_does_its_filter():
    table = hac.run(open_loop(Mast, 200, 0.05, predictor__start=1e9)).to_pandas()
    counted = sum(count * size**4 for size, count in rainflow.count_cycles(table["sway"])) / 1e4
    assert table["damage"].iloc[-1] == pytest.approx(counted, rel=0.02)
    assert table["damage_hat"].iloc[-1] == pytest.approx(counted, rel=0.03)


WELD = weld()


def miner(stress, damage):
    return sum(count * damage(size) for size, count in rainflow.count_cycles(stress))


@pytest.mark.parametrize(("slope", "within"), [(3, 0.02), (5, 0.02), (10, 0.05)])
def test_a_logged_stress_of_any_band(slope, within):
    model = weld(strength=4.0, slope=slope)
    for band in ("narrow", "broad", "two"):
        stress = stress_history(band, 20_000)
        counted = miner(stress, lambda size: (size / 4) ** slope / 1e6)
        assert logged_damage(model, stress) == pytest.approx(counted, rel=within)


@settings(max_examples=15)
@given(st.lists(st.integers(-9, 9), min_size=3, max_size=30))
def test_cycles_that_never_close_count_as_halves(stress):
    counted = miner([*stress, stress[-1]], lambda size: size**3 / 1e6)
    assert logged_damage(WELD, stress) == pytest.approx(counted, rel=0.02, abs=1e-15)


def test_a_knee_and_an_endurance_limit():
    def damage(size):
        return (size >= 1.5) * size**3 * min(size / 3, 1) ** 2 / 1e6

    stress = stress_history("broad", 20_000)
    assert logged_damage(weld(knee=3.0, endurance=1.5), stress) == pytest.approx(
        miner(stress, damage), rel=0.02
    )


@pytest.mark.filterwarnings("ignore:.*read before")
def test_a_saved_monitor_keeps_its_open_cycles(tmp_path):
    stress, state = stress_history("two", 2000), tmp_path / "weld.state"
    logged_damage(WELD, stress[:700], state=state)
    stress[700] = stress[699]
    assert logged_damage(WELD, stress, state=state) == pytest.approx(logged_damage(WELD, stress), rel=1e-12)


STAIRS = {"kind": "periodic", "period": 400, "values": [0.0, 5.0, 10.0, 6.0]}


def test_averaging_counts_the_cycles_of_the_load():
    """Each period is one cycle of the range 10, though no step is larger than 6."""
    lives = first_lives(
        open_loop(WELD, 4e5, 0.01, STAIRS, predictor__method="averaged", predictor__samples=64)
    )
    assert lives == pytest.approx(1000 * 400, rel=0.015)


def test_sparse_readings_do_not_smooth_the_stress():
    scenario = open_loop(WELD, 1e5, 50.0, STAIRS, estimator__every=1000, predictor__start=1e9)
    last = hac.run(scenario).to_pandas().iloc[-1]
    assert last["damage_hat"] == pytest.approx(last["damage"], rel=0.005)


@pytest.mark.parametrize("estimator", ["ekf", "none"])
@pytest.mark.parametrize("size", [0.02, 200.0])
def test_a_stress_outside_the_ranges_gives_a_warning(estimator, size):
    duty = {"kind": "periodic", "period": 4, "values": [0.0, size]}
    result = hac.run(open_loop(WELD, 10, 1.0, duty, estimator={"kind": estimator}, predictor__start=1e9))
    assert sum("are counted in full" in warning for warning in result.warnings) == 1


@pytest.mark.parametrize(
    ("curve", "message"),
    [
        ({"slope": -0.1}, "Basquin"),
        ({"strength": 0}, "above 0"),
        ({"second_slope": 5}, "needs the knee"),
        ({"endurance": 1e9}, "Check its endurance"),
        ({"ranges": (1e-30, 1)}, "too many decades"),
        ({"slope": np.nan}, "not a finite number"),
    ],
)
def test_a_bad_curve_is_named(curve, message):
    with pytest.raises(hac.InputError, match=message):
        weld(**curve)
