"""The plot of a replacement plan."""

import math
from typing import TYPE_CHECKING

import numpy as np

from hac.errors import unknown
from hac.prognosis.replacement import Replacement
from hac.report.style import ALERT, ESTIMATE, FAINT, axes, finish, text, time_axis

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_replacement(plan: Replacement, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The expected cost per unit of time against the age at replacement, with the best age marked."""
    if what not in (None, "cost"):
        raise unknown("plot", what, ["cost"])
    ax, waits, rates = axes(ax), plan.waits, plan.cost_rates
    # A long tail adds nothing to see once the curve has levelled off.
    moving = np.flatnonzero(abs(rates / rates[-1] - 1) > 2e-3)
    last = 1.15 * waits[min(moving[-1] + 1, len(waits) - 1)] if len(moving) else waits[-1]
    waits, rates = waits[waits <= last], rates[waits <= last]
    # Up to the first possible failure the curve is c_p / (k + l), which two points would not show.
    if len(waits) > 1:
        early = np.linspace(0, waits[1], 200)[1:-1]
        between = rates[1] * (plan.age + waits[1]) / (plan.age + early)
        waits, rates = np.insert(waits, 1, early), np.insert(rates, 1, between)
    scale = time_axis(ax, plan.age + waits[-1], plan.time_unit, "age at replacement")
    ax.plot((plan.age + waits) / scale, rates, color=ESTIMATE, label="expected cost")
    if math.isfinite(plan.run_to_failure):
        ax.axhline(plan.run_to_failure, color=FAINT, ls="--", label="run to failure")
    if math.isfinite(plan.wait):
        ax.plot(plan.time / scale, plan.cost_rate, "o", color=ALERT, label=f"best: {plan.time / scale:.4g}")
    if math.isfinite(top := 1.2 * np.fmax(plan.run_to_failure, max(rates[-1], 1.5 * plan.cost_rate))):
        ax.set_ylim(0, top)
    ax.set_ylabel(text(f"cost per {plan.time_unit or 'unit of time'}"))
    return finish(ax)
