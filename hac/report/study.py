"""The result folder of a study."""

import math
import os
from functools import partial
from pathlib import Path
from typing import Any

from hac.files import to_csv, to_json, write_folder
from hac.report.page import Chart, Section, page
from hac.report.study_plots import plot_costs, plot_front, plot_lives, plot_risk, plot_survival, totals
from hac.scenarios.loading import dumps
from hac.studies.design import label
from hac.studies.journal import RESULTS, check_study_folder
from hac.studies.result import Study, life_in_words, percent, sentences

_CHUNK = 500  # rows of runs.csv that are text at one time
_MOST_SENTENCES, _MOST_FRONTS = 6, 6


def save_study(study: Study, folder: Path) -> None:
    check_study_folder(folder, study.design.identity)
    folder.mkdir(parents=True, exist_ok=True)
    rest = (to_json(study.summary()), dumps(study.scenarios[0]), report(study))
    table = folder / f".runs.{os.getpid()}.part"
    try:
        _write_runs(study, table)
        write_folder(folder, dict(zip(RESULTS, (table, *rest), strict=True)))
    finally:
        table.unlink(missing_ok=True)


def _write_runs(study: Study, path: Path) -> None:
    header = to_csv(list(study.columns), ())
    with path.open("w", encoding="utf-8", errors="replace", newline="") as stream:
        stream.write(header)
        for start in range(0, len(study.columns["run"]), _CHUNK):
            rows = zip(
                *(column[start : start + _CHUNK].tolist() for column in study.columns.values()), strict=True
            )
            stream.write(to_csv(list(study.columns), rows).removeprefix(header))
        stream.flush()
        os.fsync(stream.fileno())


def report(study: Study) -> str:
    """The HTML page."""
    design, settings = study.design, study.settings
    first = f" This is the first setting: {label(settings[0]['values'])}." if settings[0]["values"] else ""
    sections = [
        _maintenance(study),
        _risk(study),
        _life(study),
        _performance(study),
        _totals(study),
        Section(
            "Scenario",
            f"Seed {design.seed}. To see one life in detail, run it with the seed in its row of runs.csv.{first}",
            listing=dumps(study.scenarios[0]),
        ),
    ]
    verdicts = {(setting["risk"] or {}).get("verdict") for setting in settings} - {None}
    good = False if "exceeded" in verdicts else True if verdicts == {"kept"} else None
    title = study.scenarios[0].title or "A study"
    return page(title, _headline(study), sections, cautions=study.warnings, good=good)


def _headline(study: Study) -> list[str]:
    lines, count = sentences(study), len(study.settings)
    if count == 1:
        return lines
    opening = f"{count} settings, each with the same {study.design.runs:,} draws."
    risks = [setting["risk"] for setting in study.settings if setting["risk"]]
    if realised := [risk["realised"] for risk in risks if risk["realised"] is not None]:
        extremes = dict.fromkeys(map(percent, (min(realised), max(realised))))
        opening += f" The realised risk was {' to '.join(extremes)} %."
    if exceeded := sum(risk["verdict"] == "exceeded" for risk in risks):
        opening += f" It was above the allowed risk in {exceeded}."
    return [opening, *(lines if count <= _MOST_SENTENCES else lines[count:])]


def _table(study: Study, header: list[str], rows: list[list[Any]]) -> list[list[Any]]:
    """The rows, each after the swept values of its setting."""
    named = [[*setting["values"].values(), *row] for setting, row in zip(study.settings, rows, strict=True)]
    return [[*study.settings[0]["values"], *header], *named]


def _maintenance(study: Study) -> Section:
    if not any(setting["maintenance"] for setting in study.settings):
        return Section("Maintenance")
    columns = {
        "cost_rate": (f"Cost per {study.settings[0]['time_unit']}", 1),
        "availability": ("Available (%)", 100),
        "lost_output": ("Output lost (%)", 100),
        **{name: (name.capitalize(), 1) for name in ("preventive", "corrective", "failures")},
    }

    def row(upkeep: dict[str, Any] | None) -> list[str | None]:
        if not upkeep:
            return [None] * (len(columns) + 1)
        highs, gap = {x: upkeep["intervals"][x][1] or upkeep[x] for x in columns}, upkeep["against_first"]
        means = [_plus_minus(k * upkeep[x], k * highs[x]) for x, (_, k) in columns.items()]
        return [*means, gap and _plus_minus(gap["mean"], gap["high"] or gap["mean"])]

    header = [*(words for words, _ in columns.values()), "Cost, less the first row's"]
    text = (
        "Means over the runs, each of which starts new; ± gives the 95 % interval. Below, a life is the time to a "
        "run's first failure."
    )
    table = _table(study, header, [row(setting["maintenance"]) for setting in study.settings])
    return Section("Maintenance", text, [Chart("Cost per unit of time", partial(plot_costs, study))], table)


def _risk(study: Study) -> Section:
    if not any(setting["risk"] for setting in study.settings):
        return Section("Risk")

    def row(setting: dict[str, Any]) -> list[Any]:
        risk = setting["risk"]
        if not risk:
            return [None] * 8
        realised, allowed = (None if risk[k] is None else percent(risk[k]) for k in ("realised", "allowed"))
        interval = f"{percent(risk['low'])} to {percent(risk['high'])}"
        counts = risk["reached"], risk["early"], risk["undecided"], setting["crashed"]
        return [*counts, realised, interval, allowed, risk["verdict"]]

    header = [
        "Reached",
        "Failed early",
        "Cut short",
        "Crashed",
        "Risk (%)",
        "95 % interval",
        "Allowed",
        "Verdict",
    ]
    text = (
        "The share of lives that missed the target, with its exact interval. The allowed risk is “kept” if the "
        "whole interval is within it, “exceeded” if the whole interval is above it, and otherwise “consistent”: "
        "more runs would tell."
    )
    charts = [Chart("Realised and allowed risk", partial(plot_risk, study))]
    charts.append(Chart("Life and target", partial(plot_lives, study)))
    return Section("Risk", text, charts, _table(study, header, [row(setting) for setting in study.settings]))


def _life(study: Study) -> Section:
    modes = list(dict.fromkeys(mode for setting in study.settings for mode in setting["failures"]))
    rows = [
        [
            *(life_in_words(setting, level) for level in ("p05", "p50", "p95")),
            *(setting["failures"].get(mode) for mode in modes),
            setting["survived"],
        ]
        for setting in study.settings
    ]
    header = ["5 %", "Median", "95 %", *(f"Failed: {mode}" for mode in modes), "Outlived the duration"]
    charts = [Chart("Survival; a dashed upright is a target", partial(plot_survival, study))]
    if not any(setting["risk"] for setting in study.settings):
        charts.append(Chart("Life", partial(plot_lives, study)))
    return Section("Life", "", charts, _table(study, header, rows))


def _performance(study: Study) -> Section:
    names = _telling(study)
    rows = [[_estimate(setting, name, "per_time") for name in names] for setting in study.settings]
    unit = study.settings[0]["time_unit"]
    charts = [
        Chart(f"{_words(name)} against life", partial(plot_front, study, name))
        for name in names[: _MOST_FRONTS * (len(study.settings) > 1)]
    ]
    text = (
        "Totals per unit of time in service, which ends at the target or an earlier failure. A life that fails "
        "early adds up less of every total, so plain means would reward failing. ± gives the 95 % interval."
    )
    if any(setting["maintenance"] for setting in study.settings):
        text += " With maintenance they are per unit of the whole run's time, stops included."
    table = _table(study, [f"{_words(name)} per {unit}" for name in names], rows) if names else ()
    return Section("Performance against life", text, charts, table)


def _totals(study: Study) -> Section:
    names, compared = _telling(study), len(study.settings) > 1
    if not names:
        return Section("Totals")
    if not any(setting["risk"] for setting in study.settings):
        rows = [[_estimate(setting, name, "whole_run") for name in names] for setting in study.settings]
        return Section("Totals over a whole run", table=_table(study, list(map(_words, names)), rows))
    rows = [
        [
            (setting["risk"] or {}).get("reached"),
            *(_estimate(setting, name, "to_target") for name in names),
            *[_estimate(setting, names[0], "against_first")] * compared,
        ]
        for setting in study.settings
    ]
    header = ["Lives", *map(_words, names), *[f"{_words(names[0])}, less the first row's"] * compared]
    text = "Means over only the lives that reached their target." + compared * (
        " The last column compares the same draws, where both settings reached it."
    )
    return Section("Totals up to the target", text, table=_table(study, header, rows))


def _telling(study: Study) -> list[str]:
    """The totals that are not zero throughout, as the tracking cost is with no reference."""
    return [
        name
        for name in totals(study)
        if any((s["totals"].get(name, {}).get("whole_run") or {}).get("mean") for s in study.settings)
    ]


def _estimate(setting: dict[str, Any], name: str, kind: str) -> str | None:
    value = setting["totals"].get(name, {}).get(kind)
    if not value or value["mean"] is None:
        return None
    return _plus_minus(value["mean"], value["high"] or value["mean"])


def _plus_minus(mean: float, high: float) -> str:
    half = high - mean
    if half <= 1e-9 * abs(mean):
        return f"{mean:.5g}"
    digits = 1 - math.floor(math.log10(half))  # two of the interval, and no more of the mean
    return f"{round(mean, digits):.10g} ± {round(half, digits):.10g}"


def _words(name: str) -> str:
    return name.replace("_", " ").capitalize() if name.islower() else name
