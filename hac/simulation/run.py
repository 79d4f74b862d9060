"""Running a scenario: whole, or step by step."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hac.advice.foresight import warned
from hac.errors import InputError
from hac.logs.writer import sensor_log
from hac.prognosis.prediction import Prediction
from hac.prognosis.totals import named
from hac.progress import Progress
from hac.scenarios.scenario import Scenario, check_is_scenario
from hac.settings import instant
from hac.simulation.life import Life
from hac.simulation.result import Result
from hac.simulation.rig import Log
from hac.simulation.service import Service

_QUICKER = "To shorten it, use a longer dt, or fewer samples, predictions and plans."


def begin(
    scenario: Scenario, seed: int | None, detail: bool = True, log: Log | None = None
) -> Life | Service:
    """A run at its start: of one life or, with maintenance, of many."""
    check_is_scenario(scenario)
    return (Service if scenario.maintained else Life)(scenario, seed, detail, log)


class Simulation:
    """A life that you move on step by step, to look ahead from any moment of it."""

    def __init__(self, scenario: Scenario, *, seed: int | None = None) -> None:
        self._life, self._origin = begin(scenario, seed), (scenario, seed)
        self._stops: list[float | None] = []
        """Each time that it was advanced to, and None for a prediction, which brings the filter up to date."""

    def __getstate__(self) -> tuple[object, ...]:
        """A life's arrays share memory, which a copy of them would not. So a copy lives it again."""
        return *self._origin, self._stops

    def __setstate__(self, state: tuple[Scenario, int | None, list[float | None]]) -> None:
        scenario, seed, stops = state
        Simulation.__init__(self, scenario, seed=seed)
        for stop in stops:
            if stop is None:
                self.predict()
            else:
                self.advance(stop)

    def advance(self, until: float | str) -> None:
        """Run on to this time from the start, unless the plant fails or the duration ends first."""
        life, slow = self._life, Progress("This run", _QUICKER)
        start, end, whole = life.time, life.setup.time("until", instant(until)), life.setup.duration
        life.advance(end, lambda _: slow((life.time - start) / max(min(end, whole) - start, life.setup.dt)))
        self._stops.append(end)

    def predict(self, *, at: Sequence[float | str] = (), totals: str | Sequence[str] = ()) -> Prediction:
        """The end of life from the present estimate and plan, with each sample's states at the times `at`.

        The prediction gathers the `totals` that are named: any of the model's, and "tracking_cost".
        """
        life, lag = self._life, 0.0
        if isinstance(life, Service):
            if life.stopped:
                raise InputError("the plant is stopped for maintenance now: advance to the end of that first")
            lag, life = life.spell.steward.lag, life.spell
        life.advisor.heed(life.rig.catch_up(), life.rig.time)
        self._stops.append(None)
        times: Any = np.array([life.setup.time("at", instant(time)) - lag for time in at])
        return warned(
            life.advisor.predict(life.present(), life.advisor.plan, times, named(totals)).later(lag)
        )

    def result(self) -> Result:
        """The life so far."""
        return self._life.result()


def run(scenario: Scenario, *, seed: int | None = None, log: str | os.PathLike[str] | None = None) -> Result:
    """Simulate one life, to the plant's failure or the end of the scenario's duration.

    With `maintenance`, the run goes on through many lives to the end of the duration.

    `log` names a CSV file for every reading and input, in the form that a `Monitor` reads.
    """
    return live(scenario, seed, log)


def live(
    scenario: Scenario,
    seed: int | None,
    log: str | os.PathLike[str] | None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """`run`, with a function to be told the share done."""
    slow = Progress("This run", _QUICKER)

    def tell(share: float) -> None:
        slow(share)
        if progress:
            progress(share)

    with sensor_log(log) as writer:

        def write(rows: Any) -> None:
            assert writer
            writer.write(life.setup, rows, life.demand(rows[:, 0]))

        life: Life | Service = begin(scenario, seed, log=write if writer else None)
        life.advance(progress=tell)
    return life.result()
