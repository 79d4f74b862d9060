"""The command line. Each command imports what it needs when it runs, so that `--help` is quick."""

import atexit
import gc
import os
import sys
import warnings
from typing import Any, NoReturn

import typer

from hac.cli import cases, check, export, fitting, monitoring, scenarios, study
from hac.errors import InputError

_TYPER_INTERRUPTED = 130

app = typer.Typer(
    help="Health-aware control: estimate a machine's wear, predict its life, and control it to last.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
app.command("list")(scenarios.list_scenarios)
for _command in (scenarios.show, scenarios.run, cases.reproduce):
    app.command()(_command)
app.command("study")(study.study)
app.command("check")(check.check)
app.command("export")(export.export)
app.command("fit")(fitting.fit)
app.command("predict")(fitting.predict)
app.command("backtest")(fitting.backtest)
app.command("monitor")(monitoring.monitor)
app.command("calibrate")(monitoring.calibrate)


def main() -> None:
    """Run a command. The exit status is 0 when done, 2 for bad input, and 1 for anything else."""
    # Collecting garbage among the libraries' objects, as they load and at exit, would take a quarter of a run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    for output in (sys.stdout, sys.stderr):
        if hasattr(output, "reconfigure"):
            output.reconfigure(errors="backslashreplace")
    try:
        if app(standalone_mode=False) == _TYPER_INTERRUPTED:
            _interrupted()
    except InputError as error:
        _fail(str(error), 2)
    except (KeyboardInterrupt, typer.Abort):
        _interrupted()
    except OSError as error:
        _fail(f"{error.strerror or error}: {error.filename}" if error.filename else str(error), 1)
    except MemoryError:
        _fail("out of memory", 1)
    except Exception as error:
        if not hasattr(error, "show"):
            raise
        error.show()  # a wrong use of the command line, in Typer's words
        sys.exit(2)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)


def _interrupted() -> NoReturn:
    print("interrupted", file=sys.stderr, flush=True)
    sys.stdout.flush()
    os._exit(1)  # without waiting for threads that are still in compiled code


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
