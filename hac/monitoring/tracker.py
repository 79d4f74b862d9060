"""The working parts of a monitor, which are all that rows change and all that a state holds."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hac.aliases import Floats
from hac.errors import InputError
from hac.logs.intake import Intake
from hac.logs.steps import SETTLED, SIGNALS, TIME
from hac.monitoring import state as state_file
from hac.monitoring.feed import Feed
from hac.monitoring.follower import Follower
from hac.native.arrays import named_arrays
from hac.scenarios.setup import Setup

OnAdvice = Callable[[dict[str, float]], None] | None


class Snapshot(NamedTuple):
    """A tracker at one moment: its plain values, and the arrays that have left their initial values."""

    values: dict[str, Any]
    arrays: dict[str, np.ndarray]


class Tracker:
    """Passes rows through the intake to the filter, and lets the advisor look ahead when it is due."""

    def __init__(
        self, setup: Setup, snapshot: Snapshot | None = None, follower: Follower | None = None
    ) -> None:
        self.setup, self.whole = setup, True
        self.begin(follower or Follower(setup))
        if snapshot is None:
            self.follower.move_to(0.0)
        else:
            with state_file.damage_refused():
                self._restore(snapshot)

    def begin(self, follower: Follower) -> None:
        """Start on a machine that is new."""
        self.follower, self.advisor = follower, follower.advisor
        assert self.advisor.observer
        self.observer = self.advisor.observer
        self.intake = Intake(self.setup, self.observer, self.advisor.reach)
        self.feed = Feed(self.observer, self.intake.width)
        self._fresh = {name: state_file.digest(array) for name, array in self._arrays().items()}

    @property
    def time(self) -> float:
        """That of the last row."""
        return self.intake.time

    @property
    def rows(self) -> int:
        return self.intake.rows

    def by_the_log(self, times: Floats) -> Floats:
        """Times of its parts by the log's clock. Only maintenance sets the two apart."""
        return times

    def comparable(self, rows: Floats, started: bool) -> tuple[int, Floats]:
        """How many of these rows are too old to compare with what was taken, and the rest as the intake has them.

        `started` says that rows before these could be compared.
        """
        return 0, rows

    def upkeep(self) -> dict[str, Any] | None:
        return None

    def warnings(self) -> list[str]:
        return []

    def require_whole(self) -> None:
        if not self.whole:
            raise InputError(
                "this monitor is in the middle of a sample. If it was stopped there, make a new one from its state."
            )

    def take(
        self,
        rows: Floats,
        where: Callable[[int], str],
        on_advice: OnAdvice = None,
    ) -> int:
        """Work through rows, and return how many were repeats. A refused row leaves those before it taken."""
        self.require_whole()
        follower, position, repeats = self.follower, 0, 0
        while position < len(rows):
            self.whole = False
            taken = self.intake.take(rows, position, follower.next_change)
            k = -1
            while k + 1 < len(taken.steps):
                k, flags = self.feed.run(taken.steps, k + 1, follower.next_due - 1e-6 * self.setup.dt)
                step = taken.steps[k]
                follower.heed(flags, float(step[TIME]))
                if step[SETTLED]:
                    follower.move_to(float(step[TIME]))
                    if follower.look_ahead(step[SIGNALS + self.intake.width :]) and on_advice:
                        on_advice(dict(zip(follower.advice_columns, follower.latest, strict=True)))
            self.whole, position, repeats = True, taken.position, repeats + taken.repeats
            if taken.problem:
                raise InputError(f"{where(position)}: {taken.problem}")
        return repeats

    def snapshot(self) -> Snapshot:
        self.require_whole()
        arrays = self._arrays()
        return Snapshot(
            {"events": self._events(), "advisor": copy.deepcopy(self.follower.snapshot())},
            {name: a.copy() for name, a in arrays.items() if state_file.digest(a) != self._fresh[name]},
        )

    def _restore(self, snapshot: Snapshot) -> None:
        arrays = self._arrays()
        initial = {name: array.copy() for name, array in arrays.items()}
        self.follower.restore(copy.deepcopy(snapshot.values["advisor"]))
        state_file.check_same(
            {"the events so far": snapshot.values["events"]}, {"the events so far": self._events()}
        )
        state_file.put_back(initial | snapshot.arrays, arrays)

    def _events(self) -> list[object]:
        return state_file.describe_changes(self.follower.changes[: self.follower.done])

    def _arrays(self) -> dict[str, np.ndarray]:
        parts = {"filter": self.observer.filter.data, "observer": self.observer.snapshot()}
        parts |= {"log": self.intake.snapshot(), "record": self.feed.snapshot()}
        return {key: a for name, part in parts.items() for key, a in named_arrays(part, name).items()}
