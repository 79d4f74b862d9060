"""With the EKF and the default planner, plants whose wear no sensor sees keep the stated risk.

The readings tell the planner nothing, so its loads depend on its own random numbers and not on the plant that it
has. A hundred plans a life are dear, so the loads of a few planned lives are each replayed on many new plants.
"""

import itertools

import numpy as np
import pytest
from scipy.stats import binomtest

from hac.estimators import kalman
from hac.simulation.life import Life
from tests.estimators.unseen import Arrhenius, Compounding, Knocked, Shaken, Skewed, scenario

RISK, TARGET = 0.05, 90
PLANTS = [(Knocked, 1), (Skewed, 1), (Compounding, 0.5), (Arrhenius, 0.5), (Shaken, 0.01)]


def fails_early(life):
    life.advance()
    return life.failure is not None and life.rig.time < TARGET


def planned_lives(model, dt):
    """For one life after another, whether it failed early, and its loads as a mission."""
    planner = {"kind": "offset", "target_life": TARGET, "risk": RISK, "low": 0.2}
    planned = scenario(model, dt, duration=TARGET, planner=planner, predictor={})
    for seed in itertools.count():
        rows = []
        early = fails_early(Life(planned, seed, False, lambda chunk, rows=rows: rows.extend(chunk.copy())))
        loads = np.array(rows)[1:, 1]
        changes = np.flatnonzero(np.diff(loads, prepend=np.nan))
        yield (
            early,
            {"kind": "piecewise", "times": (changes * dt).tolist(), "values": loads[changes].tolist()},
        )


def is_too_many(early, label):
    print(f"\n{label}: {sum(early)} of {len(early)} early")
    return binomtest(sum(early), len(early), RISK, alternative="greater").pvalue < 0.01


@pytest.mark.parametrize(("model", "dt"), PLANTS)
def test_early_failures_stay_within_the_risk(model, dt):
    """At full load, from two fifths to all of these plants would fail before the target."""
    whole, early = (mission for failed, mission in planned_lives(model, dt) if not failed), []
    for k, mission in enumerate(itertools.islice(whole, 6), 1):
        replay = scenario(model, dt, "none", TARGET, controller={"kind": "none", "reference": mission})
        early += [fails_early(Life(replay, 1000 * k + seed, False)) for seed in range(100)]
    assert not is_too_many(early, model.__name__)


def test_so_they_do_when_each_life_is_planned():
    early = [failed for failed, _ in itertools.islice(planned_lives(Knocked, 1), 300)]
    assert not is_too_many(early, "Knocked, each life planned")


def test_they_do_not_with_a_filter_that_only_linearises(monkeypatch):
    monkeypatch.setattr(kalman, "rough_groups", lambda *_: None)
    early = [failed for failed, _ in itertools.islice(planned_lives(Skewed, 1), 20)]
    assert is_too_many(early, "Skewed, linearised")
