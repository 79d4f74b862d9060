"""Section 6 of Rodriguez Obando, Martinez and Bérenguer (2021)."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from hac.cases import Row
from hac.scenarios.loading import load
from hac.simulation.result import Result
from hac.simulation.run import run

_HOUR = 3600.0
_CLOSE = 0.03  # the paper gives its lives as "around" a figure
_row = partial(Row, "friction-drive")


def rows() -> Iterator[Row]:
    estimation = run(load("friction-drive-estimation"))
    life = estimation.time / _HOUR
    yield _row("Life at 20 rad/s, m doubling at 4 h (h)", "under 8", life, life < 8)
    delay = (min((t for t in estimation.restarts if t > 4 * _HOUR), default=np.inf) - 4 * _HOUR) / 60
    note = "The paper only supposes a supervisor, and sets the time of its restart. Ours detects the jump."
    yield _row("Delay to the restart (min)", 18.0, delay, abs(delay / 18 - 1) <= _CLOSE, note)

    notes = {
        1: "Too late, as in the paper. Our filter has four hours of evidence for the old m and barely moves in "
        "18 minutes; the paper's moved further, and its sampling period and true initial state are not given.",
        3: "The paper's speed and life are both round figures: 9 h needs 15.6 rad/s.",
    }
    for number, time, published, what in (
        (1, 4.3, 9.09, "with no restart"),
        (2, 5.0, 7.55, "after the restart"),
        (3, 5.0, 9.0, "slowed to 16 rad/s"),
    ):
        ours = _mean_life(run(load(f"friction-drive-prediction-{number}")), time)
        quantity = f"Scenario {number}: mean end of life predicted at {time:g} h, {what} (h)"
        yield _row(quantity, published, ours, abs(ours / published - 1) <= _CLOSE, notes.get(number, ""))

    random = run(load("friction-drive-prediction-4"))
    error = abs(_mean_life(random, 5.0) * _HOUR / random.time - 1)
    note = "The paper gives no figure for the spread of m, or for the error."
    yield _row(
        "Scenario 4: error of the life predicted at 5 h, random m (%)",
        "accurate",
        100 * error,
        error <= _CLOSE,
        note,
    )


def _mean_life(result: Result, hours: float) -> float:
    prediction = min(result.predictions, key=lambda prediction: abs(prediction.time - hours * _HOUR))
    return float(np.mean(prediction.end_of_life)) / _HOUR
