"""The long runs behind docs/cases/torsion-bar.md."""

import math

import numpy as np
import pytest

import hac
from hac.cases.torsion_bar import PAPERS_FILTER, RIGS_NOISE, mean_scores
from tests.support import OFF_NOMINAL

# Stops, reversals and creeping; and speeds of a whole or half number of pulses a sample, at either encoder.
PULSE = 2 * math.pi / 2000 / 0.0025
AWKWARD = [0.0, 0.05, -0.3, 25 * PULSE, 10.5 * PULSE, -16 * PULSE, 64 * PULSE / 3.75, PULSE / 3, 45.0]


def healthy(seed, at_corners):
    rng = np.random.default_rng(seed)
    bounds = {key: law["uniform"] for key, law in OFF_NOMINAL.items()}
    changes = {key: rng.choice(ends) if at_corners else rng.uniform(*ends) for key, ends in bounds.items()}
    speeds = [rng.choice(AWKWARD) if rng.random() < 0.5 else rng.uniform(-40, 40) for _ in range(6)]
    events = [
        {"at": t, "set": {"controller.reference": v}}
        for t, v in zip(rng.uniform(0, 60, 6), speeds, strict=True)
    ]
    return hac.load(
        "torsion-bar", changes | {"plant.parameters.gamma": 0.0, "duration": 60, "events": events}
    )


@pytest.mark.parametrize("at_corners", [False, True])
def test_healthy_runs_raise_no_alarm(at_corners):
    left = [hac.run(healthy(seed, at_corners)).findings["left_threshold_at"] for seed in range(200)]
    alarms = {seed: times for seed, times in enumerate(left) if min(times.values()) < math.inf}
    print(f"\nparameters {'at' if at_corners else 'within'} their bounds: {len(alarms)} of 200 runs alarmed")
    assert not alarms


LITERAL = {"estimator.residual_noise": {"r_w_m": 3 * 5e-3}, "estimator.initial.M": {"uniform": [0.1, 0.5]}}


def scored(title, changes, base="torsion-bar"):
    found = mean_scores(changes, range(30), base)
    print(f"\n{title}: " + ", ".join(f"{key} {value:.2f}" for key, value in found.items()))
    return found


def test_the_published_scores_are_beaten():
    found = scored("default", {})
    assert abs(found["detected_at"] - 22) < 1
    assert found["M"] < 3.78
    assert found["gamma"] < 7.6
    assert found["accuracy"] > 97.02


def test_fewer_particles_and_more_noise_cost_accuracy():
    few = scored("the paper's particles and walk", PAPERS_FILTER)
    distrustful = scored("also its assumed noise", PAPERS_FILTER | LITERAL)
    noisy = scored("the rig's noise", RIGS_NOISE)
    scored("the rig's noise and all the paper's settings", RIGS_NOISE | PAPERS_FILTER | LITERAL)
    assert few["M"] < min(distrustful["M"], noisy["M"])


def test_learning_restores_the_coverage_of_an_off_nominal_rig():
    naive, allowed = scored("off nominal", OFF_NOMINAL), scored("allowed for", {}, "torsion-bar-uncertain")
    assert naive["coverage"] < 50
    assert allowed["coverage"] > 80


def test_the_planner_keeps_its_risk():
    (setting,) = hac.study("torsion-bar-life", 500, workers=1).settings
    print(f"\n{setting['risk']}\n{setting['life']}")
    assert not setting["crashed"]
    assert setting["risk"]["realised"] <= 0.05
