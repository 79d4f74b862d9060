"""Section 7.6 of Jha, Dauphin-Tanguy and Ould-Bouamama (2017)."""

from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from hac.cases import Row, fitted_row
from hac.prognosis import metrics
from hac.scenarios.loading import load
from hac.simulation.result import Result
from hac.simulation.run import run

CONVERGED = 32.0
"""The time from which the paper scores its predictions, in s."""

PAPERS_FILTER = {
    "estimator.filter": {"kind": "pf", "particles": 50, "resample_below": 1.0, "marginalise": False},
    "estimator.initial": {"gamma": 0.0},
    "estimator.bounds": {"gamma": 0.0},
    "estimator.process_variance": {"M": 8e-4**2 / 0.1, "gamma": 4e-6 / 0.1},
}
"""Section 7.6.4. The noise of the residual is what the encoders give, not the rig's."""

RIGS_NOISE = {
    "plant.noise.chatter": 8e-3,
    "estimator.persistence": 1.0,
    "estimator.residual_noise": {"r_w_m": 6e-3},
}
"""A random torque that gives the residual the paper's standard deviation of 5e-3, and a monitor to suit."""

_SEEDS = 30
_row = partial(Row, "torsion-bar")


def rows() -> Iterator[Row]:
    ours, papers, noisy = (mean_scores(changes, range(_SEEDS)) for changes in ({}, PAPERS_FILTER, RIGS_NOISE))
    chosen = "the disk's radius and the first load"
    yield fitted_row("torsion-bar", "Degradation detected at (s)", 22.0, ours["detected_at"], chosen)
    easier = f"Mean of {_SEEDS} seeds from {CONVERGED:g} s on. A simulation is an easier test than the paper's rig."
    rig = (
        "The printed noise is 0.12 kg of load, too much for the published accuracy. Its unit is printed as V."
    )
    for found, suffix, note in (
        (ours, "", easier),
        (papers, ", with the paper's 50 particles and random walk", "With the encoders' noise alone."),
        (noisy, ", with a residual noise of 5e-3 N m", rig),
    ):
        for key, published in (("M", 3.78), ("gamma", 7.6)):
            yield _row(f"RMSE of {key}{suffix} (%)", published, found[key], found[key] <= published, note)
        yield _row(
            f"Relative accuracy{suffix} (%)", 97.02, found["accuracy"], found["accuracy"] >= 97.02, note
        )

    path = run(load("torsion-bar")).trajectory
    saturating = float(path["M"][path["voltage"] < 7.79][-1])
    quantity = "Load that saturates the PI loop (kg)"
    yield fitted_row("torsion-bar", quantity, 1.6, saturating, "the voltage limit")


def scores(result: Result) -> dict[str, float]:
    """The time of the alarm, and in percent the RMSE of M and gamma and the mean relative accuracy.

    They count from 32 s on, or from the alarm if that is later.
    """
    path, end = result.trajectory, result.end_of_life
    assert end is not None and result.detected_at is not None
    late = (path["time"] >= CONVERGED) & np.isfinite(path["M_hat"])
    made = [prediction for prediction in result.predictions if CONVERGED <= prediction.time < end]
    medians = [prediction.quantile(0.5) - prediction.time for prediction in made]
    gamma = result.drawn.get("plant.parameters.gamma", result.scenario.plant.parameters["gamma"])
    return {
        "detected_at": result.detected_at,
        "M": 100 * metrics.relative_rmse(path["M_hat"][late], path["M"][late]),
        "gamma": 100 * metrics.relative_rmse(path["gamma_hat"][late], np.asarray(gamma)),
        "accuracy": 100 * float(metrics.relative_accuracy(medians, [end - p.time for p in made]).mean()),
        "coverage": 100 * metrics.coverage([prediction.end_of_life for prediction in made], end),
    }


def mean_scores(
    changes: Mapping[str, Any], seeds: Iterable[int], base: str = "torsion-bar"
) -> dict[str, float]:
    """The mean `scores` of a scenario with some changes."""
    scenario = load(base, changes)
    table = [scores(run(scenario, seed=seed)) for seed in seeds]
    return {key: float(np.mean([row[key] for row in table])) for key in table[0]}
