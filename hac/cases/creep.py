"""The two examples of Baraldi, Di Maio and Zio, "Particle filters for prognostics"."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from hac.cases import Row, fitted_row
from hac.prognosis import metrics
from hac.prognosis.replacement import plan_replacement
from hac.scenarios.loading import load
from hac.scenarios.scenario import Scenario
from hac.simulation.run import Simulation, run
from hac.studies.design import life_seed
from hac.studies.policies import compare_replacement

BLADES, CRACKS = 250, 1000
COSTS: dict[str, Any] = {"preventive": 1.0, "failure": 5.0}  # assumed
READINGS = {500: 0.2411, 1000: 0.4600, 1500: 0.7129, 2000: 0.8938}  # % by day
_row = partial(Row, "creep")


def rows() -> Iterator[Row]:
    yield from _blades()
    yield from _cracks()


def blade_scores(scenario: Scenario, blades: int) -> tuple[float, float]:
    """The mean relative error of the mean RUL, and the coverage of its 68 % interval, over all predictions."""
    errors, covered = [], []
    for blade in range(blades):
        result = run(scenario, seed=life_seed(scenario.seed, blade))
        for prediction in result.predictions:
            truth = result.time - prediction.time
            errors.append(abs(prediction.rul.mean() / truth - 1))
            covered.append(metrics.coverage(prediction.rul, truth, level=0.68))
    return float(np.mean(errors)), float(np.mean(covered))


def _blades() -> Iterator[Row]:
    days, readings = np.array(list(READINGS.items())).T
    implied = float(days @ readings / (days @ days))
    nominal = run(load("creep", {"plant.parameters.omega3": 0.0, "estimator.kind": "none"}))
    rate = float(nominal.trajectory["elongation"][-1] / nominal.time)
    note = "The listed constants do not give the listed readings, which need a stress offset near 14 MPa."
    yield _row("Creep with no stress offset (% a day)", implied, rate, abs(rate / implied - 1) <= 0.1, note)

    error, coverage = blade_scores(
        load("creep", {"estimator.particles": 500, "predictor.samples": 128}), BLADES
    )
    note = "Ours is smaller. The gauge's noise and the times of prediction are not given, and both set this figure."
    yield _row(f"Relative error of the RUL, {BLADES} blades", 0.150, error, abs(error - 0.150) <= 0.02, note)
    yield _row(f"Coverage of the 68 % interval, {BLADES} blades", 0.663, coverage, 0.62 <= coverage <= 0.74)


def _cracks() -> Iterator[Row]:
    simulation = Simulation(load("fatigue-crack", {"predictor.samples": 5000}))
    median = float(simulation.predict().quantile(0.5))
    yield fitted_row(
        "creep", "Median life of a crack (cycles)", "452 and 631", median, "the crack's constants"
    )

    simulation.advance(100)
    age = plan_replacement(simulation.predict(), **COSTS).time
    note = "The costs are not given. We assume that a failure costs five planned replacements."
    yield _row(
        "Best age to replace, after one inspection (cycles)", 505, age, abs(age / 505 - 1) <= 0.05, note
    )

    scenario = load("fatigue-crack", {"estimator.particles": 256, "predictor.samples": 256})
    policies = compare_replacement(scenario, CRACKS, **COSTS)
    low, high = (100 * share for share in policies.saving_interval)
    yield _row(
        f"Saving of replacing on condition over the best fixed age, {CRACKS:,} cracks (%)",
        None,
        100 * policies.saving,
        low > 0,
        f"The tutorial makes no such comparison. The 95 % interval is {low:.1f} to {high:.1f} %.",
    )
