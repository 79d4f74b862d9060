"""Plots for detection and for scoring predictions: residuals, the bond graph, and the alpha-lambda cone."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.errors import InputError
from hac.model.catalogue import model_class
from hac.model.units import display_unit, format_time
from hac.prognosis import metrics
from hac.report.bond_graph import draw_bond_graph
from hac.report.page import Chart, Section
from hac.report.style import ALERT, ESTIMATE, FAINT, TRUTH, finish, label, time_axis
from hac.simulation.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ALPHA = 0.2
"""The half-width of the accuracy cone, as a share of the true remaining life."""

_MOST_BOXES = 40


def plot_residual(result: Result, name: str, ax: "Axes") -> "Axes":
    """A residual between its adaptive thresholds."""
    data, size = result.trajectory, time_axis(ax, result.time, result.time_unit)
    time, residual, threshold = data["time"] / size, data[name], data[f"{name}_threshold"]
    ax.fill_between(time, -threshold, threshold, color=FAINT, alpha=0.35, linewidth=0, label="threshold")
    ax.plot(time, residual, color=ESTIMATE, linewidth=1, label="residual")
    left = result.findings.get("left_threshold_at", {}).get(name, math.inf)
    if left < math.inf:
        when = format_time(left, result.time_unit)
        ax.axvline(left / size, color=ALERT, linestyle="--", linewidth=1, label=f"outside from {when}")
    if np.isfinite(residual).any():
        # A threshold's brief peaks would flatten all the rest.
        usual = 1.5 * np.nanquantile(threshold, 0.9)
        ax.set_ylim(min(-usual, 1.05 * np.nanmin(residual)), max(usual, 1.05 * np.nanmax(residual)))
    ax.set_ylabel(label(name, result.units.get(name, "")))
    return finish(ax)


def plot_alpha_lambda(result: Result, ax: "Axes", alpha: float = ALPHA) -> "Axes":
    """Each predicted RUL as a box against the cone (1 ± alpha)·true RUL, after Saxena et al. (2010).

    A box holds half of the probability and its whiskers 90 %. It passes if half lies inside the cone.
    """
    times, samples, truth = _scored(result)
    if not len(times):
        raise InputError("the alpha-lambda plot needs a single life that failed, and predictions before that")
    step = math.ceil(len(times) / _MOST_BOXES)
    times, samples, truth = times[::step], samples[::step], truth[::step]
    size = time_axis(ax, result.time, result.time_unit, "time of prediction")
    line, rul = np.array([times[0], result.time]) / size, np.array([truth[0], 0]) / size
    cone = rul * (1 - alpha), rul * (1 + alpha)
    ax.fill_between(line, *cone, color=FAINT, alpha=0.3, linewidth=0, label=f"± {alpha:.0%}")
    ax.plot(line, rul, color=TRUTH, linestyle=":", linewidth=1, label="true")
    top, width = 1.8 * rul[0], 0.6 * np.ptp(line) / len(times)
    levels = (0.05, 0.25, 0.5, 0.75, 0.95)
    boxes = np.minimum([metrics.quantile(samples, level) / size for level in levels], 2 * top)
    passed = metrics.alpha_lambda(samples, truth, alpha)
    for chosen, colour, name in ((passed, ESTIMATE, "passes"), (~passed, ALERT, "fails")):
        if chosen.any():
            at, (low, first, median, third, high) = times[chosen] / size, boxes[:, chosen]
            ax.vlines(at, low, high, color=colour, linewidth=0.8)
            ax.bar(at, third - first, width, first, color=colour, alpha=0.5, label=name)
            ax.hlines(median, at - width / 2, at + width / 2, color=colour, linewidth=1.4)
    ax.set_ylim(0, top)
    ax.set_ylabel(label("remaining life", display_unit(result.time, result.time_unit)[1]))
    return finish(ax)


def detection_section(result: Result) -> Section:
    """The residuals and the graph that they come from; empty if the run had none."""
    names = list(result.findings.get("left_threshold_at", ()))
    if not names:
        return Section("Detection")
    graph = model_class(result.scenario.estimator.model or result.scenario.plant.model).bond_graph  # type: ignore[attr-defined]
    charts = [Chart(f"Residual {name}", partial(plot_residual, result, name)) for name in names]
    charts.append(
        Chart(
            "The bond graph, in the causality of diagnosis", partial(draw_bond_graph, graph, diagnosis=True)
        )
    )
    text = "A residual stays within its threshold while every parameter is within its stated uncertainty."
    for name, bias in result.findings["possible_bias"].items():
        amount = f"{bias:.2g} {result.units[f'{name}_hat']}".strip()
        text += (
            f" The estimate of {name} takes the other parameters as nominal. At their bounds they would shift it "
            f"by up to {amount}, which its own bounds leave out; estimator.learn can include them."
        )
    seen = graph.signatures()[names].loc[list(graph.parameters)]
    rows = [(name, ", ".join(seen.index[seen[name]])) for name in names]
    return Section("Detection", text, charts, [("Residual", "Parameters that it sees"), *rows])


def accuracy_section(result: Result) -> Section:
    """The predictions scored against the true life; empty if there is none, or if a planner changed it."""
    times, samples, truth = _scored(result)
    if not len(times) or any(plan.offsets.any() for _, plan in result.plans):
        return Section("Accuracy of the predictions")
    horizon = min(prediction.horizon - prediction.time for prediction in result.predictions)
    medians, unit = metrics.quantile(samples, 0.5), result.time_unit
    rows = [
        ("Relative accuracy of the median", f"{metrics.relative_accuracy(medians, truth).mean():.1%}"),
        (
            f"Predictions with half their mass within ± {ALPHA:.0%}",
            f"{metrics.alpha_lambda(samples, truth).mean():.0%}",
        ),
        (
            "Prognostic horizon (± 10 % of the life)",
            format_time(metrics.prognostic_horizon(times, samples, result.time), unit),
        ),
        (
            "Relative spread (median absolute deviation)",
            f"{np.median(metrics.relative_spread(samples, robust=True)):.1%}",
        ),
        ("Coverage of the 90 % interval", f"{metrics.coverage(samples, truth):.0%}"),
        (
            "CRPS",
            format_time(float(metrics.crps(samples, truth, horizon=max(horizon, truth[0])).mean()), unit),
        ),
    ]
    text = f"Over all {len(times)} predictions, the first included. One life says little about coverage."
    chart = Chart("Predicted remaining life against the true one", partial(plot_alpha_lambda, result))
    return Section("Accuracy of the predictions", text, [chart], [("Score", "Value"), *rows])


def _scored(result: Result) -> tuple[Any, Any, Any]:
    """The times, RUL samples and true RULs of the predictions that came before a failure."""
    ended = result.failure and not result.maintenance
    made = [prediction for prediction in result.predictions if ended and prediction.time < result.time]
    count = min((len(prediction.end_of_life) for prediction in made), default=0)
    times = np.array([prediction.time for prediction in made])
    return times, np.array([prediction.thinned(count).rul for prediction in made]), result.time - times
