"""`hac study`."""

from typing import Annotated, Any

import typer

from hac.cli.common import Changes, Json, Out, ScenarioName, Seed, finish, folder_for, split_setting, working
from hac.errors import InputError

Runs = Annotated[int, typer.Option(metavar="N", help="The number of lives for each setting.")]
Sweeps = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=A,B,C", help="Values to compare. If repeated, every combination is run."),
]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="The number of local processes. By default one a core.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on the Dask cluster with this scheduler.")
]


def study(
    scenario: ScenarioName,
    runs: Runs,
    sweep: Sweeps = None,
    changes: Changes = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    seed: Seed = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Simulate many lives of each setting, and report risk, life and performance.

    The same command resumes an interrupted study, and a larger --runs extends a finished one.
    """
    with working("Simulating lives") as progress:
        from hac.report.study import save_study
        from hac.scenarios.loading import parse_value
        from hac.studies.design import design
        from hac.studies.result import sentences
        from hac.studies.run import carry_out

        values = {key: parse_value(text) for key, text in (split_setting(c, "--set") for c in changes or ())}
        plan = design(scenario, runs, _sweep(sweep or []), values | ({} if seed is None else {"seed": seed}))
        folder = folder_for(out, scenario, f"-study-{plan.identity[:8]}")
        result = carry_out(plan, workers, scheduler, folder, progress)
        save_study(result, folder)
    if all(setting["crashed"] == runs for setting in result.settings):
        raise InputError(
            f"every life crashed (see {folder / 'runs.csv'}). Run 0: {result.columns['error'][0]}"
        )
    finish(result.warnings, result.summary(), [*sentences(result), f"Report: {folder / 'report.html'}"], json)


def _sweep(options: list[str]) -> dict[str, list[Any]]:
    from hac.scenarios.loading import parse_value

    sweep: dict[str, list[Any]] = {}
    for key, text in (split_setting(option, "--sweep") for option in options):
        if key in sweep:
            raise InputError(f"{key} is swept twice: list all its values in one --sweep")
        items = _split(text)
        if not all(item.strip() for item in items):
            raise InputError(f"--sweep {key}={text} has an empty value")
        sweep[key] = [parse_value(item) for item in items]
    return sweep


def _split(text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth, quote = [""], 0, ""
    for character in text:
        if quote:
            quote = "" if character == quote else quote
        elif character in "\"'":
            quote = character
        elif character == "," and not depth:
            items.append("")
            continue
        else:
            depth += (character in "[{") - (character in "]}")
        items[-1] += character
    return items
