"""Options and output that several commands share."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hac.errors import InputError
from hac.files import to_json

if TYPE_CHECKING:
    from hac.scenarios.scenario import Scenario

ScenarioName = Annotated[str, typer.Argument(metavar="SCENARIO", help="A built-in name or a TOML file.")]
Changes = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="KEY=VALUE", help="Change a setting, such as planner.risk=0.01. May be repeated."
    ),
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="The random seed. By default the scenario's, or 0.")
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write the results. By default under results/.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]


def split_setting(text: str, option: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"{option} takes KEY=VALUE, such as planner.risk=0.01, not {text!r}")
    return key.strip(), value


def load_scenario(name: str, changes: list[str] | None, seed: int | None = None) -> "Scenario":
    from hac.scenarios.loading import load, parse_value

    values: dict[str, Any] = {
        key: parse_value(text) for key, text in (split_setting(c, "--set") for c in changes or ())
    }
    return load(name, values if seed is None else values | {"seed": seed})


def folder_for(out: Path | None, name: str, suffix: str = "") -> Path:
    return out or Path("results") / (Path(name).stem + suffix)


@contextlib.contextmanager
def working(description: str) -> Iterator[Callable[[float], None]]:
    """Show progress on a terminal; the function given takes the share done.

    What a user's own code prints meanwhile goes to standard error, to keep standard output clean.
    """
    with contextlib.redirect_stdout(sys.stderr):
        if not sys.stderr.isatty():
            yield lambda share: None
            return
        from rich.console import Console
        from rich.markup import escape
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), transient=True) as progress:
            task = progress.add_task(escape(description), total=1.0)
            yield lambda share: progress.update(task, completed=share)


def warn(messages: Iterable[str]) -> None:
    for message in messages:
        print(f"warning: {message}", file=sys.stderr)


def finish(warnings: Iterable[str], summary: object, lines: list[str], json: bool) -> None:
    """End a command with its warnings, and then its summary as JSON or its outcome in words."""
    warn(warnings)
    print(to_json(summary).rstrip() if json else "\n".join(lines))
