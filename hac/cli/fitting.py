"""The commands for users' own measurements: fit, predict and backtest."""

from pathlib import Path
from typing import Annotated, Any

import typer

import hac
from hac import files
from hac.cli.common import Json, working
from hac.errors import InputError

Data = Annotated[
    str,
    typer.Argument(
        metavar="DATA", help="A table of readings: CSV, TSV, text, xlsx or gzip, or - for standard input."
    ),
]
Unit = Annotated[
    str | None,
    typer.Option(
        metavar="COLUMN", help="The column that names the unit.", show_default="a column for each unit"
    ),
]
Time = Annotated[str, typer.Option(metavar="COLUMN", help="The column of ages, cycle counts or dates.")]
Signal = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN", help="A column of wear readings. Repeat it for several. A wide table needs none."
    ),
]
Threshold = Annotated[
    float | None,
    typer.Option(metavar="X", help="The reading, of the first signal, at which a unit has failed."),
]
Failed = Annotated[
    str | None,
    typer.Option(
        metavar="all|COLUMN",
        help="Units that failed at their last row: all, or those marked in a column. No threshold is then needed.",
    ),
]
Condition = Annotated[
    list[str] | None,
    typer.Option(
        metavar="COLUMN", help="An operating condition that shifts the signals. Repeat it for several."
    ),
]
Temperature = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="A temperature that speeds up wear by Arrhenius's law.")
]
TemperatureUnit = Annotated[
    str | None, typer.Option(metavar="C|K|F", help="Its unit.", show_default="as its heading says, or C")
]
Law = Annotated[
    str | None,
    typer.Option(
        metavar="NAME",
        help="linear, exponential, power, logarithmic, paris, wiener, gamma, paths or mean-life.",
        show_default="the best at predicting held-out units",
    ),
]
Load = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="A column on which the rate of wear depends.")
]
Origin = Annotated[
    str | None,
    typer.Option(
        metavar="TIME",
        help="When units were new, or 'first' for each one's first row.",
        show_default="the likelier",
    ),
]
TimeUnit = Annotated[
    str | None,
    typer.Option(metavar="UNIT", help="The unit of the times, such as h. Dates are counted in it, or in h."),
]
Decimal = Annotated[
    str | None,
    typer.Option(metavar="MARK", help="The decimal mark, '.' or ',', if the table does not show it."),
]
DateOrder = Annotated[
    str | None,
    typer.Option(metavar="ORDER", help="dmy, mdy or ymd, for dates such as 01/02/03 that do not show it."),
]
Seed = Annotated[int, typer.Option(metavar="N", help="The seed of the random draws.")]


def fit(
    data: Data,
    time: Time,
    out: Annotated[Path, typer.Option(metavar="MODEL.toml", help="Where to write the fitted law.")],
    unit: Unit = None,
    signal: Signal = None,
    threshold: Threshold = None,
    failed: Failed = None,
    law: Law = None,
    load: Load = None,
    temperature: Temperature = None,
    temperature_unit: TemperatureUnit = None,
    condition: Condition = None,
    origin: Origin = None,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    seed: Seed = 0,
) -> None:
    """Fit a degradation law to the readings of several units."""
    from hac.fitting.storage import check_target

    check_target(out)
    columns: dict[str, Any] = {"unit": unit, "time": time, "signal": signal, "load": load, "decimal": decimal}
    columns |= {"origin": _origin(origin), "time_unit": time_unit, "date_order": date_order, "failed": failed}
    columns |= {"temperature": temperature, "temperature_unit": temperature_unit, "condition": condition}
    result = hac.fit(data, **columns, threshold=threshold, law=law, seed=seed)
    result.save(out)
    typer.echo(f"{result}\n\nWrote {out}")


def predict(
    model: Annotated[Path, typer.Argument(metavar="MODEL.toml", help="A law that `hac fit` wrote.")],
    data: Data,
    load: Annotated[
        float | None,
        typer.Option(metavar="X", help="The steady load from now on.", show_default="each unit's so far"),
    ] = None,
    temperature: Annotated[
        float | None,
        typer.Option(
            metavar="X", help="The steady temperature from now on.", show_default="each unit's so far"
        ),
    ] = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    seed: Seed = 0,
    as_json: Json = False,
) -> None:
    """Predict each unit's remaining life from its readings so far."""
    lives = hac.predict(
        model, data, load=load, temperature=temperature, decimal=decimal, date_order=date_order, seed=seed
    )
    typer.echo(files.to_json(lives.summary()).rstrip() if as_json else str(lives))


def backtest(
    data: Data,
    time: Time,
    unit: Unit = None,
    signal: Signal = None,
    threshold: Threshold = None,
    failed: Failed = None,
    law: Law = None,
    load: Load = None,
    temperature: Temperature = None,
    temperature_unit: TemperatureUnit = None,
    condition: Condition = None,
    origin: Origin = None,
    time_unit: TimeUnit = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Write the trials and a report here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Leave out one unit at a time, and score the predictions of its life."""
    from hac.report import backtest as report

    if out:
        files.check_folder(out, report.FILES)
    columns: dict[str, Any] = {"unit": unit, "time": time, "signal": signal, "load": load, "decimal": decimal}
    columns |= {"origin": _origin(origin), "time_unit": time_unit, "date_order": date_order, "failed": failed}
    columns |= {"temperature": temperature, "temperature_unit": temperature_unit, "condition": condition}
    with working("Leaving out units") as progress:
        result = hac.backtest(data, **columns, threshold=threshold, law=law, seed=seed, progress=progress)
    if out:
        report.save_backtest(result, out)
        typer.echo(f"Wrote {out / 'report.html'}", err=True)
    typer.echo(files.to_json(result.summary()).rstrip() if as_json else str(result))


def _origin(text: str | None) -> Any:
    try:
        return text if text in (None, "first") else float(str(text))
    except ValueError:
        raise InputError(f"--origin must be a number or 'first', not {text!r}") from None
