"""Logs for the tests of the monitor and of calibration."""

import numpy as np
import pandas as pd

import hac
from tests.support import wiener

PLANNED = {"kind": "offset", "target_life": 130, "every": 25}


def learning(**changes):
    """The Wiener plant with an unknown rate, under a planner."""
    settings = {
        "estimator__learn": ["rate"],
        "planner": PLANNED,
        "predictor__samples": 128,
        "predictor__every": 20,
    }
    return wiener(**settings | changes)


def simulated(scenario, folder, **options):
    """The result of a run, and the path of its log."""
    path = folder / "log.csv"
    return hac.run(scenario, log=path, **options), path


def frame(path):
    return pd.read_csv(path)


def inspections(times, seed=0, rate=0.01, shock=0.01, error=0.02):
    """Readings of the Wiener plant at any times and under a changing load, drawn without the simulator."""
    rng, times = np.random.default_rng(seed), np.asarray(times, float)
    load, gaps = rng.uniform(0.5, 1.5, len(times)), np.diff(times, prepend=0.0)
    steps = rate * np.append(load[0], load[:-1]) * gaps + shock * np.sqrt(gaps) * rng.normal(size=len(times))
    return pd.DataFrame(
        {"time": times, "load": load, "wear": steps.cumsum() + error * rng.normal(size=len(times))}
    )


def joint_law(log, rate=0.01, shock=0.01, error=0.02):
    """The mean and covariance of the true wear at a log's times, and the covariance of its readings."""
    time, load = log["time"].to_numpy(), log["load"].ffill().to_numpy()
    mean = rate * np.cumsum(np.append(load[0], load[:-1]) * np.diff(time, prepend=0.0))
    covariance = shock**2 * np.minimum.outer(time, time)
    return mean, covariance, covariance + error**2 * np.eye(len(time))
