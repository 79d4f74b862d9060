"""Tables 1 and 2 of Daigle, Saha and Goebel (2012), and the noise-free pump against ProgPy's."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hac.cases import Row
from hac.model.catalogue import system_of
from hac.model.distributions import as_law
from hac.native.random import stream
from hac.prognosis import metrics
from hac.scenarios.loading import load
from hac.scenarios.scenario import Scenario
from hac.simulation.life import Life
from hac.simulation.run import run

RATES = {
    "w_A": np.linspace(1e-3, 4e-3, 4),
    "w_t": np.linspace(1e-11, 7e-11, 13),
    "w_r": np.linspace(1e-11, 7e-11, 13),
}
FILTERS: dict[str, dict[str, Any]] = {
    "UKF": {"estimator.kind": "ukf"},
    "PF": {"estimator.kind": "pf", "estimator.particles": 500},
}
PUBLISHED = {
    # By factor on the noise variance: PRMSE and RSD of each wear rate, then RA and RSD of the RUL.
    "UKF": {
        1: (2.44, 1.95, 3.29, 10.97, 10.05, 9.40, 97.42, 8.39),
        10: (3.36, 2.77, 3.74, 10.56, 9.77, 9.54, 96.67, 8.46),
        100: (4.26, 2.56, 4.48, 11.27, 9.68, 9.77, 95.65, 9.15),
        1000: (3.82, 3.41, 4.17, 11.91, 10.26, 11.41, 94.84, 10.47),
    },
    "PF": {
        1: (4.32, 5.73, 3.65, 12.73, 11.77, 11.27, 96.95, 10.65),
        10: (4.99, 3.05, 3.43, 12.63, 11.71, 11.02, 96.38, 10.68),
        100: (11.77, 4.33, 7.27, 12.52, 12.22, 10.90, 92.47, 10.71),
        1000: (20.54, 10.25, 19.35, 12.43, 11.30, 11.43, 71.52, 13.29),
    },
}
_PROGPY = {
    "omega": 370.71418,
    "Qi": 0.10575282,
    "T_t": 340.44782,
    "T_r": 330.45601,
    "T_o": 321.1127,
    "A": 11.868169,
}
_LIVES = 15
_POINTS = np.arange(1, 10) / 10  # of the true life; the paper does not say when it predicts
_WORSE = (
    "The paper gives neither its sensor noise nor when it starts to score. Ours starts at a tenth of the life, "
    "when the filter is still leaving its prior."
)
_SPREAD = (
    "The spreads follow those of the wear rates. At the paper's low gain these depend on the first random walk, "
    "which is not given, and its particle filter stayed above the goal of 10 %."
)
_row = partial(Row, "pump")


@dataclass(frozen=True)
class Score:
    """Means over the prediction points, in percent. `error` and `spread` have one entry a wear rate."""

    error: Any
    spread: Any
    accuracy: float
    rul_spread: float
    coverage: float
    """How often the central 90 % of the prediction held the true life."""


def rows() -> Iterator[Row]:
    exact = load("pump", {"plant.process_noise": 0, "estimator": {"kind": "none"}})
    life = run(exact).time
    yield _row("Noise-free end of life, by ProgPy 1.9 (s)", 156_879.0, life, abs(life - 156_879) <= 2)
    states = run(exact.with_changes(duration=36_000)).trajectory
    for name, published in _PROGPY.items():
        ours, unit = float(states[name][-1]), system_of("pump").units[name]
        quantity = f"Noise-free {name} at 36,000 s, by ProgPy 1.9 ({unit})"
        yield _row(quantity, published, ours, abs(ours / published - 1) <= 1e-6)
    for name, changes in FILTERS.items():
        for noise, table in PUBLISHED[name].items():
            yield from _table_rows(f"{name}, noise × {noise}", table, score(noise, changes))


def _table_rows(label: str, published: tuple[float, ...], ours: Score) -> Iterator[Row]:
    """An accuracy agrees if it is no worse than the paper's, and a spread if it is within a quarter of it."""
    accurate = ours.accuracy >= published[6]
    yield _row(
        f"{label}: relative accuracy (%)", published[6], ours.accuracy, accurate, "" if accurate else _WORSE
    )
    for name, theirs, error in zip(RATES, published, ours.error.tolist(), strict=False):
        yield _row(f"{label}: PRMSE of {name} (%)", theirs, error, error <= theirs, _WORSE * (error > theirs))
    spreads = zip(
        (*RATES, "the RUL"), (*published[3:6], published[7]), (*ours.spread, ours.rul_spread), strict=True
    )
    for name, theirs, spread in spreads:
        close = bool(abs(spread / theirs - 1) <= 0.25)
        yield _row(f"{label}: RSD of {name} (%)", theirs, float(spread), close, "" if close else _SPREAD)


def experiment(number: int, noise: float, changes: Mapping[str, Any]) -> Scenario:
    """The pump with one random set of wear rates, and this factor on the variance of every sensor."""
    rng, system = stream(number, "wear rates"), system_of("pump")
    rates = {f"plant.initial.{name}": float(rng.choice(values)) for name, values in RATES.items()}
    noises = {f"plant.noise.{n}": system.noises[n].std * noise**0.5 for n in system.equations.sensor_noises}
    return load("pump", {"seed": number, "predictor.steps": 10, **rates, **noises, **changes})


def score(noise: float, changes: Mapping[str, Any], lives: range = range(_LIVES)) -> Score:
    """The paper's metrics, averaged over some lives."""
    scores = [_score_life(experiment(number, noise, changes)) for number in lives]
    error, spread, *others = (100 * np.mean(column, axis=0) for column in zip(*scores, strict=True))
    return Score(error, spread, *map(float, others))


def _score_life(scenario: Scenario) -> tuple[Any, ...]:
    # The plant's noise does not depend on the estimator, so a run without one tells the true life.
    end = run(scenario.with_changes(estimator={"kind": "none"})).time
    life, means, spreads, ruls = Life(scenario, detail=False), [], [], []
    assert life.advisor.observer
    estimate = life.advisor.observer.filter
    wear = [estimate.system.equations.states.index(name) for name in RATES]
    times = np.round(_POINTS * end)
    for time in times:
        life.advance(time)
        mean, covariance = estimate.moments()
        means.append(mean[wear])
        spreads.append(np.sqrt(covariance.diagonal()[wear]) / mean[wear])
        ruls.append(life.advisor.predict(life.present(), life.advisor.plan).rul)
    rul, truth = np.minimum(ruls, life.advisor.horizon), end - times
    return (
        [
            metrics.relative_rmse(m, as_law(scenario.plant.initial[n]).mean)
            for n, m in zip(RATES, np.transpose(means), strict=True)
        ],
        np.mean(spreads, axis=0),
        metrics.relative_accuracy(rul.mean(axis=1), truth).mean(),
        metrics.relative_spread(rul).mean(),
        metrics.coverage(rul, truth),
    )
