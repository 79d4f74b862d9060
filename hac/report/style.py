"""What all plots share: colours, axes, and labels with units."""

import re
from typing import TYPE_CHECKING

from hac.model.units import display_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TRUTH, ESTIMATE, PLANNED, ALERT, FAINT = "#222222", "#0072b2", "#009e73", "#d55e00", "#9a9a9a"
PALETTE = (ESTIMATE, ALERT, PLANNED, "#cc79a7", "#e69f00", "#56b4e9", TRUTH)
"""Okabe and Ito's colours, which stay distinct under colour blindness."""

_UNPRINTABLE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def axes(ax: "Axes | None" = None) -> "Axes":
    """The given axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 3.6), layout="constrained")[1]


def text(words: str) -> str:
    """A user's words, safe from Matplotlib's reading of dollar signs as mathematics."""
    return printable(words).replace("$", r"\$")


def printable(words: str) -> str:
    """The words with a space for each character that no font has, most of which SVG forbids."""
    return _UNPRINTABLE.sub(" ", words)


def label(name: str, unit: str = "") -> str:
    return text(f"{name} ({unit})" if unit else name)


def time_axis(ax: "Axes", span: float, unit: str, name: str = "time") -> float:
    """Label the horizontal axis in the unit that suits `span`, and return what to divide times by."""
    size, shown = display_unit(span, unit)
    ax.set_xlabel(label(name, shown))
    return size


def finish(ax: "Axes") -> "Axes":
    """A light grid, and the legend in rows above the axes, where it hides no data."""
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=3 if len(ax.get_legend_handles_labels()[0]) > 4 else 4,
            frameon=False,
            fontsize=8.5,
            borderaxespad=0.2,
            handlelength=1.5,
            columnspacing=1.2,
        )
    return ax
