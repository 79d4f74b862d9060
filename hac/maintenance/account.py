"""What was done to a machine, and what it came to."""

from dataclasses import asdict, dataclass
from typing import Any

from hac.maintenance.jobs import CORRECTIVE, PREVENTIVE
from hac.model.units import format_time

FIGURES = (
    "cost_rate",
    "availability",
    "lost_output",
    "preventive",
    "corrective",
    "failures",
    "work_cost",
    "output_cost",
    "targets_met",
    "targets_missed",
)
"""What a study averages."""


@dataclass(frozen=True)
class Visit:
    """One job, from its start to its end. It has a `part` unless it was for the whole plant."""

    start: float
    end: float
    kind: str
    part: str | None
    cost: float
    failure: str | None
    """The mode in which the plant failed, if that called for it."""


@dataclass(frozen=True, repr=False)
class Account:
    """The maintenance of one run, up to `time`.

    Attributes
    ----------
    cost_rate
        `work_cost` and `output_cost` together, over the whole time.
    availability, downtime
        The share of the time in which the plant ran, and the time in which it did not.
    lost_output
        The share of the full output that stops and derating have cost.
    preventive, corrective, failures
        How many jobs of each kind were begun, and how often the plant as a whole failed.
    work_cost, output_cost
        The cost of those jobs, and that of the lost output at its `price`.
    targets_met, targets_missed
        How often the target life was reached, and how often a failure came first.
    work
        Each job, with its `start`, `end`, `kind`, `part`, `cost` and the `failure` that called for it.
    """

    time: float
    time_unit: str
    downtime: float
    lost_output: float
    output_cost: float
    failures: int
    targets_met: int
    targets_missed: int
    work: tuple[Visit, ...]

    @property
    def work_cost(self) -> float:
        return float(sum(visit.cost for visit in self.work))

    @property
    def cost_rate(self) -> float:
        return (self.work_cost + self.output_cost) / self.time if self.time else 0.0

    @property
    def availability(self) -> float:
        return 1 - self.downtime / self.time if self.time else 1.0

    @property
    def preventive(self) -> int:
        return sum(visit.kind == PREVENTIVE for visit in self.work)

    @property
    def corrective(self) -> int:
        return sum(visit.kind == CORRECTIVE for visit in self.work)

    def figures(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in FIGURES}

    def summary(self) -> dict[str, Any]:
        """The `maintenance` of summary.json."""
        return self.figures() | {"downtime": self.downtime, "work": [asdict(visit) for visit in self.work]}

    def __repr__(self) -> str:
        return (
            f"Over {format_time(self.time, self.time_unit)} the cost was {self.cost_rate:.4g} per {self.time_unit}, "
            f"with {self.preventive:,} preventive and {self.corrective:,} corrective job(s). The plant was available "
            f"{100 * self.availability:.4g} % of the time, and lost {100 * self.lost_output:.3g} % of its output."
        )
