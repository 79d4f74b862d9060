"""The plots of maintenance, and its part of a report."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from hac.errors import InputError
from hac.maintenance.account import Account
from hac.maintenance.jobs import CORRECTIVE, PREVENTIVE
from hac.model.units import display_unit, format_time
from hac.report.page import Chart, Section
from hac.report.style import ALERT, PLANNED, TRUTH, finish, label, time_axis
from hac.simulation.result import Outcome, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = {PREVENTIVE: PLANNED, CORRECTIVE: ALERT}
_MOST_ROWS, _MOST_MARKS = 50, 200


def maintenance_section(result: Result) -> Section:
    if (account := result.maintenance) is None:
        return Section("Maintenance")
    when = partial(format_time, unit=result.time_unit)
    rows = [
        (when(job.start), when(job.end - job.start), job.kind, job.part or "all", job.cost, job.failure)
        for job in account.work[:_MOST_ROWS]
    ]
    words = f"The work cost {account.work_cost:,.5g}, and the lost output {account.output_cost:,.5g}."
    words += f" The table has the first {_MOST_ROWS} jobs." * (len(account.work) > _MOST_ROWS)
    table = [("Start", "Length", "Kind", "Part", "Cost", "Failure of the plant"), *rows] if rows else ()
    return Section("Maintenance", words, [Chart("The cost of the work", partial(plot_cost, result))], table)


def plot_cost(result: Result, ax: "Axes") -> "Axes":
    """The cost of the work so far."""
    account, size = _account(result), time_axis(ax, result.time, result.time_unit)
    starts = np.array([0.0, *(job.start for job in account.work), result.time])
    costs = np.cumsum([0.0, *(job.cost for job in account.work), 0.0])
    ax.step(starts / size, costs, where="post", color=TRUTH, linewidth=1.2)
    mark_work(result, ax, size)
    ax.set_ylabel("cost of the work so far")
    return finish(ax)


def plot_remaining_life(result: Result, ax: "Axes") -> "Axes":
    """What each prediction left of the life, were no work done."""
    size, (unit, shown) = (
        time_axis(ax, result.time, result.time_unit),
        display_unit(result.time, result.time_unit),
    )
    times = np.array([prediction.time for prediction in result.predictions])
    lives = np.array([np.fmin(p.quantile([0.05, 0.5, 0.95]), p.horizon) for p in result.predictions]).T
    low, middle, high = (lives - times) / unit
    ax.vlines(times / size, low, high, color=PLANNED, alpha=0.35, label="5 to 95 %")
    ax.plot(times / size, middle, ".", color=PLANNED, markersize=4, label="median")
    mark_work(result, ax, size)
    ax.set_ylabel(label("remaining life", shown))
    ax.set_ylim(bottom=0)
    return finish(ax)


def mark_work(result: Outcome, ax: "Axes", size: float) -> None:
    """A band for each job, unless there are too many to tell apart."""
    work = result.maintenance.work if isinstance(result, Result) and result.maintenance else ()
    for kind, colour in _COLOURS.items() if len(work) <= _MOST_MARKS else ():
        spans = [
            (job.start / size, (min(job.end, result.time) - job.start) / size)
            for job in work
            if job.kind == kind
        ]
        if spans:
            place = ax.get_xaxis_transform()
            ax.broken_barh(
                spans, (0, 1), transform=place, color=colour, alpha=0.25, linewidth=0.6, label=kind
            )


def _account(result: Result) -> Account:
    if result.maintenance is None:
        raise InputError("there is no cost to plot: the scenario has no maintenance")
    return result.maintenance
