"""A drawing of a bond graph, with half arrows for power and strokes for causality."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from hac.bond_graphs.elements import DETECTORS, JUNCTIONS, TWO_PORTS
from hac.bond_graphs.graph import BondGraph
from hac.errors import InputError, unknown
from hac.report.style import ALERT, TRUTH

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MUTED = "#616e7c"


def plot_bond_graph(graph: BondGraph, what: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw the graph in the causality of a "simulation" or of a "diagnosis"."""
    if what not in (None, "simulation", "diagnosis"):
        raise unknown("plot", what, ["simulation", "diagnosis"])
    return draw_bond_graph(graph, ax, what == "diagnosis")


def draw_bond_graph(graph: BondGraph, ax: "Axes | None" = None, diagnosis: bool = False) -> "Axes":
    """Draw the graph in the causality of a simulation, or with `diagnosis` in that of its relations.

    The stroke is at the end that receives the effort, and is coloured on a store in derivative causality.
    A graph that is not well formed is drawn without strokes, under the reason.
    """
    places = _layout(graph)
    low, high = np.min(list(places.values()), axis=0) - 0.5, np.max(list(places.values()), axis=0) + 0.5
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=tuple((high - low) * 1.15 + 0.4), layout="constrained")[1]
    try:
        causality = graph.causality(diagnosis)
    except InputError as error:
        causality = {}
        ax.set_title(str(error), color=ALERT, fontsize=9, wrap=True, parse_math=False)
    kinds = {name: element.kind for name, element in graph.elements.items()}
    for tail, head in causality or graph.bonds:
        setter = causality.get((tail, head))
        along = places[head] - places[tail]
        along /= np.linalg.norm(along) or 1
        across = np.array([along[1], -along[0]])
        start, end = places[tail] + 0.27 * along, places[head] - 0.27 * along
        signal = kinds.get(head) in DETECTORS and not diagnosis
        for side in (1, -1) if signal else (1,):
            barb = end - 0.13 * along + 0.07 * side * across
            ax.plot(*np.transpose([start, end, barb]), color=TRUTH, linewidth=1)
        if setter and not signal:
            derivative = kinds[head] == ("I" if setter == head else "C")
            at = end if setter == tail else start
            stroke = np.transpose([at - 0.09 * across, at + 0.09 * across])
            ax.plot(*stroke, color=ALERT if derivative else TRUTH, linewidth=1.8)
    # Text is sized in points, so it has to be fitted to the length of a bond on the page.
    bond = min(ax.get_window_extent().size / (high - low)) * 72 / ax.figure.dpi
    large, small = min(11, bond / 4.5), min(7, bond / 5.5)
    for name, (x, y) in places.items():
        kind = kinds.get(name, "?")
        label = f"SS{kind[1]}" if diagnosis and kind in DETECTORS else kind
        ax.text(x, y + 0.07, label, ha="center", va="center", fontsize=large, weight="bold", color=TRUTH)
        ax.text(x, y - 0.13, name, ha="center", va="center", fontsize=small, color=_MUTED, parse_math=False)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _layout(graph: BondGraph) -> dict[str, np.ndarray]:
    """Places on a grid: the longest chain runs left to right, and the rest take the nearest free cells."""
    names = list(dict.fromkeys([*graph.elements, *itertools.chain(*graph.bonds)]))
    if not names:
        raise InputError("the bond graph is empty, so there is nothing to draw")
    near = {name: [bond[bond[0] == name] for bond in graph.bonds if name in bond] for name in names}
    inner = {name for name, element in graph.elements.items() if element.kind in JUNCTIONS + TWO_PORTS}
    cells: dict[str, tuple[int, int]] = {}
    for root in names:
        if root in cells:
            continue
        chain = _farthest(_farthest(root, near)[-1], near)
        if sum((a, b) in graph.bonds for a, b in itertools.pairwise(chain)) * 2 < len(chain):
            chain.reverse()
        row = min((y - 3 for _, y in cells.values()), default=0)
        cells |= {name: (x, row) for x, name in enumerate(chain)}
        # Branches that go on are placed before the leaves, which can fit in anywhere.
        while waiting := [(a, b) for a in cells for b in near[a] if b not in cells]:
            parent, child = min(waiting, key=lambda pair: (pair[1] not in inner, -len(near[pair[0]])))
            cells[child] = _free_cell(cells, parent, near)
    return {name: np.array(cell, dtype=float) for name, cell in cells.items()}


def _farthest(start: str, near: dict[str, list[str]]) -> list[str]:
    """The shortest path from `start` to the element that is farthest from it."""
    paths, seen = [[start]], {start}
    for path in paths:
        fresh = [name for name in near[path[-1]] if name not in seen]
        seen.update(fresh)
        paths += [[*path, name] for name in fresh]
    return max(paths, key=len)


def _free_cell(cells: dict[str, tuple[int, int]], parent: str, near: dict[str, list[str]]) -> tuple[int, int]:
    x, y = cells[parent]
    taken = set(cells.values())
    # Two bonds on a grid cross when they share a midpoint. Doubling keeps those whole numbers.
    blocked = {tuple(np.add(cells[a], cells[b])) for a in cells for b in near[a] if b in cells}
    blocked |= {(2 * i, 2 * j) for i, j in taken}
    reach = range(-len(cells), len(cells) + 1)
    steps = [(i, j) for i in reach for j in reach if np.gcd(i, j) == 1 and (x + i, y + j) not in taken]
    i, j = min(
        steps, key=lambda s: (s[0] ** 2 + s[1] ** 2 + 4 * ((2 * x + s[0], 2 * y + s[1]) in blocked), -s[1])
    )
    return x + i, y + j
