"""The column that says which units failed."""

import re

import numpy as np

from hac.aliases import Bools
from hac.errors import InputError
from hac.tables.cells import is_blank
from hac.tables.table import Table

ALL = "all"
_YES = {"1", "true", "t", "yes", "y", "x", "failed", "fail", "failure", "broken", "dead"}
_NO = {"0", "false", "no", "n", "ok", "running", "r", "working", "alive", "censored", "c", "suspended", "s"}


def read_marks(table: Table, column: str) -> Bools:
    """Whether each row is marked as failed. A blank cell is not."""
    words = ["0" if is_blank(label) else label.casefold() for label in table.labels(column)]
    found, yes, no = set(words), set(_YES), set(_NO)
    if "t" in found:
        no.add("f")
    elif found & {"s", "c", "r"}:
        yes.add("f")
    if odd := found - yes - no:
        index = next(i for i, word in enumerate(words) if word in odd)
        raise InputError(
            f"{table.where(index, column)}: {table.texts(column)[index]!r} does not say whether the unit "
            "failed. Write 1, yes or failed if it did, and 0, no, running or nothing if not."
        )
    opposite = re.search("censor|suspen|surviv|alive|running", column, re.I)
    if opposite and found & {"1", "true", "t", "yes", "y", "x"}:
        raise InputError(
            f"{table.source}: by its name, column {column!r} marks the units that did not fail. "
            "--failed needs a column that marks those that did."
        )
    return np.array([word in yes for word in words])
