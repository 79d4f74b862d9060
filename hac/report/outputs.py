"""`plot` and `save`, for every kind of result."""

import os
from pathlib import Path
from typing import Any

from hac.errors import InputError
from hac.locate import find

# By the name of the result's class, so that only the module that is needed gets imported.
_PLOTS = {
    "Result": "hac.report.life_plots:plot_result",
    "Prediction": "hac.report.life_plots:plot_prediction",
    "Study": "hac.report.study_plots:plot_study",
    "Check": "hac.report.check:plot_check",
    "Replacement": "hac.report.replacement:plot_replacement",
    "Backtest": "hac.report.backtest:plot_backtest",
    "Margins": "hac.report.margins:plot_margins",
    "Assessment": "hac.report.monitoring:plot_assessment",
    "BondGraph": "hac.report.bond_graph:plot_bond_graph",
}
_SAVES = {
    "Result": "hac.report.life:save_result",
    "Study": "hac.report.study:save_study",
    "Check": "hac.report.check:save_check",
    "Backtest": "hac.report.backtest:save_backtest",
    "Assessment": "hac.report.monitoring:save_assessment",
    "Calibration": "hac.report.calibration:save_calibration",
}


def plot(result: Any, what: str | None = None, *, ax: Any = None) -> Any:
    """Draw one view of a result on `ax`, or on a new figure, and return the axes.

    For a `Result`, `what` is "life", "distribution", "alpha-lambda", "reference", "policy" (or "policy.NAME" for
    one decision), "objective", or the name of a state, an input, a decision or a residual. For a
    `Prediction` it is a recorded state, or nothing for the distribution. For a `Study` it is "survival", "front",
    "risk", "life" or the name of a total. For a check it is the name of a finding.
    A wrong name lists the choices.
    """
    return _function(result, _PLOTS, "plotted")(result, what, ax)


def save(result: Any, folder: str | os.PathLike[str]) -> None:
    """Write a result's files, report included, to a folder. Files that hac did not write are never replaced."""
    _function(result, _SAVES, "saved")(result, Path(folder))


def _function(result: Any, table: dict[str, str], verb: str) -> Any:
    name = type(result).__name__
    if name not in table:
        raise InputError(f"a {name} cannot be {verb}; these can: {', '.join(table)}")
    return find(name, table, "result")
