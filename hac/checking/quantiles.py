"""Whether true lives fall evenly among the predicted quantiles.

A life's rank is the predicted probability of ending sooner. If the predictions are right, the ranks at any
one time are uniform (Dawid 1984). Each tail has a binomial test, and the whole has Smirnov's test each way.
A rank is known only within bounds, and each test takes the bound that is kinder to the predictor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hac.aliases import Bools, Floats
from hac.checking.findings import FEWEST, LEVEL, Finding, chance_of
from hac.checking.mismatch import differences, is_matched, surprises
from hac.checking.probe import Notes
from hac.model.units import format_time
from hac.scenarios.setup import Setup

TAIL, TOLERATED = 0.05, 0.075
UNEVEN = 0.05
"""The tolerated distance between the distribution of the ranks and the uniform one."""


@dataclass(frozen=True, eq=False)
class Ranks:
    """The bounds on each life's rank among the predictions of one time."""

    time: float
    least: Floats
    most: Floats


def ranks_of(notes: Sequence[Notes], times: Sequence[float]) -> list[Ranks]:
    tables = (
        [life["ranks"][k] for life in notes if any(life["ranks"][k : k + 1])] for k in range(len(times))
    )
    return [Ranks(time, *np.array(table).T) for time, table in zip(times, tables, strict=True) if table]


def judge_quantiles(setup: Setup, ranks: Sequence[Ranks], ended: int, filter_fails: bool) -> Finding:
    """`ended` is the number of lives that failed within the duration."""
    level, matched = LEVEL / (4 * max(len(ranks), 1)), is_matched(setup)
    tails, uneven = _tails(ranks, level), _uneven(ranks, level)
    if wrong := tails or (uneven if matched else None):
        time, words = wrong
        said = f"For predictions made at {format_time(time, setup.unit)}, {words}."
        return Finding("prediction", False, f"{said} {_cure(setup, filter_fails)}")
    if not ranks:
        return Finding("prediction", None, "No life got as far as a prediction.")
    if min(ended, max(len(r.least) for r in ranks)) < FEWEST:
        return Finding(
            "prediction",
            None,
            f"Only {ended} lives ended within the duration, and it takes {FEWEST} to tell. Raise the duration, "
            "or ask for more runs.",
        )
    early, late = (np.concatenate(side).mean() for side in zip(*map(_beyond, ranks), strict=True))
    said = (
        f"Lives ended clearly before the predicted {100 * TAIL:g} % quantile in {100 * early:.1f} % of the "
        f"predictions, and after the {100 * (1 - TAIL):g} % quantile in {100 * late:.1f} %."
    )
    note = " They do not fall evenly between, as the estimator allows for more than the scenario draws."
    return Finding("prediction", True, said + note * bool(uneven))


def _beyond(ranks: Ranks) -> tuple[Bools, Bools]:
    return ranks.most <= TAIL, ranks.least >= 1 - TAIL


def _tails(ranks: Sequence[Ranks], level: float) -> tuple[float, str] | None:
    sides = (f"before the {100 * TAIL:g} %", f"after the {100 * (1 - TAIL):g} %")
    for r in ranks:
        for side, beyond in zip(sides, _beyond(r), strict=True):
            if chance_of(int(beyond.sum()), len(beyond), TOLERATED) < level:
                return r.time, f"{beyond.sum()} of {len(beyond)} lives ended {side} quantile"
    return None


def _uneven(ranks: Sequence[Ranks], level: float) -> tuple[float, str] | None:
    from scipy.special import smirnov

    for r in ranks:
        count = len(r.least)
        for side, values in (("before", np.sort(r.most)), ("after", np.sort(1 - r.least))):
            excess = np.arange(1, count + 1) / count - values
            k = int(np.argmax(excess))
            if excess[k] > UNEVEN and smirnov(count, excess[k] - UNEVEN) < level:
                share = values[k] if side == "before" else 1 - values[k]
                return r.time, f"{k + 1} of {count} lives ended {side} the {100 * share:.0f} % quantile"
    return None


def _cure(setup: Setup, filter_fails: bool) -> str:
    """What is known to be wrong, or else each thing that could be, the likeliest first."""
    predictor, cures = setup.scenario.predictor, []
    if predictor.method not in ("auto", "full"):
        cures.append(
            f'predictor.method = "{predictor.method}" is a shortcut that may not suit this plant: '
            'use "auto" or "full".'
        )
    if events := surprises(setup, math.inf, ("plant", "controller", "sensors")):
        unforeseen = (
            f"No prediction foresees the event that sets {events}. Write it into the model or the mission, or "
            "check the rest with events = []."
        )
        return " ".join([unforeseen, *cures])
    if filter_fails:
        return " ".join(["They start from the filter's estimate, so mend that first.", *cures])
    if predictor.kind != "monte-carlo":
        cures.append('Use predictor.kind = "monte-carlo", which assumes no shape for the life.')
    if predictor.method == "auto":
        cures.append('Try predictor.method = "full", which takes no shortcut.')
    if stated := differences(setup)[:2]:
        cures += ["The estimate may be slightly off.", *stated]
    return " ".join(cures) or 'The shape of the filter\'s estimate is wrong. Use estimator.kind = "pf".'
