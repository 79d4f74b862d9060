"""What a calibration found."""

import math
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from hac.estimators.consistency import InnovationCheck
from hac.files import plain
from hac.scenarios.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """Maximum-likelihood values of a model's unknowns, each by name.

    Attributes
    ----------
    scenario
        The scenario with these values in it.
    values, errors
        The estimates and their standard errors. An error is infinite if the logs cannot identify the value.
    intervals
        The 95 % profile-likelihood intervals.
    correlation
        Between the errors, in the order of `values`.
    log_likelihood, readings
        At the estimate, and how many readings it counts.
    innovations
        The innovation checks of each sensor, at the estimate.
    warnings
        What to know before trusting the figures.
    """

    scenario: Scenario
    values: dict[str, float]
    errors: dict[str, float]
    intervals: dict[str, tuple[float, float]]
    correlation: Any
    log_likelihood: float
    readings: int
    innovations: dict[str, InnovationCheck]
    warnings: tuple[str, ...]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return plain(
            {"format": FORMAT, "estimates": estimates(self)}
            | {key: getattr(self, key) for key in ("correlation", "log_likelihood", "readings", "warnings")}
            | {"innovations": {name: asdict(check) for name, check in self.innovations.items()}}
        )

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each unknown: its value, its error, and the ends of its interval."""
        import pandas as pd

        return pd.DataFrame(estimates(self)).T

    def __repr__(self) -> str:
        return "\n".join([*sentences(self), *(f"Warning: {warning}" for warning in self.warnings)])


def estimates(found: Calibration) -> dict[str, dict[str, float]]:
    return {
        name: {"value": found.values[name], "error": found.errors[name], "low": low, "high": high}
        for name, (low, high) in found.intervals.items()
    }


def sentences(found: Calibration) -> list[str]:
    lines = [
        f"Calibrated on {found.readings:,} readings, with a log-likelihood of {found.log_likelihood:.2f}."
    ]
    for name, value in found.values.items():
        error, (low, high) = found.errors[name], found.intervals[name]
        if math.isinf(error):
            lines.append(f"{name} is not identified by the logs (left at {value:.4g})")
            continue
        digits = min(max(math.ceil(math.log10(abs(value) / error)) + 2, 3), 15) if value and error else 4
        lines.append(
            f"{name} = {value:.{digits}g} ± {error:.2g} (95 %: {low:.{digits}g} to {high:.{digits}g})"
        )
    return lines
