"""The audit of totals. They are compared per unit of time lived, since the lives have an audit of their own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hac.aliases import Floats
from hac.native.lower import evaluator
from hac.prognosis.audit.finding import Finding
from hac.prognosis.method import Cloud, Trip
from hac.prognosis.stepping import EverySample
from hac.prognosis.totals import TOTAL, channels, sums

_OF_TOTAL = 0.03
_SLIGHT = 1e-6  # of each state: what so small a change does to a total is not worth telling apart


@dataclass(frozen=True)
class Count:
    """A shortcut's rate of one total against the simulator's, in one or more respects."""

    name: str
    size: Floats
    off: Floats
    error: Floats
    """The standard error of how far it is `off`."""
    slight: float

    @property
    def allowed(self) -> Floats:
        return _OF_TOTAL * self.size + self.slight

    def within(self, errors: float, tolerances: float = 1.0) -> bool:
        """Whether it is within so many tolerances, with so many standard errors added."""
        return bool((abs(self.off) + errors * self.error <= tolerances * self.allowed).all())

    @property
    def share(self) -> float:
        return float(np.max(abs(self.off) / (self.allowed / _OF_TOTAL)))


def slight_rates(exact: EverySample, cloud: Cloud, trip: Trip) -> dict[str, float]:
    """For each total, a rate that rounding can account for. A total that should be zero has no other measure."""
    if not (rates := sums(exact.model)):
        return {}
    levels = abs(trip.reference.values).max(axis=(0, 1)).tolist()
    values = cloud.typical() | dict(zip(channels(exact.model, exact.law), levels, strict=True))
    values |= {"time": cloud.time}
    nudged = {k: x * (1 + _SLIGHT * (i + 1)) for i, (k, x) in enumerate(values.items()) if k in cloud.states}
    rate = evaluator(tuple(rates.values()))
    changes = np.nan_to_num(abs(rate(values | nudged) - rate(values)), posinf=0.0) + 1e-300
    return dict(zip(rates, changes.tolist(), strict=True))


def rate_and_spread(totals: Floats, lived: Floats) -> Floats:
    """For each row of samples: the total per unit of time, and its 5 and 95 % quantiles if it were normal."""
    time = np.maximum(lived.mean(axis=-1, keepdims=True), 1e-300)
    rate = totals.mean(axis=-1, keepdims=True) / time
    spread = (totals - rate * lived).std(axis=-1, keepdims=True) / time
    return np.asarray(rate + spread * [0.0, -1.645, 1.645])


def noted(found: Finding, counts: list[Count], wrong: Mapping[str, bool]) -> Finding:
    """The finding with what was seen of the totals. One that is `wrong` gives the reason."""
    found = replace(found, miscount=max((count.share for count in counts), default=0.0))
    for count in (count for count in counts if wrong[count.name]):
        name, share = count.name.removeprefix(TOTAL), math.ceil(min(100 * count.share, 1e6))
        how = f"is off by {share:,} %" if not count.within(0) else "is not known closely enough"
        return replace(found, agrees=False, reason=found.reason or f"its total {name} {how}")
    return found
