"""`export`."""

import os
import warnings
from pathlib import Path

from hac.errors import InputError, unknown
from hac.exporting import ports
from hac.exporting.fmu import archive
from hac.exporting.sources import Design
from hac.files import write_folder
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup


def export(
    scenario: Scenario, out: str | os.PathLike[str], *, to: str = "c", name: str = "hac", plant: bool = False
) -> list[Path]:
    """Write what runs on the machine, and return the files.

    Parameters
    ----------
    out
        A folder. For an FMU it may be the file itself, ending in .fmu.
    to
        "c" for C99, with a program that replays a log; or "fmu" for a co-simulation unit with its sources.
    name
        What the files and the names in C start with.
    plant
        Export the true plant instead, as an FMU, with the values and the noise of the scenario's seed.
    """
    if to not in ("c", "fmu"):
        raise unknown("form to export to:", to, ["c", "fmu"])
    if plant and to == "c":
        raise InputError("the plant is exported only as an FMU, which holds its sources in C: add --to fmu")
    setup, folder = Setup(scenario), Path(out)
    files: dict[str, str | bytes] = {}
    if to == "c":
        design = Design(setup, name)
        files |= design.library() | {"replay.c": design.replay()}
    else:
        contents = ports.true_plant(setup, name) if plant else ports.controller(Design(setup, name))
        named = folder.suffix.lower() == ".fmu" and not folder.is_dir()
        folder, file = (folder.parent, folder.name) if named else (folder, f"{contents.name}.fmu")
        files[file] = archive(setup, contents)
    if not plant:
        _warn_of_events(setup)
    write_folder(folder, files)
    return [folder / file for file in files]


def _warn_of_events(setup: Setup) -> None:
    """A change of the demand is an input, and what happens to the plant is for the filter to find out."""
    keys = dict.fromkeys(key for event in setup.scenario.events for key in event.set)
    told = [
        k
        for k in keys
        if k.startswith(("controller.", "estimator.", "planner.")) and k != "controller.reference"
    ]
    if told:
        warnings.warn(
            f"The events that set {', '.join(told)} are not exported. The code keeps its first settings, so from "
            "then on it differs from a run of this scenario.",
            stacklevel=3,
        )
