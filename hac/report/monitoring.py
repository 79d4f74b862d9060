"""The plots and the result folder of a monitor."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from hac.errors import InputError, unknown
from hac.files import to_csv, to_json, write_folder
from hac.monitoring.assessment import Assessment, sentences
from hac.report.life import innovation_section
from hac.report.life_plots import draw_lives, mark_restarts, plot_prediction, plot_signal
from hac.report.page import Chart, Section, page
from hac.report.policy import VIEWS, plot_policy, policy_section
from hac.report.style import ESTIMATE, FAINT, PLANNED, axes, finish, label, time_axis
from hac.scenarios.loading import dumps

if TYPE_CHECKING:
    from matplotlib.axes import Axes

FILES = ("summary.json", "trajectory.csv", "advice.csv", "scenario.toml", "report.html")
_MOST_CHARTS = 16


def save_assessment(found: Assessment, folder: Path) -> None:
    tables = (
        to_csv(list(table), zip(*(column.tolist() for column in table.values()), strict=True))
        for table in (found.trajectory, found.advice)
    )
    contents = (to_json(found.summary()), *tables, dumps(found.scenario), report(found))
    write_folder(folder, dict(zip(FILES, contents, strict=True)))


def plot_assessment(found: Assessment, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw "life", "distribution", "reference", or a state or a column of the trajectory by name."""
    what = what or ("life" if found.prediction else next(iter(found.estimate)))
    if what in found.reference:
        return _plot_reference(found, what, axes(ax))
    if what in found.trajectory or what in found.estimate:
        return plot_signal(found, what, axes(ax))
    if what in found.decisions:
        return _plot_decision(found, what, axes(ax))
    if what.partition(".")[0] in VIEWS:
        return plot_policy(found, what, axes(ax))
    if what not in ("life", "distribution"):
        raise unknown(
            "plot", what, ["life", "distribution", *found.reference, *found.estimate, *found.trajectory]
        )
    if found.prediction is None:
        raise InputError("this monitor has made no prediction")
    return _plot_life(found, axes(ax)) if what == "life" else plot_prediction(found.prediction, None, ax)


def report(found: Assessment) -> str:
    """The HTML page."""

    def charts(captions: dict[str, str]) -> list[Chart]:
        drawn = [Chart(caption, partial(plot_assessment, found, what)) for what, caption in captions.items()]
        return drawn[:_MOST_CHARTS]

    life = {"life": "Predicted end of life over time", "distribution": "End of life as predicted now"}
    advised = {
        name: f"Advised {name}" for name in (*found.reference, *found.decisions) if len(found.advice["time"])
    }
    estimated = [f"{name}_{part}" for name in found.estimate for part in ("hat", "low", "high")]
    logged = [name for name in found.trajectory if name not in ("time", *found.reference, *estimated)]
    rows = [
        (label(name, found.units[f"{name}_hat"]), *values.values()) for name, values in found.estimate.items()
    ]
    sections = [
        Section(
            "Life and advice",
            "Each prediction takes the advice of its time as followed to the end.",
            charts((life if found.prediction else {}) | advised),
        ),
        policy_section(found),
        Section(
            "Estimates",
            "The bounds are Chebyshev's: if the model is right, they all hold with a probability of at least "
            f"{found.scenario.estimator.confidence:.0%}.",
            charts({name: name for name in found.estimate}),
            [("Now", "Mean", "Standard deviation", "Low", "High"), *rows],
        ),
        Section("The log", "Evenly thinned to a few thousand rows.", charts({name: name for name in logged})),
        innovation_section(found.innovations),
        Section("Scenario", listing=dumps(found.scenario)),
    ]
    title = f"Monitor: {found.scenario.title}" if found.scenario.title else "Monitor"
    return page(title, sentences(found), sections, cautions=found.warnings)


def _plot_life(found: Assessment, ax: "Axes") -> "Axes":
    assert found.prediction and found.unplanned
    now = found.prediction
    latest = (found.time, now.horizon, *now.quantile([0.05, 0.5, 0.95]), found.unplanned.quantile(0.5))
    made = np.isfinite(found.advice["horizon"])
    names = "time", "horizon", "eol_p05", "eol_p50", "eol_p95", "unplanned_p50"
    rows = np.column_stack([[found.advice[name][made] for name in names], latest])
    unplanned = None if np.array_equal(rows[5], rows[3]) else rows[5]
    return draw_lives(found, rows[:5], unplanned, "without the advice", ax)


def _plot_decision(found: Assessment, name: str, ax: "Axes") -> "Axes":
    size = time_axis(ax, found.time, found.time_unit)
    time, advised = (
        np.append(found.advice["time"], found.time),
        np.append(found.advice[name], found.decisions[name]),
    )
    ax.step(time / size, advised, where="post", color=PLANNED, linewidth=1.6, label="advised")
    ax.set_ylabel(label(name, found.units.get(name, "")))
    mark_restarts(found, ax, size)
    return finish(ax)


def _plot_reference(found: Assessment, channel: str, ax: "Axes") -> "Axes":
    size = time_axis(ax, found.time, found.time_unit)
    time = np.append(found.advice["time"], found.time) / size
    if channel in found.trajectory:
        ax.plot(
            found.trajectory["time"] / size,
            found.trajectory[channel],
            color=FAINT,
            linewidth=4,
            label="logged",
        )
    demand = np.append(found.advice[channel.replace("reference", "demand", 1)], found.demand[channel])
    ax.step(time, demand, where="post", color=ESTIMATE, linestyle="--", linewidth=1.2, label="mission")
    advised = np.append(found.advice[channel], found.reference[channel])
    ax.step(time, advised, where="post", color=PLANNED, linewidth=1.6, label="advised")
    ax.set_ylabel(label(channel, found.units[channel]))
    mark_restarts(found, ax, size)
    return finish(ax)
