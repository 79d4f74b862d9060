"""The result folder of one life."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from hac.controllers.widening import INPUT, PARAMETER
from hac.estimators.consistency import InnovationCheck
from hac.files import to_csv, to_json, write_folder
from hac.model.catalogue import system_of
from hac.model.units import format_time
from hac.report.diagnosis import accuracy_section, detection_section
from hac.report.life_plots import (
    plot_distributions,
    plot_life,
    plot_reference,
    plot_signal,
    telling_prediction,
)
from hac.report.maintenance import maintenance_section
from hac.report.page import Chart, Section, page
from hac.report.policy import policy_section
from hac.scenarios.loading import dumps
from hac.simulation.result import Result, amount, sentences

FILES = ("summary.json", "trajectory.csv", "scenario.toml", "report.html")
_MOST_CHARTS = 16


def save_result(result: Result, folder: Path) -> None:
    rows = zip(*(column.tolist() for column in result.trajectory.values()), strict=True)
    contents = (
        to_json(result.summary()),
        to_csv(list(result.trajectory), rows),
        dumps(result.scenario),
        report(result),
    )
    write_folder(folder, dict(zip(FILES, contents, strict=True)))


def report(result: Result) -> str:
    """The HTML page."""
    inputs = system_of(result.scenario.plant.model).equations.inputs
    sections = [
        maintenance_section(result),
        _operation(result, inputs),
        policy_section(result),
        detection_section(result),
        _estimates(result),
        _life(result),
        accuracy_section(result),
        Section(
            "Other signals", charts=_signal_charts(result, lambda name: name not in inputs)[:_MOST_CHARTS]
        ),
        _totals(result),
        innovation_section(result.innovations),
        Section(
            "Scenario",
            f"Seed {result.scenario.seed}. Running this file again gives the same result.",
            listing=dumps(result.scenario),
        ),
    ]
    title = result.scenario.title or (
        "A run with maintenance" if result.maintenance else "One simulated life"
    )
    return page(
        title,
        sentences(result),
        sections,
        cautions=result.warnings,
        good=None if result.maintenance else result.target_met,
    )


def _operation(result: Result, inputs: tuple[str, ...]) -> Section:
    charts = [
        Chart(f"{name} and its reference", partial(plot_reference, result, channel))
        for channel, name in result.followed.items()
    ]
    decided = [name for name in result.trajectory if name.startswith((PARAMETER, INPUT))]
    charts += [Chart(f"The decision {name}", partial(plot_signal, result, name)) for name in decided]
    charts += _signal_charts(result, lambda name: name in inputs and INPUT + name not in decided)
    return Section("Operation", charts=charts[:_MOST_CHARTS])


def _signal_charts(result: Result, wanted: Callable[[str], bool]) -> list[Chart]:
    """Charts of the wanted signals that no estimate, reference or residual shows."""
    data = result.trajectory
    return [
        Chart(name, partial(plot_signal, result, name))
        for name in result.signals
        if wanted(name)
        and name not in result.followed.values()
        and f"{name}_hat" not in data
        and f"{name.removesuffix('_threshold')}_threshold" not in data
    ]


def _estimates(result: Result) -> Section:
    names = [name.removesuffix("_hat") for name in result.trajectory if name.endswith("_hat")]
    confidence = result.scenario.estimator.confidence
    text = (
        f"The bounds are Chebyshev's: if the model is right, they all hold with a probability of at least "
        f"{confidence:.0%}, whatever the shape of the error."
    )
    return Section(
        "Estimates", text, [Chart(name, partial(plot_signal, result, name)) for name in names[:_MOST_CHARTS]]
    )


def _life(result: Result) -> Section:
    if not result.predictions:
        return Section("Predicted life")
    if result.maintenance:
        words = "Each prediction takes the plan of its time as kept to the end, and no work as done."
        return Section(
            "Predicted life", words, [Chart("Remaining life over time", partial(plot_life, result))]
        )
    when = format_time(result.predictions[telling_prediction(result)].time, result.time_unit)
    charts = [
        Chart("Predicted end of life over time", partial(plot_life, result)),
        Chart(f"End of life as predicted at {when}", partial(plot_distributions, result)),
    ]
    return Section("Predicted life", "Each prediction takes the plan of its time as kept to the end.", charts)


def _totals(result: Result) -> Section:
    rows = [
        (
            name.replace("_", " "),
            *(amount(x[name], unit, 5) for x in (result.totals, result.totals_at_target)),
        )
        for name, unit in result.total_units.items()
    ]
    if not rows:
        return Section("Totals")
    table = [("", "Whole run", "Up to the target life"), *rows]
    return Section("Totals", table=table if result.target_life else [row[:2] for row in table])


def innovation_section(checks: dict[str, InnovationCheck]) -> Section:
    rows = [(name, c.count, c.size, c.bias, c.correlation) for name, c in checks.items()]
    text = (
        "A filter that fits has innovations of size 1, with no bias and no correlation. A size below 1 and a "
        "negative correlation mean that it is cautious; a size above 1 or a positive correlation, too sure."
    )
    return Section(
        "Innovation checks",
        text,
        table=[("Sensor", "Readings", "Size", "Bias", "Correlation"), *rows] if rows else (),
    )
