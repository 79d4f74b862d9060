"""The plots of a study."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.errors import InputError, unknown
from hac.model.units import split_time
from hac.planners.base import Planner
from hac.report.style import ALERT, ESTIMATE, FAINT, PALETTE, TRUTH, axes, finish, label, text, time_axis
from hac.studies.result import Study
from hac.studies.statistics import binomial_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", ":", "-.")
_MOST_STEPS, _MOST_BANDS, _MOST_LABELS = 500, 4, 12


def plot_study(study: Study, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """`what` is "survival", "front", "risk", "life", "maintenance", or the name of a total for its front."""
    views = {"survival": plot_survival, "risk": plot_risk, "life": plot_lives, "maintenance": plot_costs}
    if (what or "survival") in views:
        return views[what or "survival"](study, ax)
    if what != "front" and what not in totals(study):
        raise unknown("plot", what, [*views, "front", *totals(study)])
    return plot_front(study, "tracking_cost" if what == "front" else str(what), ax)


def totals(study: Study) -> list[str]:
    return list(dict.fromkeys(name for setting in study.settings for name in setting["totals"]))


def short_name(values: dict[str, Any]) -> str:
    """A setting's values, with the last word of the key wherever a bare number would not explain itself."""
    words = [v if isinstance(v, str) else f"{key.rpartition('.')[2]} {v:g}" for key, v in values.items()]
    return ", ".join(word if len(word) <= 30 else f"{word[:12]}…{word[-17:]}" for word in words)


def plot_survival(study: Study, ax: "Axes | None" = None) -> "Axes":
    """The share of lives still working at each time."""
    ax, scale = _with_time(study, ax, "time")
    styles = itertools.cycle(itertools.product(_DASHES, PALETTE))
    for setting, ends, (dashes, colour) in zip(study.settings, study.lives, styles, strict=False):
        if not len(ends):
            continue
        first, last = _span(study)
        failures = ends[np.isfinite(ends)]
        times = np.r_[first, failures[:: len(failures) // _MOST_STEPS + 1], failures[-1:]]
        times = np.r_[times, max(min(last, setting["duration"]), times[-1])]
        working = len(ends) - np.searchsorted(ends, times, side="right")
        name = text(short_name(setting["values"])) if len(study.settings) <= _MOST_LABELS else None
        ax.step(times / scale, working / len(ends), where="post", color=colour, ls=dashes, label=name)
        if len(study.settings) <= _MOST_BANDS:
            band = binomial_interval(working, working, len(ends))
            ax.fill_between(times / scale, *band, step="post", color=colour, alpha=0.15, lw=0)
    for target in {setting["target_life"] for setting in study.settings} - {None}:
        ax.axvline(target / scale, color=FAINT, lw=1, ls="--", zorder=0)
    ax.set(ylabel="share still working", ylim=(-0.02, 1.02))
    return finish(ax)


def plot_front(study: Study, total: str, ax: "Axes | None" = None) -> "Axes":
    """A total per unit of time in service, against the median life with its 5 to 95 % range."""
    ax, scale = _with_time(study, ax, "life: median, and 5 to 95 %")
    along, series = _series(study), dict[str, list[dict[str, Any]]]()
    for setting in study.settings:
        if setting["totals"].get(total, {}).get("per_time"):
            others = {key: value for key, value in setting["values"].items() if key != along}
            series.setdefault(short_name(others), []).append(setting)
    short, names = [], []
    for (name, settings), colour in zip(series.items(), itertools.cycle(PALETTE), strict=False):
        low, middle, high = np.array([_quantiles(setting) for setting in settings]).T / scale
        y = np.array([setting["totals"][total]["per_time"]["mean"] for setting in settings], float)
        order, shown = np.argsort(middle), text(name) if len(series) <= _MOST_LABELS else None
        ax.plot(middle[order], y[order], "o-", color=colour, ms=5, label=shown)
        ax.hlines(y, low, high, color=colour, alpha=0.4)
        for setting, x, end, height in zip(settings, middle, high, y, strict=True):
            if setting["life"]["p95"] is None:
                ax.plot(end, height, ">", color=colour, ms=9)
            if _falls_short(setting):
                short.append((x, height))
            if along and len(study.settings) <= _MOST_LABELS:
                names.append((str(setting["values"][along]), x, height))
    if short:
        ax.plot(*zip(*short, strict=True), "x", color=TRUTH, ms=9, label="fails early too often")
    _annotate(ax, names)
    if along and names:
        ax.plot([], [], " ", label=text(f"labels: {along.rpartition('.')[2]}"))
    ax.margins(0.12)
    ax.set_ylabel(text(f"{total.replace('_', ' ')} per {study.settings[0]['time_unit']}"))
    return finish(ax)


def plot_risk(study: Study, ax: "Axes | None" = None) -> "Axes":
    """The realised risk of each setting with its interval, and the risk that was allowed."""
    if not any(setting["risk"] for setting in study.settings):
        raise InputError("there is no risk to plot: the scenario has no planner.target_life")
    ax = axes(ax)
    keys = ("low", "realised", "high", "allowed")
    rows = [[(setting["risk"] or {}).get(key) for key in keys] for setting in study.settings]
    low, realised, high, allowed = 100 * np.array(rows, float).T
    y = _rows(study, ax)
    ax.hlines(y, low, high, color=ESTIMATE, label="95 % interval")
    ax.plot(realised, y, "o", color=ESTIMATE, label="realised")
    ax.plot(allowed, y, "|", color=ALERT, ms=14, mew=2, label="allowed")
    ax.set_xlabel(label("lives that miss the target", "%"))
    return finish(ax)


def plot_costs(study: Study, ax: "Axes | None" = None) -> "Axes":
    """The cost per unit of time of each setting with its interval, as work and as lost output."""
    upkeeps = [setting["maintenance"] for setting in study.settings]
    if not any(upkeeps):
        raise InputError("there is no cost to plot: the scenario has no maintenance")
    rows = [
        [u["cost_rate"], *u["intervals"]["cost_rate"], u["work_cost"] / setting["duration"]]
        if u
        else [None] * 4
        for u, setting in zip(upkeeps, study.settings, strict=True)
    ]
    (rate, low, high, work), y = np.array(rows, float).T, _rows(study, ax := axes(ax))
    ax.barh(y + 0.1, work, 0.3, color=ESTIMATE, label="work")
    if (abs(rate - work) > 1e-3 * rate).any():
        ax.barh(y + 0.1, rate - work, 0.3, left=work, color=FAINT, label="lost output")
    ax.hlines(y + 0.1, low, high, color=TRUTH, label="95 % interval")
    ax.set_xlabel(text(f"cost per {study.settings[0]['time_unit']}"))
    return finish(ax)


def plot_lives(study: Study, ax: "Axes | None" = None) -> "Axes":
    """The median life of each setting with its 5 to 95 % range, and its target."""
    ax, scale = _with_time(study, ax, "life")
    low, middle, high = np.array([_quantiles(setting) for setting in study.settings]).T / scale
    y, cut = _rows(study, ax), np.array([setting["life"]["p95"] is None for setting in study.settings])
    ax.hlines(y, low, high, color=TRUTH, label="5 to 95 %")
    ax.plot(middle, y, "o", color=TRUTH, label="median")
    if cut.any():
        ax.plot(high[cut], y[cut], ">", color=TRUTH, ms=9, label="or longer")
    targets = np.array([setting["target_life"] for setting in study.settings], float)
    if np.isfinite(targets).any():
        ax.plot(targets / scale, y, "|", color=ALERT, ms=14, mew=2, label="target")
    return finish(ax)


def _falls_short(setting: dict[str, Any]) -> bool:
    """Whether a setting's risk is shown to be too high, so that its low cost is no merit."""
    risk = setting["risk"]
    return bool(risk and risk["low"] > (risk["allowed"] or Planner.model_fields["risk"].default))


def _annotate(ax: "Axes", names: list[tuple[str, float, float]]) -> None:
    """Label the points, with one label for those that lie on top of each other."""
    near = 0.04 * np.array([np.ptp(ax.get_xlim()), np.ptp(ax.get_ylim())])
    labels: dict[tuple[float, float], list[str]] = {}
    for words, x, y in names:
        point = next((p for p in labels if (abs(np.subtract(p, (x, y))) <= near).all()), (x, y))
        labels.setdefault(point, []).append(words)
    for point, shared in labels.items():
        words = text(", ".join(dict.fromkeys(shared)))
        ax.annotate(words, point, (0, 6), textcoords="offset points", ha="center", size=8)


def _with_time(study: Study, ax: "Axes | None", name: str) -> "tuple[Axes, float]":
    ax = axes(ax)
    return ax, time_axis(ax, _span(study)[1], study.settings[0]["time_unit"], name)


def _span(study: Study) -> tuple[float, float]:
    """The times between which anything happens, with a margin."""
    times = [setting["target_life"] for setting in study.settings if setting["target_life"]]
    for setting, ends in zip(study.settings, study.lives, strict=True):
        times += np.minimum(ends[[0, -1]], setting["duration"]).tolist() if len(ends) else []
    first, last = min(times, default=0.0), max(times, default=1.0)
    margin = 0.08 * (last - first) or last
    return max(first - margin, 0.0), last + 0.08 * (last - first)


def _quantiles(setting: dict[str, Any]) -> list[float]:
    """The 5, 50 and 95 % lives, with the duration for any that is beyond it."""
    beyond = np.nan if setting["crashed"] == setting["lives"] else setting["duration"]
    return [beyond if (t := setting["life"][level]) is None else t for level in ("p05", "p50", "p95")]


def _rows(study: Study, ax: "Axes") -> Any:
    """Give each setting a row, named inside the axes, where a long name has room."""
    y = np.arange(len(study.settings))
    ax.set(ylim=(len(y) - 0.5, -0.8), yticks=[], ylabel="setting")
    if len(y) > _MOST_LABELS:
        ax.set_yticks(y[:: len(y) // _MOST_LABELS + 1])
        return y
    for row, setting in zip(y, study.settings, strict=True):
        place: dict[str, Any] = {"xycoords": ax.get_yaxis_transform(), "textcoords": "offset points"}
        ax.annotate(text(short_name(setting["values"])), (0, row), (3, 6), size=8, **place)
    return y


def _series(study: Study) -> str | None:
    """The swept key along which a front runs: the one with most values, among those of numbers or times."""
    counts = {}
    for key in study.settings[0]["values"]:
        try:
            counts[key] = len({split_time(setting["values"][key]) for setting in study.settings})
        except InputError:
            continue
    return max(counts, key=counts.__getitem__, default=None)
