"""The particle filters over many lives."""

import numpy as np

import hac
from hac.simulation.life import Life
from hac.studies.detection import score_detection

HOUR = 3600.0


def test_friction_drive_keeps_its_risk():
    changes = {
        "dt": 0.1,
        "estimator.kind": "pf",
        "plant.initial.alpha": {"uniform": [9, 11]},
        "plant.initial.m": {"uniform": [0.8e-6, 1.2e-6]},
        "events.0.at": {"uniform": ["2 h", "6 h"]},
        "events.0.set.plant.m": {"uniform": [1.8e-6, 2.6e-6]},
    }
    scenario, lives, errors = hac.load("friction-drive", changes), [], []
    for seed in range(100):
        life = Life(scenario, seed, detail=False)
        for hours in (1.9, 8):
            life.advance(hours * HOUR)
            (mean, covariance), truth = life.advisor.observer.filter.moments(), life.rig.values()
            errors.append(((mean[2:4] - [truth["alpha"], truth["m"]]) ** 2) / covariance.diagonal()[2:4])
        life.advance()
        lives.append(life.rig.time / HOUR)
    early, rms = np.sum(np.array(lives) < 9), np.sqrt(np.mean(errors, axis=0))
    print(
        f"\n{early} of 100 fell short; shortest {min(lives):.3f} h; errors of alpha and m {rms} standard deviations"
    )
    assert early <= 5
    assert rms.max() < 1.5


def test_default_detector_beats_the_published_one():
    score = score_detection(hac.load("crack-onset"), 1000, visible={"x": 0.4}, seed=2015)
    print(f"\n{score}")
    assert score.delay < 19.8
    assert score.false_alarms <= 0.03
    assert score.missed == 0
