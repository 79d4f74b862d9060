"""Records gathered into columns, at a few bytes a value, in an order that does not depend on their arrival."""

import contextlib
import functools
import sys
from typing import Any

import numpy as np

from hac.errors import InputError, kind_of_warning
from hac.prognosis.forecaster import Verdict, worst
from hac.reads import UNSTEADY
from hac.scenarios.events import Draws, draw_plant, timeline
from hac.scenarios.setup import Setup
from hac.studies.design import Design
from hac.studies.worker import Record

CRASHED = "crashed"
_NUMBERS = ("time", "end_of_life", "target_life", "target_met", "detected_at", "restarts")
_GROUPS = ("drawn", "totals", "totals_at_target", "maintenance")
_MOST_WARNINGS = 200


class Ledger:
    """Each array has a row for each setting and a column for each run. What a life lacks is NaN or None."""

    def __init__(self, design: Design) -> None:
        self.design, shape = design, (len(design.scenarios), design.runs)
        self._blank = functools.partial(np.full, shape, np.nan)
        self.setups = [Setup(scenario) for scenario in design.scenarios]
        self.done = np.zeros(shape, bool)
        self.failure, self.error = np.full(shape, None, object), np.full(shape, None, object)
        self.numbers = {name: self._blank() for name in _NUMBERS}
        self.groups: dict[str, dict[str, Any]] = {name: {} for name in _GROUPS}
        self.verdicts: list[Verdict | None] = [None] * shape[0]
        """For each setting, that of the life whose predictor can be trusted least."""
        self._warnings: dict[str, tuple[int, tuple[int, int], str]] = {}
        self._files: dict[str, str] = {}

    @property
    def unsteady_files(self) -> list[str]:
        """The files that were not the same each time that a life read them."""
        return sorted(name for name, digest in self._files.items() if digest == UNSTEADY)

    @property
    def crashed(self) -> Any:
        return self.error.astype(bool)

    def add(self, record: Record) -> None:
        place = record["setting"], record["run"]
        if record["run"] >= self.design.runs or self.done[place]:
            return
        self.done[place] = True
        for name, digest in record.get("files", {}).items():
            self._files[name] = digest if self._files.get(name, digest) == digest else UNSTEADY
        if "error" in record:
            self.error[place] = sys.intern(record["error"] or CRASHED)
            record = {"failure": CRASHED, "drawn": self._drawn(*place)}
        self.failure[place] = record["failure"] and sys.intern(record["failure"])
        for name, column in self.numbers.items():
            column[place] = record.get(name)
        for group, columns in self.groups.items():
            for name, value in record.get(group, {}).items():
                if name not in columns:
                    columns[name] = self._blank()
                columns[name][place] = value
        if verdict := record.get("verdict"):
            both = sorted([self.verdicts[place[0]], Verdict(**verdict)], key=repr)  # so a tie has one winner
            self.verdicts[place[0]] = worst(both)
        kinds = {kind_of_warning(text): text for text in record.get("warnings", ())}
        for kind, text in kinds.items():
            if kind in self._warnings or len(self._warnings) < _MOST_WARNINGS:
                count, first, words = self._warnings.get(kind, (0, place, text))
                self._warnings[kind] = (count + 1, *min((first, words), (place, text)))

    def warnings(self) -> list[tuple[int, tuple[int, int], str]]:
        """For each kind, the commonest first: how many lives had it, the first of them, and its words there."""
        return sorted(self._warnings.values(), key=lambda entry: (-entry[0], *entry[1:]))

    def _drawn(self, setting: int, run: int) -> dict[str, float]:
        """What a life that left no record had drawn, since that may be why it crashed."""
        draws = Draws(self.design.seed_of(run))
        with contextlib.suppress(InputError):  # a drawn value that is refused is still wanted
            draw_plant(self.setups[setting].plant, draws)
            timeline(self.setups[setting], draws)
        return draws.values
