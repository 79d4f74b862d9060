"""One self-contained HTML page: the outcome first, then sections of charts and tables."""

import base64
import io
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hac.report.style import printable

_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "hac",
    "font.size": 10,
    "font.sans-serif": ["DejaVu Sans", "Verdana", "Arial"],
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 5),
}


@dataclass(frozen=True)
class Chart:
    """A plot with its caption. `draw` takes the axes to draw on."""

    caption: str
    draw: Callable[[Any], Any]


@dataclass(frozen=True)
class Section:
    heading: str
    text: str = ""
    charts: Sequence[Chart] = ()
    table: Sequence[Sequence[Any]] = ()
    """Rows, of which the first is the header."""
    listing: str = ""
    """Text to show as it is, folded away."""


def page(
    title: str,
    outcome: Sequence[str],
    sections: Sequence[Section],
    *,
    cautions: Sequence[str] = (),
    good: bool | None = None,
) -> str:
    """The HTML. The first sentence of `outcome` is the headline, coloured by `good`. All text is escaped."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    environment.filters |= {"image": _image, "cell": _cell}
    template = environment.from_string(Path(__file__).with_name("page.html").read_text(encoding="utf-8"))
    return template.render(title=title, outcome=outcome, sections=sections, cautions=cautions, good=good)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        "–" if value is None or value != value else f"{value:.5g}" if isinstance(value, float) else str(value)
    )


def _image(chart: Chart) -> str:
    """The chart as a data address. As an image, not inline, its text can never act as markup."""
    import matplotlib
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph")  # the browser's fonts draw the text
        figure = Figure(figsize=(5.4, 3.3))
        chart.draw(figure.add_axes((0.14, 0.15, 0.83, 0.71)))
        svg = io.StringIO()
        figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(printable(svg.getvalue()).encode()).decode()
