"""The published cases: each paper's figures beside ours, computed afresh."""

from collections.abc import Iterator
from dataclasses import dataclass

from hac.errors import unknown
from hac.locate import find

CASES = {
    "friction-drive": "hac.cases.friction_drive:rows",
    "creep": "hac.cases.creep:rows",
    "pump": "hac.cases.pump:rows",
    "torsion-bar": "hac.cases.torsion_bar:rows",
    "crack-onset": "hac.cases.crack_onset:rows",
}


@dataclass(frozen=True)
class Row:
    """One figure of a paper. `quantity` names its unit; `note` gives the likely reason for a disagreement."""

    case: str
    quantity: str
    published: float | str | None
    ours: float | None
    agrees: bool
    note: str = ""
    fitted: bool = False
    """Whether our constants were chosen to give the published figure. Such a row never `agrees`."""


def fitted_row(case: str, quantity: str, published: float | str, ours: float, chosen: str) -> Row:
    """A figure that tests nothing, because the constants that `chosen` names were picked to give it."""
    note = f"Fitted, so no evidence of agreement: the paper does not give {chosen}, chosen here to give this figure."
    return Row(case, quantity, published, ours, False, note, fitted=True)


def rows_of(case: str | None) -> Iterator[Row]:
    if case is not None and case not in CASES:
        raise unknown("case", case, CASES)
    for name in CASES if case is None else [case]:
        yield from find(name, CASES, "case")()


def reproduce(case: str | None = None) -> list[Row]:
    """Compute one published case, or all, and set our figures beside the paper's."""
    return list(rows_of(case))
