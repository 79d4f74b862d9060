"""`hac reproduce`."""

from dataclasses import asdict
from typing import Annotated

import typer

from hac.cli.common import Json, working


def reproduce(
    case: Annotated[str | None, typer.Argument(help="One published case. By default all.")] = None,
    json: Json = False,
) -> None:
    """Compute the published cases, and print our figures beside the papers'."""
    from hac.cases import CASES, rows_of
    from hac.files import to_json

    rows = []
    with working("Reproducing") as progress:
        for row in rows_of(case):
            rows.append(row)
            progress(0.5 if case else list(CASES).index(row.case) / len(CASES))
    if json:
        print(to_json({"rows": [asdict(row) for row in rows]}), end="")
        return

    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    console = Console()
    console.width = console.width if console.is_terminal else 150
    for name in dict.fromkeys(row.case for row in rows):
        table = Table("Quantity", "Published", "Ours", "Agrees", "Note", title=name, box=box.SIMPLE_HEAD)
        for row in rows:
            if row.case == name:
                cells = (
                    row.quantity,
                    _figure(row.published),
                    _figure(row.ours),
                    "fitted" if row.fitted else "yes" if row.agrees else "NO",
                    row.note,
                )
                table.add_row(*map(Text, cells))
        console.print(table)


def _figure(value: float | str | None) -> str:
    return "–" if value is None else value if isinstance(value, str) else f"{value:.4g}"
