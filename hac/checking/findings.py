"""What a check finds, and the rule by which it may say that something fails.

A scenario fails only if a test shows an error beyond a stated tolerance. The four checks share `FALSE_ALARMS`
equally, and each divides its share among its own tests (Bonferroni). That bounds the chance of a false alarm
however the tests depend on each other.
"""

from dataclasses import dataclass
from typing import Literal

FALSE_ALARMS = 0.01
LEVEL = FALSE_ALARMS / 4
FEWEST = 20
"""With fewer lives than this, a test that finds nothing has shown nothing."""

Verdict = Literal["holds", "fails", "unknown"]


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. `holds` is None if the lives could not tell."""

    name: str
    holds: bool | None
    message: str


def chance_of(hits: int, count: int, share: float) -> float:
    """The probability of so many hits or more, if each of `count` trials hits with probability `share`."""
    from scipy.special import bdtrc

    return float(bdtrc(hits - 1, count, share)) if hits else 1.0


def too_few(name: str, count: int, what: str = "lives") -> Finding:
    return Finding(name, None, f"Only {count} {what}, and it takes {FEWEST} to tell. Ask for more runs.")
