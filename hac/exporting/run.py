"""`export`."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from hac.errors import InputError, unknown
from hac.exporting import ports
from hac.exporting.cues import has_ramps
from hac.exporting.fmu import archive
from hac.exporting.sources import Design
from hac.files import write_folder
from hac.policies.planner import PolicyPlanner
from hac.scenarios.scenario import Scenario, check_is_scenario
from hac.scenarios.setup import Setup

_LOOSE = (
    "The exported policy is never worked out anew. Set planner.fixed = true, so that a run or a study "
    "simulates what is exported."
)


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
    check_is_scenario(scenario)
    if scenario.maintained and plant:
        warnings.warn(
            "The exported plant is one life, so the scenario's maintenance is left out.", stacklevel=2
        )
        scenario = scenario.with_changes(maintenance=None)
    if scenario.maintained:
        raise InputError(
            'maintenance is not exported, since the code serves one life. Set maintenance.kind = "none". After a '
            "repair, the machine can start its state anew, or reset the states of one part."
        )
    loose = not plant and isinstance(scenario.planner, PolicyPlanner) and not scenario.planner.fixed
    if loose:
        scenario = scenario.with_changes(planner=scenario.planner.with_changes(fixed=True))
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
        for difference in (*[_LOOSE] * loose, *_differences(setup)):
            warnings.warn(difference, stacklevel=2)
    write_folder(folder, files)
    return [folder / file for file in files]


def _differences(setup: Setup) -> Iterator[str]:
    """What a run does otherwise. A change of the demand is an input, and one of the plant is for the filter to find."""
    keys = dict.fromkeys(key for event in setup.scenario.events for key in event.set)
    told = [
        k
        for k in keys
        if k.startswith(("controller.", "estimator.", "planner.")) and k != "controller.reference"
    ]
    if told:
        yield (
            f"The events that set {', '.join(told)} are not exported. The code keeps its first settings, so from "
            "then on it differs from a run of this scenario."
        )
    if isinstance(setup.planner, PolicyPlanner) and has_ramps(setup):
        yield (
            "The mission has ramps. A run decides for the middle of each, and the exported policy for the demand "
            "of the moment, so their decisions differ."
        )
