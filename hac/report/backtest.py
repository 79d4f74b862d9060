"""The plots and the result folder of a back-test."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hac.errors import unknown
from hac.files import to_csv, to_json, write_folder
from hac.fitting.backtesting import Backtest
from hac.report import style
from hac.report.page import Chart, Section, page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILES = ("summary.json", "predictions.csv", "report.html")
_MOST_LINES, _MOST_POINTS = 150, 400


def plot_backtest(result: Backtest, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw "predictions" (the default), "errors" or "readings"."""
    views = {"predictions": _predictions, "errors": _errors, "readings": _readings}
    if (what := what or "predictions") not in views:
        raise unknown("view of a back-test", what, views)
    ax = style.axes(ax)
    views[what](result, ax)
    return style.finish(ax)


def _predictions(result: Backtest, ax: "Axes") -> None:
    top = 1.6 * max(trial.true_rul for trial in result.trials)
    top = min(top, 1.05 * max(max(trial.true_rul, trial.p95) for trial in result.trials))
    ax.plot([0, top], [0, top], color=style.TRUTH, linewidth=0.8, label="exact")
    for covered, colour, marker, name in (
        (True, style.ESTIMATE, "o", "within its 90 % interval"),
        (False, style.ALERT, "x", "outside it"),
    ):
        rows = [(t.true_rul, t.p05, t.p50, t.p95) for t in result.trials if t.covered == covered]
        if rows:
            truth, low, middle, high = np.minimum(rows, 2 * top).T
            ax.vlines(truth, low, high, color=colour, alpha=0.35, linewidth=0.8)
            ax.plot(truth, middle, marker, color=colour, markersize=3, label=name)
    unit = result.columns.unit_of_time
    ax.set(xlim=(0, top), ylim=(0, top))
    ax.set(
        xlabel=style.label("true remaining life", unit), ylabel=style.label("predicted remaining life", unit)
    )


def _errors(result: Backtest, ax: "Axes") -> None:
    ax.axhline(0, color=style.TRUTH, linewidth=0.8)
    for trials, shift, colour, name in (
        (result.trials, -3, style.ESTIMATE, "fitted law"),
        (result.baseline, 3, style.FAINT, "mean life"),
    ):
        places = [100 * trial.fraction + shift + (0.618 * i % 1 - 0.5) * 4 for i, trial in enumerate(trials)]
        errors = [100 * (trial.p50 / trial.true_rul - 1) for trial in trials]
        ax.plot(places, errors, "o", color=colour, markersize=3, alpha=0.8, label=name)
    ax.set_xticks(sorted({100 * trial.fraction for trial in result.trials}))
    ax.set(xlabel="life used when predicting (%)", ylabel="error of the remaining life (%)")


def _readings(result: Backtest, ax: "Axes") -> None:
    named = set()
    for whole in result.histories[:: 1 + len(result.histories) // _MOST_LINES]:
        unit = whole.thinned(_MOST_POINTS)
        colour, name = (
            (style.FAINT, "not scored") if unit.name in result.unscored else (style.ESTIMATE, "scored")
        )
        time = unit.time[unit.read] - (unit.time[0] if result.columns.dated else 0)
        label = None if name in named else name
        ax.plot(time, unit.signal[unit.read], color=colour, linewidth=0.7, alpha=0.7, label=label)
        named.add(name)
    if result.threshold is not None:
        ax.axhline(result.threshold, color=style.ALERT, linestyle="--", label="threshold")
    ax.set(xlabel=style.label("time", result.columns.unit_of_time), ylabel=style.label(result.columns.signal))


def save_backtest(result: Backtest, folder: Path) -> None:
    rows = result.rows()
    contents = (
        to_json(result.summary()),
        to_csv(list(rows[0]), (list(row.values()) for row in rows)),
        report(result),
    )
    write_folder(folder, dict(zip(FILES, contents, strict=True)))


def report(result: Backtest) -> str:
    """The HTML page."""
    summary = result.summary()
    baseline, better = summary["baseline"], result.crps < summary["baseline"]["crps"]
    laws = ", ".join(f"{law} ({count})" for law, count in summary["laws"].items())
    outcome = [
        f"The fitted law predicts {'better' if better else 'no better'} than the mean life, by CRPS.",
        f"Its accuracy is {result.accuracy:.3f} against {baseline['accuracy']:.3f}, and its 90 % intervals "
        f"held the true life in {result.coverage:.0%} of {summary['predictions']} predictions.",
        f"Each of {summary['units']} units was left out in turn. Laws used: {laws}.",
    ]
    cautions = []
    if summary["units"] < 10:
        cautions.append(f"With {summary['units']} failed units these scores are rough.")
    if result.unscored:
        cautions.append(
            f"{len(result.unscored)} unit(s) were never seen to fail, and are not scored. If "
            "they are the long-lived ones, the scores favour short predictions."
        )
    scores = [
        (
            name.strip().capitalize(),
            *(round(part[key], 3) for key in ("accuracy", "coverage")),
            float(f"{part['crps']:.3g}"),
        )
        for name, part in result.stages().items()
    ]
    captions = {
        "predictions": "Median and 90 % interval against the truth",
        "errors": "Errors beside those of the mean life",
        "readings": "The readings",
    }
    sections = [
        Section(
            "Scores",
            "Accuracy is the mean of 1 - |median - truth| / truth. Coverage should be near 0.9. The CRPS is "
            "the mean distance of the whole distribution from the truth, so less is better.",
            table=[("", "Accuracy", "Coverage", f"CRPS ({result.columns.unit_of_time})"), *scores],
        ),
        Section(
            "Predictions",
            charts=[Chart(text, partial(plot_backtest, result, view)) for view, text in captions.items()],
        ),
    ]
    return page(f"Back-test of {result.columns.signal}", outcome, sections, cautions=cautions, good=better)
