"""The commands for a machine's own log: monitor and calibrate."""

import contextlib
import re
import sys
from pathlib import Path
from typing import Annotated

import typer

from hac.cli.common import Changes, Json, Out, ScenarioName, Seed, finish, folder_for, load_scenario, warn
from hac.cli.fitting import DateOrder, Decimal
from hac.errors import InputError
from hac.files import check_folder

Time = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="The column of times or dates.", show_default="time")
]
Columns = Annotated[
    list[str] | None,
    typer.Option(
        "--column",
        metavar="NAME=HEADING",
        help="The log's own heading for a sensor or an input. May be repeated.",
    ),
]
Origin = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="When the plant was in its initial state, or 'first' for the first row.",
        show_default="0, or the first of dates",
    ),
]
TimeUnit = Annotated[
    str | None,
    typer.Option(metavar="UNIT", help="The unit of the log's times, such as h.", show_default="the plant's"),
]


def monitor(
    scenario: ScenarioName,
    log: Annotated[
        str,
        typer.Argument(metavar="LOG", help="A table of times, readings and inputs, or - for standard input."),
    ],
    state: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Carry on from this file, if it exists, and save to it."),
    ] = None,
    changes: Changes = None,
    seed: Seed = None,
    time: Time = None,
    columns: Columns = None,
    origin: Origin = None,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    out: Out = None,
    json: Json = False,
    date_order: DateOrder = None,
) -> None:
    """Estimate a machine's health from its log, predict its life, and advise a reference."""
    from hac.monitoring.assessment import advice_line, sentences
    from hac.monitoring.monitor import Monitor
    from hac.report.monitoring import FILES, save_assessment

    folder, live, told = folder_for(out, scenario, "-monitor"), sys.stderr if json else sys.stdout, set[str]()

    def tell(advice: dict[str, float]) -> None:
        """A stream may never end, so give each advice as it comes, and each kind of warning once."""
        for warning in watcher.warnings:
            kind = re.sub(r"(?<!\w)[-\d.,]*\d(e[-+]\d+)?( (ms|s|min|h|d)\b)?", "", warning)
            warn([] if kind in told else [warning])
            told.add(kind)
        print(advice_line(advice, watcher.time_unit), file=live, flush=True)

    with contextlib.redirect_stdout(sys.stderr):  # what a user's own code prints
        settings = load_scenario(scenario, changes, seed)
        check_folder(folder, FILES)
        watcher = Monitor(settings, state=state, origin=origin, time_unit=time_unit, date_order=date_order)
        found = watcher.read(
            log, columns=_headings(time, columns), decimal=decimal, on_advice=tell if log == "-" else None
        )
        save_assessment(found, folder)
    finish(found.warnings, found.summary(), [*sentences(found), f"Report: {folder / 'report.html'}"], json)


def calibrate(
    scenario: ScenarioName,
    logs: Annotated[list[str], typer.Argument(metavar="LOG...", help="Logs, each from the initial state.")],
    fit: Annotated[
        list[str],
        typer.Option(
            metavar="NAME[=GUESS]",
            help="A parameter, noise, initial state or process_variance.STATE to estimate. May be repeated.",
        ),
    ],
    changes: Changes = None,
    time: Time = None,
    columns: Columns = None,
    origin: Origin = None,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    out: Out = None,
    json: Json = False,
    date_order: DateOrder = None,
) -> None:
    """Estimate a model's parameters and noise levels from logs, with standard errors."""
    from hac.calibration import run
    from hac.calibration.result import sentences
    from hac.report.calibration import FILES, save_calibration
    from hac.scenarios.loading import parse_value

    folder, given = folder_for(out, scenario, "-calibrated"), [text.partition("=") for text in fit]
    guesses = {name.strip(): parse_value(guess) if equals else None for name, equals, guess in given}
    reading = {"origin": origin, "time_unit": time_unit, "decimal": decimal, "date_order": date_order}
    with contextlib.redirect_stdout(sys.stderr):
        settings = load_scenario(scenario, changes)
        check_folder(folder, FILES)
        found = run.calibrate(settings, logs, guesses, columns=_headings(time, columns), **reading)
        save_calibration(found, folder)
    written = f"The scenario with these values: {folder / 'scenario.toml'}"
    finish(found.warnings, found.summary(), [*sentences(found), written], json)


def _headings(time: str | None, columns: list[str] | None) -> dict[str, str]:
    headings = {"time": time} if time else {}
    for text in columns or ():
        name, _, heading = (part.strip() for part in text.partition("="))
        if not name or not heading:
            raise InputError(f"--column takes NAME=HEADING, such as speed=Tacho, not {text!r}")
        headings[name] = heading
    return headings
