"""Whether the planner keeps its risk: a binomial test on the lives that missed their target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hac.aliases import Floats
from hac.checking.findings import FEWEST, LEVEL, Finding, chance_of
from hac.checking.mismatch import surprises
from hac.scenarios.setup import Setup
from hac.studies.result import percent
from hac.studies.statistics import CONFIDENCE, binomial_interval


@dataclass(frozen=True, eq=False)
class Outcomes:
    """The lives under the planner."""

    ends: Floats
    """Infinite for those that outlived the duration."""
    target: float
    allowed: float
    early: int
    undecided: int
    hopeless: int
    """The early ones for which the planner had said that it could not meet the target."""


def judge_risk(setup: Setup, lives: Outcomes, failing: Sequence[str]) -> Finding:
    """`failing` names the other checks that failed."""
    count, allowed = len(lives.ends), lives.allowed
    low, high = binomial_interval(lives.early, lives.early + lives.undecided, count)
    said = (
        f"{lives.early} of {count} lives missed the target, against an allowed {100 * allowed:g} % "
        f"({percent(CONFIDENCE)} % interval: {percent(float(low))} to {percent(float(high))} %)."
    )
    if chance_of(lives.early, count, allowed) < LEVEL:
        return Finding("risk", False, f"{said} {_cure(setup, lives, failing)}")
    if lives.undecided:
        return Finding(
            "risk", None, f"{said} The duration cut {lives.undecided} short of it: raise the duration."
        )
    if count < (needed := max(math.ceil(1 / allowed - 1e-9), FEWEST)):
        return Finding("risk", None, f"{said} It takes at least {needed:,} runs to test so small a risk.")
    return Finding("risk", True, said)


def _cure(setup: Setup, lives: Outcomes, failing: Sequence[str]) -> str:
    if events := surprises(setup, lives.target, ("plant", "controller", "sensors")):
        return f"The risk does not cover the event that sets {events}. Plan more often, or aim for a longer life."
    if failing:
        return f"The planner relies on the {' and the '.join(failing)}, so mend that first."
    if 2 * lives.hopeless > lives.early:
        return "No allowed reference could meet it. Widen planner.low and planner.high, or lower the target."
    return 'Plan more often with planner.every, raise predictor.samples, or use predictor.method = "full".'
