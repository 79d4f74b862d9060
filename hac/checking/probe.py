"""What is noted in the course of one life: the truth beside the estimate, and the life beside its prediction."""

import math
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

from hac.model.equations import margin
from hac.native.lower import evaluator
from hac.native.random import stream
from hac.prognosis.audit.finding import tolerance
from hac.prognosis.method import Cloud
from hac.prognosis.prediction import Prediction
from hac.simulation.life import Life
from hac.simulation.service import Service

OUTSIDE = 0.05
"""The share of the filter's spread that lies outside its interval."""
SLACK = 0.01
"""Of the remaining life. A prediction that is nearer counts as exact. A shortcut has its audit's tolerance."""
_DRAWS = 2000


class Notes(TypedDict):
    estimates: list[dict[str, list[float]]]
    """At each time that the plant lived to see, for each state: the truth, and the filter's interval."""
    ranks: list[list[float]]
    """At each of those times, the least and the most that the life's rank in the prediction can be."""
    life: float
    """The end of life. For a plant that outlived the duration, it is extrapolated from the wear so far."""


def probe(life: Life, times: Sequence[float]) -> Notes:
    """Live the life, with a pause at each time."""
    advisor, rig = life.advisor, life.rig
    margins = evaluator(tuple(map(margin, rig.plant.equations.failures.values())))
    new = margins(rig.values())
    estimates, predictions = [], []
    for time in times:
        life.advance(time)
        if life.failure:
            break
        estimates.append(_estimates(life))
        ready = advisor.forecaster and advisor.observer and advisor.observer.filter.ready
        ready = ready and rig.time < advisor.horizon
        predictions.append(_predict(life) if ready else None)
    life.advance()
    with np.errstate(all="ignore"):
        used = 1.0 if life.failure else np.fmax.reduce(1 - margins(rig.values()) / new, initial=1e-6)
    ranks = [_ranks(*p, rig.time, bool(life.failure), life.setup.dt) if p else [] for p in predictions]
    return Notes(estimates=estimates, ranks=ranks, life=rig.time / min(float(used), 1.0))


def to_target(service: Service, _: Sequence[float]) -> None:
    """Live a maintained run only as far as it takes to judge its first target."""
    service.advance(service.target or math.inf)


def _predict(life: Life) -> tuple[Prediction, Cloud | None]:
    """The prediction and, if it may rest on a shortcut, the loop from which that started."""
    advisor, now = life.advisor, life.present()
    prediction = advisor.predict(now, advisor.plan)
    if not (advisor.observer and advisor.verdict) or advisor.verdict.method == "full":
        return prediction, None
    system = advisor.observer.filter.system
    return prediction, Cloud.of(system, advisor.control, now.time, list(now.memory), now.inputs)


def _estimates(life: Life) -> dict[str, list[float]]:
    observer, truth = life.advisor.observer, life.rig.values()
    if observer is None or not observer.filter.ready:
        return {}
    eq, found = observer.filter.system.equations, {}
    draws = observer.filter.sample(_DRAWS, stream(life.scenario.seed, "check", life.rig.sample))
    for name, row in zip(eq.states, draws, strict=True):
        if name in truth and name not in eq.hidden:
            true = float(truth[name])
            if name in eq.wraps:
                period = eq.wraps[name][1]
                centre = np.angle(np.exp(2j * np.pi * row / period).mean()) * period / (2 * np.pi)
                true, row = ((x - centre + period / 2) % period for x in (true, row))
            found[name] = [float(true), *np.quantile(row, [OUTSIDE / 2, 1 - OUTSIDE / 2]).tolist()]
    return found


def _ranks(
    prediction: Prediction, shortcut: Cloud | None, end: float, failed: bool, dt: float
) -> list[float]:
    """Bounds that allow for the slack, for the finite samples, and for a life or samples that were cut short."""
    lives, slack = prediction.end_of_life, SLACK * (end - prediction.time) + dt
    if shortcut is not None:
        slack = float(tolerance(shortcut, np.array(end)))
    latest = end + slack if failed and end + slack < prediction.horizon else math.inf
    return [
        float(count) / (len(lives) + 1)
        for count in (np.sum(lives < end - slack), np.sum(lives <= latest) + 1)
    ]
