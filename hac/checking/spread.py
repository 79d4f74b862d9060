"""Whether the truth lies within the filter's spread: a binomial test for each state at each time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hac.aliases import Floats
from hac.checking.findings import FEWEST, LEVEL, Finding, chance_of, too_few
from hac.checking.mismatch import differences, surprises
from hac.checking.probe import OUTSIDE, Notes
from hac.model.units import format_time
from hac.scenarios.setup import Setup

TOLERATED = 2 * OUTSIDE
_NEGLIGIBLE = 0.001  # of the range that a state covers; no interval counts as narrower


@dataclass(frozen=True, eq=False)
class Errors:
    """One state's errors at one time, a life each, in half-widths of the filter's interval from its middle."""

    state: str
    time: float
    values: Floats

    @property
    def outside(self) -> int:
        return int(np.sum(~(np.abs(self.values) <= 1)))


def errors_of(notes: Sequence[Notes], times: Sequence[float]) -> list[Errors]:
    rows: dict[str, dict[int, list[list[float]]]] = {}
    for life in notes:
        for k, estimates in enumerate(life["estimates"]):
            for name, row in estimates.items():
                rows.setdefault(name, {}).setdefault(k, []).append(row)
    found = []
    for name, by_time in rows.items():
        truths = np.array([row[0] for table in by_time.values() for row in table])
        slack = _NEGLIGIBLE * np.ptp(truths) + 1e-6 * np.abs(truths).max() + 1e-300
        for k, table in sorted(by_time.items()):
            true, low, high = np.array(table).T
            found.append(
                Errors(name, times[k], (true - (low + high) / 2) / np.maximum((high - low) / 2, slack))
            )
    return found


def judge_spread(setup: Setup, errors: Sequence[Errors]) -> Finding:
    if not errors:
        return Finding("filter", None, "The filter gave no estimate of a state that the plant has.")
    interval = f"the filter's {100 * (1 - OUTSIDE):g} % interval"
    chances = [chance_of(e.outside, len(e.values), TOLERATED) for e in errors]
    if wrong := [e for e, chance in zip(errors, chances, strict=True) if chance < LEVEL / len(errors)]:
        states = list(dict.fromkeys(e.state for e in wrong))
        first = min(wrong, key=lambda e: (e.time, -e.outside))
        others = [name for name in states if name != first.state]
        return Finding(
            "filter",
            False,
            f"At {format_time(first.time, setup.unit)}, the true {first.state} was outside {interval} in "
            f"{first.outside} of {len(first.values)} lives. "
            + f"It also misses {', '.join(others)}. " * bool(others)
            + _cure(setup, states, first.time),
        )
    if (count := max(len(e.values) for e in errors)) < FEWEST:
        return too_few("filter", count)
    share = 1 - sum(e.outside for e in errors) / sum(len(e.values) for e in errors)
    return Finding(
        "filter", True, f"The truth was within {interval} in {100 * share:.0f} % of the estimates."
    )


def _cure(setup: Setup, states: list[str], time: float) -> str:
    if events := surprises(setup, time, ("plant", "sensors")):
        return (
            f"It is not told of the event that sets {events}. Let it follow such changes with "
            'estimator.process_variance, or supervisor.kind = "restart".'
        )
    if stated := differences(setup, states):
        return " ".join(stated[:3])
    if setup.scenario.estimator.kind == "pf":
        return "Raise estimator.particles, or give its constants some estimator.process_variance."
    return 'The model is right, so the filter is too crude for it. Use estimator.kind = "pf".'
