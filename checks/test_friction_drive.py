"""The main job over many random lives."""

import numpy as np

import hac
from hac.simulation.life import Life

HOUR, LIVES = 3600.0, 200
RANDOM = {"plant.initial.alpha": {"uniform": [9, 11]}, "plant.initial.m": {"uniform": [0.8e-6, 1.2e-6]}}
JUMP = {"events.0.at": {"uniform": ["2 h", "6 h"]}, "events.0.set.plant.m": {"uniform": [1.8e-6, 2.6e-6]}}
UNPLANNED = {"planner.kind": "none", "predictor.start": "99 h"}


def lives(changes, detail=False):
    scenario = hac.load("friction-drive", changes)
    for seed in range(LIVES):
        life = Life(scenario, seed, detail)
        life.advance()
        yield life.result()


def all_knowing_distance(drawn):
    """From the closed form: the fastest constant speed that lasts 9 h, chosen anew at the jump."""
    wear, distance, jump = drawn["plant.initial.alpha"] ** 2 - 0.5**2, 0.0, drawn["events.0.at"]
    for start, end, m in (
        (0, jump, drawn["plant.initial.m"]),
        (jump, 9 * HOUR, drawn["events.0.set.plant.m"]),
    ):
        force = min(0.625 * 20 / 0.35, np.sqrt(wear / (2 * m * (9 * HOUR - start))))
        wear -= 2 * m * force**2 * (end - start)
        distance += force * 0.35**2 / 0.625 * (end - start)
    return distance


def test_risk_and_distance():
    early, distance, best = np.transpose(
        [
            (not r.target_met, r.totals_at_target["distance"], all_knowing_distance(r.drawn))
            for r in lives(RANDOM | JUMP)
        ]
    )
    print(f"\n{early.sum():.0f} of {LIVES} fell short; distance {distance.sum() / best.sum():.2%}")
    assert early.mean() <= 0.05
    assert distance.sum() >= 0.99 * best.sum()


def test_delay_of_the_restart_and_bounds():
    delays, escapes = [], 0
    for result in lives(UNPLANNED | {"duration": "7 h"}, detail=True):
        data, restart = result.trajectory, min(time for time in result.restarts if time > 4 * HOUR)
        delays.append(restart - 4 * HOUR)
        outside = (data["alpha"] < data["alpha_low"]) | (data["alpha"] > data["alpha_high"])
        escapes += outside[(data["time"] < 4 * HOUR) | (data["time"] > restart)].any()
    print(
        f"\nmedian delay {np.median(delays) / 60:.1f} min, longest {max(delays) / 60:.1f}; {escapes} left the bounds"
    )
    assert np.median(delays) <= 360
    assert escapes == 0


def test_false_restarts():
    restarted = sum(bool(result.restarts) for result in lives(RANDOM | UNPLANNED | {"events": []}))
    print(f"\n{restarted} of {LIVES} lives with no jump had a restart")
    assert restarted <= 0.05 * LIVES
