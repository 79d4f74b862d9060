"""A `Plan`, and plans that are made of others."""

import copy
import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hac.aliases import Floats, Ints
from hac.errors import InputError
from hac.planners.decisions import Decision


@dataclass(frozen=True)
class Plan:
    """What to add to the mission's reference, and the values of the other decisions.

    Attributes
    ----------
    offsets
        One number; or one row for each of `times`, with one number a channel.
    times
        When each row comes into force. The first also holds before its time, and the last for ever.
    feasible
        False if no allowed plan meets the target at the risk, and this is the best that was found.
    note
        A warning for the user, such as why the planner fell back on this plan.
    decisions
        By its name in `decide`, the value of a parameter or an input: one number, or one for each of `times`.
        A decision that is not named has the scenario's own value.
    """

    offsets: Any = 0.0
    times: Any = (0.0,)
    feasible: bool = True
    note: str = ""
    decisions: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        times, offsets = np.array(self.times, float).ravel(), np.array(self.offsets, float)
        if not isinstance(self.decisions, Mapping):
            raise InputError('the decisions of a Plan are given by name, as in {"controller.kp": 0.5}')
        if self.decisions and not offsets.ndim:
            offsets = np.full(len(times), offsets)
        if (
            not len(times)
            or not offsets.size
            or (len(times) > 1 and offsets.shape[:1] != times.shape)
            or np.isnan(times).any()
            or not np.isfinite(offsets).all()
            or (np.diff(times) < 0).any()
        ):
            raise InputError(
                "a Plan needs finite offsets, with one row for each of its times, in rising order"
            )
        object.__setattr__(self, "times", times)
        object.__setattr__(self, "offsets", offsets.reshape(len(times), -1))
        decisions = {str(name): np.array(value, float).ravel() for name, value in self.decisions.items()}
        for name, values in decisions.items():
            if len(values) not in (1, len(times)) or not np.isfinite(values).all():
                raise InputError(f"a Plan needs one finite value of {name}, or one for each of its times")
        object.__setattr__(self, "decisions", {k: np.resize(x, len(times)) for k, x in decisions.items()})

    @property
    def acts(self) -> bool:
        """Whether it has any offset, or names any decision."""
        return bool(self.offsets.any() or self.decisions)

    def later(self, by: float) -> "Plan":
        """The same plan by a clock that is so far ahead."""
        other = copy.copy(self)
        object.__setattr__(other, "times", self.times + by)
        return other

    def rows_at(self, time: ArrayLike) -> Ints:
        """Which of its `times` is the last to have come, at each time."""
        return np.maximum(np.searchsorted(self.times, time, side="right") - 1, 0)

    def at(self, time: ArrayLike) -> Floats:
        """The offsets in force at each time."""
        return self.offsets[self.rows_at(time)]


def blend(*plans: Plan) -> Callable[[float], Plan]:
    """The plans on the straight lines from the first, at 0, to the second, at 1, and so on."""
    times = functools.reduce(np.union1d, (plan.times for plan in plans))
    rows = [plan.at(times) for plan in plans]

    def between(position: float) -> Plan:
        k, share = divmod(position, 1)
        start = rows[int(k)]
        return Plan(start + share * (rows[int(k) + 1] - start), times) if share else plans[int(k)]

    return between


def followed(plan: Plan, time: float, sequel: Plan, decisions: Sequence[Decision] = ()) -> Plan:
    """One plan until `time`, and another from then on."""
    before = np.append(0.0, plan.times[(plan.times > 0) & (plan.times < time)])
    after = np.append(time, sequel.times[sequel.times > time])
    channels = max(plan.offsets.shape[1], sequel.offsets.shape[1])
    rows = [
        np.broadcast_to(p.at(times), (len(times), channels)) for p, times in ((plan, before), (sequel, after))
    ]
    settings = {
        d.name: np.concatenate(
            [
                p.decisions[d.name][p.rows_at(times)]
                if d.name in p.decisions
                else np.full(len(times), d.initial)
                for p, times in ((plan, before), (sequel, after))
            ]
        )
        for d in decisions
    }
    return Plan(np.vstack(rows), np.append(before, after), decisions=settings)
