"""Wide tables, which hold a column or a row for each unit, as tables with a row for each reading."""

import re
from collections.abc import Sequence
from difflib import get_close_matches

from hac.errors import InputError
from hac.tables.cells import is_blank, is_statistic, is_value
from hac.tables.layout import MissingColumnError, fold
from hac.tables.table import Table

_LEVEL = re.compile(r"(failure[ _]?)?(threshold|limit)", re.I)


def stack(table: Table, unit: str, time: str, signal: str, shared: Sequence[str], least: int) -> Table:
    """A row for each reading, from a table that has the column `time` or the column `unit`, and all its others.

    With times down a column, each other column of numbers is a unit. With units down a column, each other
    heading is a time. There must be `least` or more such columns. Those in `shared`, such as a load, hold
    for their whole row.
    """
    key, across, others = check(table, unit, time, signal, shared)
    kept = [name for name in others if (is_value(name) if key == unit else _is_unit(table, name))]
    if len(kept) < least:
        raise InputError(f"{table.source} needs a column of readings for each {across}, and has {len(kept)}")
    left_out = set(others) - set(kept)
    notes = [
        f"{table.source}: column {name!r} holds no unit's readings: left out" for name in sorted(left_out)
    ]
    # A load acts on a unit also in the rows that have no reading of it.
    places = [
        (i, name) for name in kept for i, cell in enumerate(table.texts(name)) if shared or not is_blank(cell)
    ]
    return table.stacked(places, (key, *shared), across, signal, notes)


def check(
    table: Table, unit: str, time: str, signal: str, shared: Sequence[str]
) -> tuple[str, str, list[str]]:
    """What runs down, what runs across, and the other headings. A long table's first rows fail this already."""
    key, across = (time, unit) if time in table.columns else (unit, time)
    others = [name for name in table.columns if name not in (key, *shared)]
    for name in (across, signal):
        if get_close_matches(fold(name), [fold(other) for other in others], 1, 0.9):
            raise MissingColumnError(f"{table.source} is not wide, since it has a column like {name!r}")
    for name in others:
        if re.fullmatch(rf"{re.escape(fold(key))}\.\d+", fold(name)):  # as pandas renames a repeat
            raise InputError(
                f"{table.source} has {key!r} again in column {name!r}. Give it a row for each reading, "
                f"or one column of {key!r} for all"
            )
    keys = [label for label in table.labels(key) if label]
    if len(set(keys)) < len(keys):
        raise InputError(f"{table.source} repeats values of {key!r}, so it has no column for each {across}")
    return key, across, others


def _is_unit(table: Table, name: str) -> bool:
    values = (cell for cell in table.texts(name) if not is_blank(cell))
    derived = is_statistic(name) or _LEVEL.fullmatch(name)
    return not derived and any(map(is_value, values)) and not table.is_dated(name)
