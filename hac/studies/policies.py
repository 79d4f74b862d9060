"""Replacement on condition against replacement at a fixed age, over the same simulated lives."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from hac.errors import InputError
from hac.files import plain
from hac.model.units import format_time
from hac.prognosis.replacement import plan_replacement
from hac.scenarios.scenario import Scenario
from hac.simulation.result import Result
from hac.simulation.run import run
from hac.studies.design import count, life_seed
from hac.studies.statistics import mean_interval


@dataclass(frozen=True)
class Policy:
    """What a way of replacing came to: all costs over all time served, the failures, and the mean service."""

    cost_rate: float
    failures: int
    service: float


@dataclass(frozen=True, repr=False)
class Policies:
    """Three ways of replacing the same `runs` parts.

    `best_age` is chosen with hindsight on these very lives, which flatters `fixed_age`. `saving` is the share
    of its cost that `on_condition` saves, and `saving_interval` holds the true share with 95 % confidence.
    """

    runs: int
    on_condition: Policy
    fixed_age: Policy
    run_to_failure: Policy
    best_age: float
    saving: float
    saving_interval: tuple[float, float]
    time_unit: str

    def summary(self) -> dict[str, Any]:
        """The figures as plain values."""
        return dict(plain(asdict(self)))

    def __repr__(self) -> str:
        age = format_time(self.best_age, self.time_unit) if math.isfinite(self.best_age) else "never"
        policies = {
            "On condition": self.on_condition,
            f"At the best fixed age ({age})": self.fixed_age,
            "Run to failure": self.run_to_failure,
        }
        lines = [
            f"{name}: {policy.cost_rate:.4g} per {self.time_unit}, with {policy.failures} of {self.runs} failing."
            for name, policy in policies.items()
        ]
        low, high = (100 * share for share in self.saving_interval)
        saving = f"Monitoring saves {100 * self.saving:.1f} % (95 % interval: {low:.1f} to {high:.1f} %)."
        return "\n".join([*lines, saving])


def compare_replacement(
    scenario: Scenario,
    runs: int,
    *,
    preventive: float,
    failure: float,
    seed: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Policies:
    """What monitoring is worth: simulate `runs` lives to failure, and replay three policies on them.

    On condition, each prediction of the scenario gives a best time by `plan_replacement`, and the part is
    replaced at that time unless another prediction comes first. The lives are those of a study with this seed.
    """
    if not isinstance(scenario, Scenario):
        raise InputError(f"this takes a Scenario, such as hac.load({scenario!r})")
    costs, seed = {"preventive": preventive, "failure": failure}, scenario.seed if seed is None else seed
    plan_replacement(1.0, preventive=preventive, failure=failure)  # refuses bad costs before any work
    scenario = scenario.with_changes(maintenance=None)
    lives, planned = np.empty((2, count("runs", runs)))
    for number in range(runs):
        result = run(scenario, seed=life_seed(seed, number))
        if result.end_of_life is None:
            raise InputError(f"run {number} outlived the duration, but every life must end: raise it")
        if scenario.estimator.kind == "none":
            raise InputError("replacing on condition needs an estimator")
        lives[number], planned[number] = result.end_of_life, _on_condition(result, costs)
        if progress:
            progress((number + 1) / runs)

    best_age = plan_replacement(lives, preventive=preventive, failure=failure).time
    policies, residuals = [], []
    for ages in (planned, best_age, math.inf):
        spent, served = np.where(lives <= ages, failure, preventive), np.minimum(lives, ages)
        policies.append(
            Policy(float(spent.sum() / served.sum()), int(np.sum(lives <= ages)), float(served.mean()))
        )
        residuals.append(spent / spent.mean() - served / served.mean())
    # The delta method, on the logarithm of the ratio of the two cost rates.
    ratio, error = policies[0].cost_rate / policies[1].cost_rate, mean_interval(residuals[0] - residuals[1])
    assert error
    interval = 1 - ratio * math.exp(error["high"]), 1 - ratio * math.exp(error["low"])
    return Policies(
        runs, policies[0], policies[1], policies[2], best_age, 1 - ratio, interval, result.time_unit
    )


def _on_condition(result: Result, costs: dict[str, Any]) -> float:
    """The time set for the replacement. A prediction counts only if it is made before that time comes."""
    planned = math.inf
    for prediction in result.predictions:
        if planned < prediction.time:
            break
        planned = plan_replacement(prediction, **costs).time
    return planned
