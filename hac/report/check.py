"""The plots and the result folder of a check."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from hac.checking.findings import FALSE_ALARMS
from hac.checking.probe import OUTSIDE
from hac.checking.quantiles import Ranks
from hac.checking.result import WORDS, Check, sentences
from hac.checking.risk import Outcomes
from hac.checking.spread import Errors
from hac.checking.step import TOLERANCE, Halving
from hac.errors import InputError, unknown
from hac.files import to_json, write_folder
from hac.model.units import format_time
from hac.report import style
from hac.report.page import Chart, Section, page
from hac.scenarios.loading import dumps

FILES = ("summary.json", "scenario.toml", "report.html")
_FAR = 3.0  # half-widths, at which larger errors are drawn
_MOST_STATES, _MOST_POINTS = 8, 500
_CAPTIONS = {
    "step": "The change of each life when dt is halved",
    "filter": f"The truth against the filter's {100 * (1 - OUTSIDE):g} % interval, at each time from left to right",
    "prediction": "Where the true lives fell in their predictions; right ones follow the diagonal",
    "risk": "Failures under the planner",
}


def plot_check(check: Check, what: str | None = None, ax: Axes | None = None) -> Axes:
    """The evidence for one finding; by default the first that fails."""
    views = _views(check)
    if not views:
        raise InputError("this check has no lives to plot")
    what = what or next(
        (f.name for f in check.checks if f.holds is False and f.name in views), next(iter(views))
    )
    if what not in views:
        raise unknown("finding to plot:", what, views)
    views[what](drawn := style.axes(ax))
    return drawn


def save_check(check: Check, folder: Path) -> None:
    views = _views(check)
    sections = [
        Section(
            f"{f.name.capitalize()}: {WORDS[f.holds]}", f.message, [Chart(_CAPTIONS[f.name], views[f.name])]
        )
        for f in check.checks
        if f.name in views
    ]
    method = (
        f"{check.runs:,} lives for each test, from the seed {check.scenario.seed}. A sound scenario fails by chance "
        f"on at most {100 * FALSE_ALARMS:g} % of seeds. The lives come from the scenario's own plant, so nothing here "
        "shows that the plant is like the real machine."
    )
    sections.append(Section("Scenario", method, listing=dumps(check.scenario)))
    good = {"holds": True, "fails": False}.get(check.verdict)
    report = page(
        check.scenario.title or "A check", sentences(check), sections, cautions=check.warnings, good=good
    )
    write_folder(
        folder, dict(zip(FILES, (to_json(check.summary()), dumps(check.scenario), report), strict=True))
    )


def _views(check: Check) -> dict[str, Callable[[Axes], None]]:
    found, unit = check.evidence, check.evidence.time_unit
    views: dict[str, Callable[[Axes], None]] = {}
    if found.halving and len(found.halving.whole):
        views["step"] = partial(_plot_step, found.halving, unit)
    if found.errors:
        views["filter"] = partial(_plot_errors, found.errors)
    if found.ranks:
        views["prediction"] = partial(_plot_ranks, found.ranks, unit)
    if found.outcomes:
        views["risk"] = partial(_plot_risk, found.outcomes, unit)
    return views


def _plot_step(lives: Halving, unit: str, ax: Axes) -> None:
    whole, change = lives.whole, 100 * (lives.half / np.maximum(lives.whole, 1e-300) - 1)
    size = style.time_axis(ax, float(np.median(whole)), unit, "life")
    ax.axhspan(
        -100 * TOLERANCE, 100 * TOLERANCE, color=style.PLANNED, alpha=0.15, lw=0, label="tolerated mean"
    )
    ax.plot(whole[:_MOST_POINTS] / size, change[:_MOST_POINTS], ".", color=style.ESTIMATE, label="a life")
    ax.set_ylabel("change (%)")
    style.finish(ax)


def _plot_errors(errors: tuple[Errors, ...], ax: Axes) -> None:
    worst = sorted(errors, key=lambda e: -e.outside / len(e.values))
    states = list(dict.fromkeys(e.state for e in worst))[:_MOST_STATES]
    times = sorted({e.time for e in errors})
    ax.axhspan(-1, 1, color=style.PLANNED, alpha=0.15, linewidth=0, label="the filter's interval")
    for e in errors:
        if e.state in states:
            values = np.clip(e.values[:_MOST_POINTS], -_FAR, _FAR)
            across = times.index(e.time) + np.linspace(0.2, 0.8, len(values))
            colours = np.where(np.abs(values) <= 1, style.ESTIMATE, style.ALERT).tolist()
            ax.scatter(
                states.index(e.state) - 0.4 + 0.8 * across / len(times), values, 5, colours, linewidths=0
            )
    ax.set_xticks(range(len(states)), [style.text(name) for name in states], rotation=15 * (len(states) > 5))
    ax.set_yticks([-_FAR, -1, 0, 1, _FAR], [f"≤ −{_FAR:g}", "−1", "0", "1", f"≥ {_FAR:g}"])
    ax.set(ylabel="error (half-widths)", ylim=(-1.07 * _FAR, 1.07 * _FAR))
    style.finish(ax)


def _plot_ranks(ranks: tuple[Ranks, ...], unit: str, ax: Axes) -> None:
    """A rank that is known only within bounds is spread evenly between them."""
    levels = np.linspace(0, 1, 201)
    ax.plot([0, 100], [0, 100], "--", color=style.FAINT, linewidth=1)
    for r, colour in zip(ranks, style.PALETTE, strict=False):
        shares = [np.clip((level - r.least) / (r.most - r.least), 0, 1).mean() for level in levels]
        ax.plot(100 * levels, 100 * np.array(shares), color=colour, label=f"at {format_time(r.time, unit)}")
    ax.set(xlabel="predicted quantile (%)", ylabel="lives that ended before it (%)")
    style.finish(ax)


def _plot_risk(lives: Outcomes, unit: str, ax: Axes) -> None:
    ends = lives.ends[np.isfinite(lives.ends)]
    first, last = min(*ends[:1], 0.97 * lives.target, lives.target), max(*ends[-1:], 1.03 * lives.target, 0)
    size = style.time_axis(ax, lives.target, unit)
    failed = 100 * np.array([0, *range(1, len(ends) + 1), len(ends)]) / len(lives.ends)
    ax.step(np.array([first, *ends, last]) / size, failed, where="post", color=style.ESTIMATE, label="lives")
    ax.axvline(lives.target / size, color=style.TRUTH, linestyle="--", linewidth=1, label="target")
    ax.axhline(100 * lives.allowed, color=style.ALERT, linewidth=1, label="allowed at the target")
    ax.set_ylabel("failed (%)")
    style.finish(ax)
