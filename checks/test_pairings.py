"""Every pairing of built-in plant, estimator and planner either runs, or is refused before it starts."""

import numpy as np
import pytest

import hac
from hac.estimators.base import Estimator
from hac.model.catalogue import PLANTS, system_of
from hac.model.units import to_time
from hac.scenarios import built_in
from hac.simulation.life import Life

STEPS = 200


def scenario_of(plant):
    """The built-in scenario with this plant that has the most to it."""
    scenarios = [s for s in map(hac.load, built_in()) if s.plant.model == plant]
    return max(scenarios, key=lambda s: s.controller.reference is not None and s.planner.kind != "none")


@pytest.mark.parametrize("estimator", Estimator.kinds)
@pytest.mark.parametrize("plant", PLANTS)
def test_runs_or_is_refused_at_once(plant, estimator):
    base, unit = scenario_of(plant), system_of(plant).time_unit
    life = to_time(base.duration, unit)
    short = min(life, STEPS * to_time(base.dt, unit))
    for planner in hac.Planner.kinds:
        changes = {"estimator.kind": estimator, "planner.kind": planner, "duration": short}
        changes |= {"planner.target_life": base.planner.target_life or life / 2, "planner.every": short}
        changes |= {"predictor.samples": 64, "predictor.every": short, "predictor.horizon": life}
        try:
            started = Life(hac.load(base, changes))
        except hac.InputError as refusal:
            print(f"\n{plant}, {estimator}, {planner}: {refusal}", end="")
            continue
        started.advance()
        result = started.result()
        assert result.failure or result.time == pytest.approx(short)
        assert all(np.isfinite(result.trajectory[name]).all() for name in system_of(plant).equations.states)
