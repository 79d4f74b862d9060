"""Fatigue, shocks, hazards and spare parts in C, against a run. `pytest -s checks/test_export_wear.py`."""

import pytest

from tests import machines
from tests.exporting.building import SANITIZED, cosimulated, discrepancy, needs_cc, replayed

pytestmark = needs_cc
QUIET = {"predictor__start": 1e9, "supervisor": {"kind": "restart", "threshold": 4.0}}
DESIGNS = {
    "fatigue": lambda: machines.open_loop(machines.Mast, 100, 0.05, **QUIET),
    "shocks": lambda: machines.open_loop(machines.Struck, 60, 0.1, **QUIET),
    "a hazard": lambda: machines.open_loop(machines.Pump, 300, 0.1, **QUIET),
    "spare parts": lambda: machines.open_loop(
        machines.Fans, 300, 0.1, 3.0, controller__input="demand", **QUIET
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_c_follows_the_filter_and_the_fmus_repeat_the_run(name, tmp_path):
    pytest.importorskip("fmpy", reason="FMPy is not installed")
    scenario = DESIGNS[name]()
    result, _, errors = replayed(scenario, tmp_path, *SANITIZED)
    together = discrepancy(cosimulated(scenario, tmp_path), result)
    print(f"{name}: {errors.max():.1e} in C, {together.max():.1e} as FMUs, {len(result.restarts)} restart(s)")
    assert errors.max() < 1e-9 and together.max() < 1e-9
