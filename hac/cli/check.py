"""`hac check`."""

from typing import Annotated

import typer

from hac.cli.common import Changes, Json, Out, ScenarioName, Seed, finish, folder_for, load_scenario, working
from hac.cli.study import Workers
from hac.files import check_folder

Runs = Annotated[
    int | None, typer.Option(metavar="N", help="The number of lives for each test. By default 100.")
]


def check(
    scenario: ScenarioName,
    runs: Runs = None,
    changes: Changes = None,
    workers: Workers = None,
    seed: Seed = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Test whether a scenario's step, filter, predictions and risk can be trusted.

    The exit status is 0 whatever the verdict.
    """
    with working("Simulating lives") as progress:
        from hac.checking import run
        from hac.checking.result import sentences
        from hac.report.check import FILES, save_check

        loaded, folder = load_scenario(scenario, changes, seed), folder_for(out, scenario, "-check")
        check_folder(folder, FILES)
        found = run.check(loaded, run.RUNS if runs is None else runs, workers=workers, progress=progress)
        save_check(found, folder)
    finish(found.warnings, found.summary(), [*sentences(found), f"Report: {folder / 'report.html'}"], json)
