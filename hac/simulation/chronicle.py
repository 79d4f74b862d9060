"""The results of a maintained plant's lives as one, by the run's clock and in bounded memory."""

import copy
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.errors import kind_of_warning
from hac.estimators import consistency
from hac.prognosis.forecaster import worst
from hac.prognosis.totals import TOTAL
from hac.scenarios.events import ignored_settings
from hac.scenarios.setup import Setup
from hac.simulation.result import Result
from hac.simulation.spell import Spell

_ROWS, _MOST_WARNINGS = 4095, 20
_RAISED = (
    "The planner raised the reference above the mission's, which counts as output gained. If that is how it spares "
    "the plant, the lost output and its cost are wrong: name the plant's output in maintenance.output."
)


class Chronicle:
    def __init__(self, setup: Setup, detail: bool) -> None:
        assert setup.aims
        self._dt, self._detail = setup.dt, detail
        self._general = (*ignored_settings(setup), *setup.aims.warnings)
        self._so_far: Result | None = None
        self.delivered = 0.0
        """The integral of the reference that was followed."""
        self._by_reference, self._raised = setup.aims.programme.settings.output is None, False
        self._tallies: dict[str, Floats] = {}
        self._lives, self._counts = 0, Counter[str]()
        self._warnings: dict[str, str] = {}

    def totals(self, spell: Spell | None = None) -> dict[str, float]:
        """With those of a life that has not been added."""
        both = [self._so_far.totals if self._so_far else {}, spell.rig.totals if spell else {}]
        return {name: sum(totals.get(name, 0.0) for totals in both) for name in both[0] | both[1]}

    def add(self, spell: Spell) -> None:
        new, old, observer = self._by_the_run(spell), self._so_far, spell.steward.observer
        kinds = {kind_of_warning(text): text for text in new.warnings if text not in self._general}
        self._lives, self._counts = self._lives + 1, self._counts + Counter(kinds.keys())
        self._warnings = dict(list((self._warnings | kinds | self._warnings).items())[:_MOST_WARNINGS])
        delivered, asked = _amounts(spell).tolist()
        self.delivered += delivered
        self._raised |= self._by_reference and delivered > asked * (1 + 1e-3)
        if observer:
            rows = zip(observer.filter.sensors, observer.watch.tally, strict=True)
            self._tallies = {name: self._tallies.get(name, 0.0) + row for name, row in rows}
        if old is None:
            self._so_far = new
            return
        before = {TOTAL + name: total for name, total in old.totals.items()}
        trajectory = {
            name: np.append(column, new.trajectory[name] + before.get(name, 0.0))
            for name, column in old.trajectory.items()
        }
        self._so_far = replace(
            old,
            detected_at=new.detected_at if old.detected_at is None else old.detected_at,
            trajectory=self._thinned(trajectory),
            totals=self.totals(spell),
            findings=new.findings,
            verdict=worst([old.verdict, new.verdict]),
            **{
                key: getattr(old, key) + getattr(new, key)
                for key in ("restarts", "predictions", "unplanned", "plans")
            },
        )

    def including(self, spell: Spell, time: float) -> "Chronicle":
        """A copy that ends with the life in progress, at this time."""
        whole = copy.copy(self)
        whole.add(spell)
        whole.end_at(time)
        return whole

    def end_at(self, time: float) -> None:
        assert self._so_far
        rows = self._so_far.trajectory
        if rows["time"][-1] < time - 1e-6 * self._dt:
            rows = {name: np.append(x, time if name == "time" else x[-1]) for name, x in rows.items()}
            self._so_far = replace(self._so_far, trajectory=self._thinned(rows))

    def result(self) -> Result:
        assert self._so_far
        found = [
            f"In {self._counts[kind]} of {self._lives} lives, " * (self._lives > 1)
            + f"{'by' if self._lives > 1 else 'By'} the machine's own clock: {text}"
            for kind, text in self._warnings.items()
        ]
        checks = {
            name: consistency.check(row) for name, row in self._tallies.items() if row[consistency.COUNT]
        }
        return replace(
            self._so_far, innovations=checks, warnings=(*self._general, *[_RAISED] * self._raised, *found)
        )

    def _by_the_run(self, spell: Spell) -> Result:
        result, when = spell.result(), spell.steward.by_the_run
        plans = result.plans if self._detail else ()
        times = np.array([*(p.time for p in result.predictions), *(time for time, _ in plans)])
        lag = dict(zip(times.tolist(), (when(times) - times).tolist(), strict=True))
        moved = {id(p): p.later(lag[p.time]) for p in (*result.predictions, *result.unplanned)}
        return replace(
            result,
            detected_at=None if result.detected_at is None else float(when(result.detected_at)),
            restarts=tuple(when(np.array(result.restarts)).tolist()),
            predictions=tuple(moved[id(p)] for p in result.predictions),
            unplanned=tuple(moved[id(p)] for p in result.unplanned),
            plans=tuple((time + lag[time], plan.later(lag[time])) for time, plan in plans),
            trajectory=result.trajectory | {"time": when(result.trajectory["time"])},
        )

    def _thinned(self, trajectory: dict[str, Floats]) -> dict[str, Floats]:
        """The first row in each of a few thousand equal stretches, and the last row."""
        times = trajectory["time"]
        width = self._dt * 2 ** math.ceil(math.log2(max(times[-1] / self._dt / (_ROWS - 1), 1.0)))
        kept = np.append(np.unique(np.floor(times[:-1] / width + 1e-6), return_index=True)[1], len(times) - 1)
        return {name: column[kept] for name, column in trajectory.items()}


def _amounts(spell: Spell) -> Floats:
    """The integrals of the reference and of the mission."""
    rig, follows = spell.rig, len(spell.rig.control.law.follows)
    edges = np.array([*(turn.time for turn in rig.turns), rig.time])
    middles = (edges[1:] + edges[:-1]) / 2
    both = np.array([rig.channels_at(middles)[:, :follows], spell.demand(middles)])
    return np.asarray(abs(both).sum(axis=2) @ np.diff(edges))
