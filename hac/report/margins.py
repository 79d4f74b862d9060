"""Stability margins over life."""

from typing import TYPE_CHECKING

import numpy as np

from hac.errors import unknown
from hac.linear_analysis.margins import Margins
from hac.report import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_margins(margins: Margins, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """One margin against time: "phase" (the default), "gain", "delay", "modulus" or "crossover"."""
    unit = margins.time_unit
    views = {
        "phase": (margins.phase_margin, "phase margin", "degrees"),
        "gain": (margins.gain_margin, "gain margin", "dB"),
        "delay": (margins.delay_margin, "delay margin", unit),
        "modulus": (margins.modulus_margin, "modulus margin", "distance from −1"),
        "crossover": (margins.crossover, "crossover frequency", f"rad/{unit}"),
    }
    if (what := what or "phase") not in views:
        raise unknown("margin", what, views)
    (values, name, shown), ax = views[what], style.axes(ax)
    time = margins.time / style.time_axis(ax, margins.time[-1], unit)
    for k, (driven, column) in enumerate(zip(margins.inputs, values.T, strict=True)):
        label = style.text(f"loop at {driven}") + " (unlimited where not drawn)" * bool(
            np.isinf(column).any()
        )
        finite = np.where(np.isfinite(column), column, np.nan)
        ax.plot(time, finite, ".-", markersize=3, color=style.PALETTE[k % len(style.PALETTE)], label=label)
    unstable = ~margins.stable & ~np.isnan(margins.modulus_margin[:, 0])
    if unstable.any():
        edges = np.concatenate([time[:1], (time[1:] + time[:-1]) / 2, time[-1:]])
        for k in np.flatnonzero(unstable).tolist():
            first = "unstable" if k == np.argmax(unstable) else None
            ax.axvspan(edges[k], edges[k + 1], color=style.ALERT, alpha=0.15, linewidth=0, label=first)
    ax.axhline(0, color=style.FAINT, linewidth=0.8)
    ax.set_ylabel(style.label(name, shown))
    return style.finish(ax)
