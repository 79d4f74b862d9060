"""Miner's sum, against the `rainflow` package."""

import pytest
import rainflow

import hac
from tests.machines import Mast, open_loop


def test_a_run_counts_its_own_stress_and_so_does_its_filter():
    table = hac.run(open_loop(Mast, 200, 0.05, predictor__start=1e9)).to_pandas()
    counted = sum(count * size**4 for size, count in rainflow.count_cycles(table["sway"])) / 1e4
    assert table["damage"].iloc[-1] == pytest.approx(counted, rel=0.02)
    assert table["damage_hat"].iloc[-1] == pytest.approx(counted, rel=0.03)
