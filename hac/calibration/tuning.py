"""Choosing the filter's Q from its innovations (Rodriguez Obando, Martinez and Bérenguer 2021, section 4.3)."""

import math

from hac.errors import InputError
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup
from hac.simulation.life import Life

_DECADES = 6.0
_HALVINGS = 9


def tune_process_variance(scenario: Scenario, *, duration: float | str | None = None) -> dict[str, float]:
    """The smallest multiple of the estimator's `process_variance` whose innovations pass their checks.

    Too small a Q makes innovations larger than predicted, or correlated. The multiple is found by bisection
    between a millionth and a million, on runs of `duration` with no events, supervisor or planner. The
    variances that the scenario gives set the proportions between the states.
    """
    model = Setup(scenario).model
    shape = (
        {} if model is None else {n: q for n in model.equations.states if (q := model.process_variance[n])}
    )
    if not shape:
        raise InputError(
            "give estimator.process_variance a value above zero for each state that may need one"
        )
    quiet = scenario.with_changes(
        duration=duration or scenario.duration,
        events=(),
        supervisor={"kind": "none"},
        planner={"kind": "none"},
    )

    def scaled(exponent: float) -> dict[str, float]:
        return {name: variance * 10**exponent for name, variance in shape.items()}

    def passes(exponent: float) -> bool:
        life = Life(
            quiet.with_changes(estimator=scenario.estimator.with_changes(process_variance=scaled(exponent))),
            detail=False,
        )
        life.advance()
        checks = life.result().innovations.values()
        return all(check.size_ok and check.correlation <= 1 / math.sqrt(check.count) for check in checks)

    low, high = -_DECADES, _DECADES
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        low, high = (low, middle) if passes(middle) else (middle, high)
    if high == _DECADES:
        raise InputError(
            "no process variance makes the innovations consistent: check the sensors' noise levels"
        )
    return scaled(high)
