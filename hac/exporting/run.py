"""`export`."""

import os
import warnings
from pathlib import Path

from hac.errors import unknown
from hac.exporting.sources import Design
from hac.files import write_folder
from hac.scenarios.scenario import Scenario
from hac.scenarios.setup import Setup


def export(
    scenario: Scenario, out: str | os.PathLike[str], *, to: str = "c", name: str = "hac"
) -> list[Path]:
    """Write what runs on the machine, and return the files.

    Parameters
    ----------
    out
        A folder.
    to
        "c" for C99, with a program that replays a log.
    name
        What the files and the names in C start with.
    """
    if to != "c":
        raise unknown("form to export to:", to, ["c"])
    setup = Setup(scenario)
    design = Design(setup, name)
    files = design.library() | {"replay.c": design.replay()}
    _warn_of_events(setup)
    write_folder(Path(out), files)
    return [Path(out) / file for file in files]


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
