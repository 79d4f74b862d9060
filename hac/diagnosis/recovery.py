"""A bond graph's residuals on recorded runs, and the path of a degrading parameter recovered from them.

This is the offline phase of Jha et al. (2017, sections 7.3.1 and 7.6.3). `fit` then finds the law.
"""

import warnings
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from hac.bond_graphs.graph import BondGraph
from hac.diagnosis.generator import OUTPUTS
from hac.diagnosis.residuals import DEAF, SAMPLES_IN_DELAY, new_bank, replay
from hac.errors import InputError, about
from hac.model.distributions import to_number
from hac.tables.table import Source, read_table

if TYPE_CHECKING:
    import pandas as pd


def residuals(
    graph: BondGraph,
    log: Source,
    parameter: str | None = None,
    *,
    time: str = "time",
    delay: float | None = None,
    sigmas: float = 6.0,
    floor: Mapping[str, float] | None = None,
    parameters: Mapping[str, float] | None = None,
    decimal: str | None = None,
) -> "pd.DataFrame":
    """Each residual and its threshold along a log, which must begin in the graph's initial state.

    Parameters
    ----------
    log : a path, a DataFrame or a dict of columns: the time, and the graph's inputs and sensors by name.
        An input holds from its row until its next value, unless `NAME_before` says what acted up to a row.
    parameter : adds the column `PARAMETER_implied`, the value that would explain the residuals.
    delay, sigmas, floor, parameters : as for `BondGraphMonitor`.
    decimal : "." or ",", for a table that does not show which is its decimal mark.

    Each row's `time` is that of a reading less the filter's delay, so the result is not late.
    """
    import pandas as pd

    names = list(graph.relations())
    times, u, y = _read(graph, log, time, decimal)
    h = float(np.median(np.diff(times)))
    delay = SAMPLES_IN_DELAY * h if delay is None else to_number(delay)
    floor, values = ({key: to_number(x) for key, x in (given or {}).items()} for given in (floor, parameters))
    if to_number(sigmas) <= 0 or min(floor.values(), default=0) < 0:
        raise InputError("sigmas must be above 0, and a floor cannot be negative")
    if parameter is not None and not any(parameter in r.parameters for r in graph.relations().values()):
        raise InputError(f"no residual sees {parameter!r}. The parameters are {', '.join(graph.parameters)}")
    bank = new_bank(graph, h, delay, sigmas, floor, values, (parameter,) if parameter else ())
    out = np.zeros((len(times), 2 * len(names) + 1))
    nominal = values.get(parameter, graph.parameters[parameter].value) if parameter else 0.0
    replay(bank, times, u, y, nominal, out)
    if not np.isfinite(bank.out[: OUTPUTS * len(names) : OUTPUTS]).all():
        raise InputError(
            "a residual stopped being a number. Look for a law that is undefined at some reading"
        )
    if np.isnan(out[:, 0]).all():
        raise InputError(
            f"the log has no unbroken stretch of four delays ({4 * delay:g}), so it gives no residual"
        )
    if bank.clock[DEAF]:
        warnings.warn(
            f"gaps in the log leave {bank.clock[DEAF]:g} of its time without residuals", stacklevel=2
        )
    columns = [column for name in names for column in (name, f"{name}_threshold")]
    columns += [f"{parameter}_implied"] if parameter else []
    return pd.DataFrame({"time": times - delay} | dict(zip(columns, out.T, strict=False)))


def recover(
    graph: BondGraph, logs: Iterable[Source], parameter: str, *, points: int = 100, **options: Any
) -> "pd.DataFrame":
    """The path of a degrading parameter in each of several runs, as the columns `run`, `time` and its name.

    Each run is averaged into at most `points` rows, which makes their errors independent, as `fit` assumes.
    The options are those of `residuals`.
    """
    import pandas as pd

    if (
        not isinstance(logs, Iterable)
        or isinstance(logs, str | Mapping | pd.DataFrame)
        or not (logs := list(logs))
    ):
        raise InputError("give a list of logs, one for each run")
    if not isinstance(points, int) or points < 2:
        raise InputError(f"points must be a whole number from 2 up, not {points!r}")
    runs = []
    for number, log in enumerate(logs, 1):
        with about(f"run {number}"):
            table = residuals(graph, log, parameter, **options)
            path = table[["time", f"{parameter}_implied"]].set_axis(["time", parameter], axis=1)
            means = path.dropna().groupby(path.index.to_series() * points // len(path)).mean()
            if means.empty:
                raise InputError(f"the residuals never depend on {parameter!r}: was the plant at rest?")
        runs.append(means.assign(run=number))
    return pd.concat(runs, ignore_index=True)[["run", "time", parameter]]


def _read(graph: BondGraph, log: Source, time: str, decimal: str | None) -> tuple[Any, Any, Any]:
    sensors = [sensor.name for sensor in graph.sensors.values()]
    before = [f"{name}_before" for name in graph.inputs]
    table = read_table(log, [time, *graph.inputs, *sensors], optional=before, decimal=decimal)
    for note in table.notes:
        warnings.warn(note, stacklevel=3)
    times = table.times(time)
    if len(times) < 3:
        raise InputError("a log needs at least three rows")
    if not (rising := np.diff(times, prepend=-np.inf) > 0).all():
        raise InputError(
            f"{table.where(int(np.argmin(rising)), time)}: each time must be later than the last"
        )
    u, y = np.zeros((len(times), len(before))), np.column_stack([table.numbers(name) for name in sensors])
    for column, (name, earlier) in enumerate(zip(graph.inputs, before, strict=True)):
        values = table.numbers(name)
        if np.isnan(values[0]):
            raise InputError(f"{table.where(0, name)}: an input needs a value in the first row")
        u[1:, column] = values[np.maximum.accumulate(np.arange(len(times)) * ~np.isnan(values))][:-1]
        if earlier in table.columns:
            u[:, column] = np.where(np.isnan(acted := table.numbers(earlier)), u[:, column], acted)
    return times - (times[0] if table.is_dated(time) else 0.0), u, y
