"""The Monte Carlo predictor's settings."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from hac.missions.schedule import Schedule
from hac.prognosis.belief import Belief
from hac.prognosis.forecast import Forecast
from hac.prognosis.method import MethodName
from hac.prognosis.prediction import Prediction
from hac.settings import Instant, Part, Span, Whole

MOST_SAMPLES = 10_000_000


class Predictor(Part):
    """Draws states from the estimate and runs each to failure, under the controller and the planned reference.

    Attributes
    ----------
    samples
        How many states to draw.
    every, start
        When to predict; by default a hundred times in the run, from its start.
    horizon
        How far to look, counted from the start of the run. By default three times the duration or the
        target life, whichever is longer.
    method
        "full" runs every sample. The shortcuts are "slow", the model's `slow` equations; "implicit", the
        closed loop in long implicit steps; and "averaged", jumps of the slow states from bursts of the real
        loop. "auto" takes the quickest that an audit shows to agree with the simulator.
    steps
        In how many pieces over the remaining life long steps draw the process noise.
    """

    kinds: ClassVar[Mapping[str, str]] = {
        "monte-carlo": "hac.prognosis.predictor:Predictor",
        "unscented": "hac.prognosis.unscented:UnscentedPredictor",
    }
    default_kind: ClassVar[str | None] = "monte-carlo"

    samples: Whole = Field(1000, ge=1, le=MOST_SAMPLES)
    every: Span | None = None
    start: Instant = 0.0
    horizon: Span | None = None
    method: MethodName = "auto"
    steps: Whole = Field(100, ge=1, le=100_000)

    def predict_from(
        self,
        estimate: Belief,
        forecast: Callable[[Any], Forecast],
        reference: Schedule,
        horizon: float,
        at: Any,
        rng: np.random.Generator,
    ) -> Prediction:
        """The prediction from an estimate. `forecast` readies a set of states, one to a column, to run."""
        return forecast(estimate.sample(self.samples, rng)).run(reference, horizon, at=at)
