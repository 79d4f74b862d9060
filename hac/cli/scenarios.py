"""`hac list`, `hac show` and `hac run`."""

import tomllib
from pathlib import Path
from typing import Annotated

import typer

from hac.cli.common import Changes, Json, Out, ScenarioName, Seed, finish, folder_for, load_scenario, working
from hac.errors import InputError, unknown
from hac.files import check_folder
from hac.scenarios import built_in


def list_scenarios() -> None:
    """List the built-in scenarios."""
    width = max(map(len, built_in()))
    for name, path in built_in().items():
        print(f"{name:{width}}  {tomllib.loads(path.read_text(encoding='utf-8'))['title']}")


def show(name: Annotated[str, typer.Argument(help="A built-in scenario.")]) -> None:
    """Print a built-in scenario as TOML, ready to edit."""
    if name not in built_in():
        raise unknown("scenario", name, built_in())
    print(built_in()[name].read_text(encoding="utf-8"), end="")


def run(
    scenario: ScenarioName,
    changes: Changes = None,
    seed: Seed = None,
    out: Out = None,
    log: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Also write every reading and input as CSV, for hac monitor."),
    ] = None,
    json: Json = False,
) -> None:
    """Simulate one life, and write its results and report."""
    folder = folder_for(out, scenario)
    with working("Simulating") as progress:
        from hac.report.life import FILES, save_result
        from hac.simulation.result import sentences
        from hac.simulation.run import live

        settings = load_scenario(scenario, changes, seed)
        check_folder(folder, FILES)
        if log and log.resolve() in [(folder / name).resolve() for name in FILES]:
            raise InputError(f"--log cannot be {log}, which is one of the run's results")
        result = live(settings, None, log, progress)
        save_result(result, folder)
    finish(result.warnings, result.summary(), [*sentences(result), f"Report: {folder / 'report.html'}"], json)
