"""Plots of one life."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError, unknown
from hac.model.units import display_unit, format_time
from hac.prognosis.prediction import Prediction
from hac.report.diagnosis import plot_alpha_lambda, plot_residual
from hac.report.maintenance import mark_work, plot_cost, plot_remaining_life
from hac.report.policy import VIEWS, plot_policy
from hac.report.style import ALERT, ESTIMATE, FAINT, PLANNED, TRUTH, axes, finish, label, text, time_axis
from hac.simulation.result import Outcome, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_result(result: Result, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw "life", "distribution", "alpha-lambda", "reference", a view of the policy, or a column by name."""
    what = what or (
        "life" if result.predictions else next(name for name in result.trajectory if name != "time")
    )
    if what == "maintenance":
        return plot_cost(result, axes(ax))
    if what == "alpha-lambda":
        return plot_alpha_lambda(result, axes(ax))
    if f"{what}_threshold" in result.trajectory:
        return plot_residual(result, what, axes(ax))
    if what in result.followed:
        return plot_reference(result, what, axes(ax))
    if what in result.trajectory or f"{what}_hat" in result.trajectory:
        return plot_signal(result, what, axes(ax))
    if what.partition(".")[0] in VIEWS:
        return plot_policy(result, what, axes(ax))
    if what not in ("life", "distribution"):
        raise unknown("plot", what, ["life", "distribution", "alpha-lambda", *VIEWS, *result.trajectory])
    if not result.predictions:
        raise InputError("this run made no predictions")
    return (plot_life if what == "life" else plot_distributions)(result, axes(ax))


def plot_reference(result: Result, channel: str, ax: "Axes") -> "Axes":
    """What the mission asked for, what the planner allowed, and what the plant did."""
    data, size = result.trajectory, time_axis(ax, result.time, result.time_unit)
    time, demand, name = (
        data["time"] / size,
        data[channel.replace("reference", "demand", 1)],
        result.followed[channel],
    )
    if name in data:
        ax.plot(time, data[name], color=TRUTH, linewidth=1, label=text(name))
    else:
        ax.plot(time, data[f"{name}_measured"], color=FAINT, linewidth=0.5, label=text(f"{name}, measured"))
    ax.plot(time, demand, color=ESTIMATE, linestyle="--", linewidth=1.2, label="mission")
    if not np.allclose(demand[:-1], data[channel][:-1]):
        ax.plot(time, data[channel], color=PLANNED, linewidth=1.6, label="planned reference")
    ax.set_ylabel(label(name, result.units[channel]))
    mark_restarts(result, ax, size)
    return finish(ax)


def plot_signal(result: Outcome, name: str, ax: "Axes") -> "Axes":
    """A quantity's true path, and its estimate with bounds."""
    data, size = result.trajectory, time_axis(ax, result.time, result.time_unit)
    time, shown = data["time"] / size, []
    if f"{name}_hat" in data:
        low, high = data[f"{name}_low"], data[f"{name}_high"]
        # A thousand points draw the band, each the widest of those that it stands for.
        starts = np.arange(0, len(time), max(len(time) // 1000, 1))
        band = np.fmin.reduceat(low, starts), np.fmax.reduceat(high, starts)
        ax.fill_between(time[starts], *band, color=ESTIMATE, alpha=0.18, linewidth=0, label="bounds")
        ax.plot(time, data[f"{name}_hat"], color=ESTIMATE, linewidth=1.8, label="estimate")
        shown = [data[f"{name}_hat"]]
    if name in data:
        ax.plot(time, data[name], color=TRUTH, linewidth=1, label="true" if shown else None)
    if shown:
        frame(ax, np.concatenate([*shown, data.get(name, [])]), low, high)
    ax.set_ylabel(label(name, result.units.get(name) or result.units.get(f"{name}_hat", "")))
    mark_restarts(result, ax, size)
    return finish(ax)


def plot_life(result: Result, ax: "Axes") -> "Axes":
    """The predicted end of life against the time of the prediction."""
    if result.maintenance:
        return plot_remaining_life(result, ax)
    time, horizons = np.array([(prediction.time, prediction.horizon) for prediction in result.predictions]).T
    unplanned = _quantiles(result.unplanned)[1] if result.unplanned != result.predictions else None
    rows = np.array([time, np.full(len(time), horizons.max()), *_quantiles(result.predictions)])
    return draw_lives(result, rows, unplanned, "without the planner", ax)


def draw_lives(result: Outcome, rows: Floats, other: Floats | None, name: str, ax: "Axes") -> "Axes":
    """`rows` are the times, the horizons and the 5, 50 and 95 % lives. `other` is a second median, with its name."""
    size = time_axis(ax, result.time, result.time_unit, "time of prediction")
    time, horizon, low, middle, high = rows / size
    band = np.fmin(low, horizon), np.fmin(high, horizon)
    ax.fill_between(time, *band, color=PLANNED, alpha=0.2, linewidth=0, label="5 to 95 %")
    ax.plot(time, middle, color=PLANNED, linewidth=1.8, marker="." if len(time) < 30 else "", label="median")
    shown = [middle]
    if other is not None:
        shown.append(other / size)
        ax.plot(time, shown[-1], color=ESTIMATE, linewidth=1.2, label=name)
    true = result.end_of_life if isinstance(result, Result) else None
    for life, style, words in ((result.target_life, "--", "target"), (true, ":", "true end of life")):
        if life is not None:
            ax.axhline(life / size, color=TRUTH, linestyle=style, linewidth=1, label=words)
            shown.append([life / size])
    frame(ax, np.concatenate(shown), low, high)
    ax.set_ylabel(label("end of life", display_unit(result.time, result.time_unit)[1]))
    mark_restarts(result, ax, size)
    return finish(ax)


def telling_prediction(result: Result) -> int:
    """Which prediction shows the planner's work best: a fifth of the way from the last surprise to the end."""
    surprise = max([*result.restarts, result.detected_at or 0.0])
    wanted = surprise + (min(result.time, result.target_life or result.time) - surprise) / 5
    return int(np.argmin([abs(prediction.time - wanted) for prediction in result.predictions]))


def plot_distributions(result: Result, ax: "Axes") -> "Axes":
    """The end of life as one prediction saw it, with and without the planner."""
    chosen = telling_prediction(result)
    planned, unplanned = result.predictions[chosen], result.unplanned[chosen]
    both = {"without the planner": (unplanned, ESTIMATE), "with the planner": (planned, PLANNED)}
    size = _histograms(
        both if planned is not unplanned else {"predicted": (planned, PLANNED)}, result.time_unit, ax
    )
    if result.target_life is not None:
        ax.axvline(result.target_life / size, color=TRUTH, linestyle="--", linewidth=1, label="target")
    return finish(ax)


def plot_prediction(prediction: Prediction, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the distribution of the end of life, or the recorded trajectories of the state named `what`."""
    ax = axes(ax)
    if what is None:
        _histograms({"predicted": (prediction, PLANNED)}, prediction.time_unit, ax)
        return finish(ax)
    if what not in prediction.trajectories or not len(prediction.times):
        raise unknown("recorded state", what, prediction.trajectories if len(prediction.times) else ())
    size = time_axis(ax, prediction.times[-1], prediction.time_unit)
    ax.plot(
        prediction.times / size,
        prediction.trajectories[what][:100].T,
        color=ESTIMATE,
        alpha=0.2,
        linewidth=0.8,
    )
    ax.set_ylabel(label(what, prediction.units.get(what, "")))
    return finish(ax)


def _histograms(predictions: dict[str, tuple[Prediction, str]], unit: str, ax: "Axes") -> float:
    lives = np.concatenate([prediction.end_of_life for prediction, _ in predictions.values()])
    lives, horizon = (
        lives[np.isfinite(lives)],
        max(prediction.horizon for prediction, _ in predictions.values()),
    )
    size = time_axis(ax, lives.max() if len(lives) else horizon, unit, "end of life")
    edges = np.histogram_bin_edges(lives / size, 40 * len(predictions))
    for name, (prediction, colour) in predictions.items():
        share = np.histogram(prediction.end_of_life / size, edges)[0] * 100 / len(prediction.end_of_life)
        beyond = (
            f" ({prediction.censored:.0%} past {format_time(horizon, unit)})" if prediction.censored else ""
        )
        ax.stairs(share, edges, fill=True, color=colour, alpha=0.65, label=text(name + beyond))
    ax.set_ylabel("share of samples (%)")
    return size


def _quantiles(predictions: tuple[Prediction, ...]) -> Any:
    return np.array([prediction.quantile([0.05, 0.5, 0.95]) for prediction in predictions]).T


def frame(ax: "Axes", lines: Floats, low: Floats, high: Floats) -> None:
    """Fit the view to the lines and the usual width of the band, which a restart would dwarf."""
    lines, low, high = (values[np.isfinite(values)] for values in (lines, low, high))
    if len(lines) and len(low) and len(high):
        bottom, top = min(lines.min(), np.quantile(low, 0.1)), max(lines.max(), np.quantile(high, 0.9))
        if top - bottom > 1e-9 * abs(top):
            ax.set_ylim(bottom - 0.08 * (top - bottom), top + 0.08 * (top - bottom))


def mark_restarts(result: Outcome, ax: "Axes", size: float) -> None:
    mark_work(result, ax, size)
    if result.restarts:
        times = np.array(result.restarts) / size
        ax.vlines(
            times, 0, 1, transform=ax.get_xaxis_transform(), color=ALERT, linewidth=0.9, label="restart"
        )
    if result.detected_at is not None and result.detected_at not in result.restarts:
        ax.axvline(result.detected_at / size, color=ALERT, linewidth=0.9, linestyle="-.", label="alarm")
