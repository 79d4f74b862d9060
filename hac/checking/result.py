"""What `check` returns."""

from dataclasses import asdict, dataclass

from hac.checking.findings import Finding, Verdict
from hac.checking.quantiles import Ranks
from hac.checking.risk import Outcomes
from hac.checking.spread import Errors
from hac.checking.step import Halving
from hac.scenarios.scenario import Scenario

FORMAT = 1
WORDS: dict[bool | None, Verdict] = {True: "holds", False: "fails", None: "unknown"}


@dataclass(frozen=True)
class Evidence:
    """What the findings rest on, for the plots. A check that does not apply leaves its part empty."""

    time_unit: str
    halving: Halving | None = None
    errors: tuple[Errors, ...] = ()
    ranks: tuple[Ranks, ...] = ()
    outcomes: Outcomes | None = None


@dataclass(frozen=True, eq=False, repr=False)
class Check:
    """Whether a scenario's figures can be trusted."""

    scenario: Scenario
    runs: int
    checks: tuple[Finding, ...]
    warnings: tuple[str, ...]
    evidence: Evidence

    @property
    def verdict(self) -> Verdict:
        outcomes = {finding.holds for finding in self.checks}
        return "fails" if False in outcomes else "holds" if outcomes == {True} else "unknown"

    def summary(self) -> dict[str, object]:
        """The content of summary.json."""
        return {
            "format": FORMAT,
            "verdict": self.verdict,
            "checks": [asdict(finding) for finding in self.checks],
            "runs": self.runs,
            "seed": self.scenario.seed,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        return "\n".join([*sentences(self), *(f"Warning: {warning}" for warning in self.warnings)])


def sentences(check: Check) -> list[str]:
    """The verdict, and a line for each finding."""
    headline = {
        "holds": f"The scenario holds: {check.runs:,} lives showed nothing wrong.",
        "fails": "The scenario fails: its figures cannot be trusted as it stands.",
        "unknown": "It is unknown whether the scenario holds"
        + ("." if check.checks else ": it has no step to halve, no estimator and no planner."),
    }
    lines = (f"{f.name.capitalize()} ({WORDS[f.holds]}): {f.message}" for f in check.checks)
    return [headline[check.verdict], *lines]
