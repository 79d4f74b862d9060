"""The exported policy against hac's own runs of the fixed policy. `checks/` has policies that were worked out."""

from types import SimpleNamespace

import numpy as np
import pytest

import hac
from hac.exporting.timetable import BEYOND, UNFORESEEN
from hac.policies.tables import Conditions, Index, Prices, Tables
from tests.exporting.building import SANITIZED, build, needs_cc, replayed, table
from tests.support import Wiener, wiener

SHIFTS = {"kind": "periodic", "period": 14, "values": [1.5, 0.6], "weights": [1, 3]}
PLANNER = {"kind": "policy", "fixed": True, "target_life": 120, "every": 10, "low": 0.2, "rate": 0.4}


def take_drawn(steering, *_):
    """Tables drawn at random, in which any slip shows, for a life of about 100 (1 - wear)."""
    rng, edges = np.random.default_rng(0), np.linspace(0, 120, 7)
    hidden, linear = rng.normal(size=(2, 2)), np.array([50.0, -50, 1, -1])
    health = Index(np.zeros(1), np.ones(1), np.zeros(1, bool), hidden, linear, np.full(3, 0.01), 150.0)
    conditions = Conditions(
        np.ones((1, 1)), rng.uniform(size=(6, 1)), np.array([1, 0.5]), rng.uniform(0.5, 1.5, (6, 2))
    )
    prices = Prices(
        edges, 0 * edges, 150 - edges, regimes=np.arange(6) % 2, table=rng.integers(9, size=(6, 2, 200))
    )
    choices, settings = rng.integers(1, 300, size=(10, 3, 6)), np.linspace(1, 0, 300)[:, None]
    choices[-1] = 0
    ranges = np.full(7, 0.1), np.array([[0.6], [1.5]]), np.array([20.0, 50, 80])
    tables = Tables(health, conditions, prices, *ranges, choices, settings, np.full((10, 3), 0.5))
    steering.policy = SimpleNamespace(
        names=("wear",), tables=tables, cuts=np.zeros(0), promised=SimpleNamespace(feasible=True, note="")
    )


@needs_cc
def test_c_follows_the_policy_through_shifts_a_restart_and_a_demand_beyond_its_range(tmp_path, monkeypatch):
    monkeypatch.setattr("hac.advice.steering.Steering.take_shared", take_drawn)
    scenario = wiener(
        duration=130,
        dt=0.5,
        planner=PLANNER | {"start": 3},
        controller__reference=SHIFTS,
        supervisor={"kind": "restart", "block": 0.5, "threshold": 5},
        predictor__start=1e9,
        events=[
            {"at": 30, "set": {"plant.wear": 0.0}},
            {"at": 50, "set": {"sensors.wear": "off"}},
            {"at": 70, "set": {"sensors.wear": "on"}},
            {"at": 87.5, "set": {"controller.reference": 9.0}},
            {"at": 95, "set": {"controller.reference": 1.5}},
        ],
    )
    result, found, errors = replayed(scenario, tmp_path, *SANITIZED)
    assert result.restarts and errors.max() < 1e-9 and found["reference"].nunique() > 10
    found = found.set_index("time")
    beyond = found["flags"].astype(int) & BEYOND > 0
    assert found.index[beyond][[0, -1]].tolist() == [87.5, 94.5] and found["reference"][94.5] == 0.2
    assert (found["life"].isna() == beyond | (found.index < 3)).all()
    assert (found["life"] - 200 * (1 - found["wear_hat"])).abs().max() < 8

    with pytest.warns(UserWarning, match="planner.fixed = true"):
        hac.export(hac.load(scenario, {"planner.fixed": False}), tmp_path / "loose")
    assert (tmp_path / "loose/hac.c").read_text() == (tmp_path / "c/hac.c").read_text()


class Dusty(Wiener):
    dust = hac.Input(1.0)

    def rates(self):
        return {"wear": super().rates()["wear"] + 0.001 * self.dust}


@needs_cc
def test_a_demand_or_an_input_that_the_policy_was_not_made_for_is_flagged_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr("hac.advice.steering.Steering.take_shared", take_drawn)
    hac.export(
        wiener(
            plant__model=Dusty,
            dt=0.5,
            planner=PLANNER,
            controller__input="load",
            controller__reference=SHIFTS,
        ),
        tmp_path,
    )
    (tmp_path / "main.c").write_text(
        r"""#include <stdio.h>
        #include "hac.h"
        int main(void) {
            hac_state machine;
            hac_outputs found;
            double wear = 0.0, commands[HAC_INPUTS];
            hac_init(&machine);
            puts("flags,life");
            for (int k = 0; k < 24; k++) {
                hac_set_input(&machine, HAC_INPUT_dust, k == 3 || k == 4 ? 3.0 : 1.0005);
                hac_set_demand(&machine, 0, k == 8 || k >= 18 ? 9.0 : 1.0);
                const unsigned flags = hac_step(&machine, &wear, commands);
                hac_report(&machine, &found);
                printf("%u,%g\n", flags, found.life);
                wear += 0.005;
            }
        }
"""
    )
    found = table([build(tmp_path, main="main.c")])
    flags = found["flags"].astype(int)
    assert found.index[flags == UNFORESEEN].tolist() == [3, 4, 8, 18, 19]
    assert found.index[flags == BEYOND].tolist() == [20, 21, 22, 23]
    assert (found["life"].isna() == (flags > 0)).all()
