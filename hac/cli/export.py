"""`hac export`."""

from pathlib import Path
from typing import Annotated

import typer

from hac.cli.common import Changes, ScenarioName, Seed, folder_for, load_scenario, working

To = Annotated[str, typer.Option(metavar="c|fmu", help="C99 with a program that replays a log, or an FMU.")]
Place = Annotated[
    Path | None, typer.Option(metavar="PATH", help="A folder, or a file NAME.fmu. By default under results/.")
]
Plant = Annotated[bool, typer.Option("--plant", help="Export the true plant instead, as an FMU.")]
Name = Annotated[str, typer.Option(metavar="WORD", help="What the files and the names in C start with.")]


def export(
    scenario: ScenarioName,
    to: To = "c",
    out: Place = None,
    changes: Changes = None,
    name: Name = "hac",
    plant: Plant = False,
    seed: Seed = None,
) -> None:
    """Write the controller, the filter and the policy as code for the machine."""
    with working("Exporting"):
        from hac.exporting import run

        place = folder_for(out, scenario, f"-{to}")
        written = run.export(load_scenario(scenario, changes, seed), place, to=to, name=name, plant=plant)
    print("\n".join(f"Wrote {path}" for path in written))
