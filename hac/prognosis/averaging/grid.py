"""Choosing the grid of an averaged method: a few samples run on a rough one, and show where lives go."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.controllers.closed_loop import references
from hac.prognosis.averaging.averaged import Averaged, Grid, reduced
from hac.prognosis.averaging.table import MOST_KNOTS, MOST_REFINED, SETTLED, divided
from hac.prognosis.method import Cloud, Trip
from hac.prognosis.signals import Signal, as_number
from hac.prognosis.stepping import EverySample
from hac.prognosis.timescales import Timescales
from hac.prognosis.totals import channels

_SCOUTS = 24
_PRECISION, _ROUGH = 0.004, 0.05
_WORK = 6e8  # plain steps for the nodes that one prediction needs
_LIVES = 2000  # no node is worth more work than this many whole lives
_ACROSS_LOAD, _ALONG_LIFE, _ACROSS_SAMPLES, _FEWEST = 24, 12, 32, 6  # knots
_BEYOND = 30
_BOX_WORK, _BOX_NODE = 1.5e9, 3e7  # plain steps for a table over a box of decisions, and for one of its nodes
_DEAR_BOX = 6e9  # for fewer and surer nodes, if even the noisiest that can be had would take too much
_BOX_CELLS = (4, 4, 4, 3, 2)  # along each axis before it is refined, by the number of axes
Limits = tuple[float | None, float | None]


class Survey:
    """The `rough` method for a trip, and what its samples met."""

    def __init__(
        self, cloud: Cloud, exact: EverySample, scales: Timescales, signals: Sequence[Signal], trip: Trip
    ) -> None:
        self._cloud, self._exact, self._scales, self._signals = cloud, exact, scales, signals
        axes, which = reduced(cloud, exact, scales, signals)[0].axes, np.arange(min(_SCOUTS, len(cloud)))
        scouts, trip = cloud.take(which), replace(trip, reference=trip.reference.futures(which))
        levels = trip.reference.levels(cloud.time, trip.end, len(which))
        given = dict(zip(channels(exact.model, exact.law), map(np.unique, levels.T), strict=True))
        given |= {
            k: np.array([s.low, s.high])
            for k, e in axes.items()
            for s in signals
            if as_number(s.formula) == e
        }
        given["signal.time"] = np.array([cloud.time, trip.end])
        self._given = {name: values for name, values in given.items() if name in axes}
        self._states = [name for name in axes if name not in given]

        knots = {name: _spanning(name, values, _FEWEST) for name, values in self._given.items()}
        knots |= {name: self._around(name, trip.end - cloud.time) for name in self._states}
        seed, stays = int(cloud.keys[0] >> np.uint64(12)), np.diff(trip.changes)
        dwell = float(np.median(stays)) if len(stays) else 0.0
        grid = Grid(knots, _ROUGH, _WORK / 200, False, seed, cloud.time, trip.end, dwell=dwell)
        self.rough = Averaged(cloud, exact, scales, signals, grid)
        self.rough.bursts.allowed = 4 * _WORK
        ends = (
            np.minimum(np.nan_to_num(self.rough.run(scouts, trip).end, nan=trip.end), trip.end) - cloud.time
        )
        self.life, self._longest = max(float(np.median(ends)), cloud.dt), max(float(ends.max()), cloud.dt)
        self._paths = self.rough.run(
            scouts, replace(trip, at=cloud.time + self._longest * np.linspace(0, 1, 97))
        ).paths
        self._least_work = (4 * _WORK - self.rough.bursts.allowed) / max(len(self.rough.steady.nodes.keys), 1)
        self.rough.bursts.allowed = math.inf

    def design(self, fine: bool) -> Averaged:
        """A `fine` method has twice the knots, more bursts, and the jumps of the reference."""
        cloud, exact, density, moving = self._cloud, self._exact, 1 + fine, False
        knots = {
            name: _spanning(name, values, _ACROSS_LOAD * density) for name, values in self._given.items()
        }
        across = min(_ACROSS_SAMPLES, _WORK / max(self._least_work, 1.0)) / max(len(self._states), 1) ** 2
        for name in self._states:
            path = self._paths[name]
            visited, moves = (
                np.append(path[np.isfinite(path)], cloud.rows([name])),
                np.nansum(abs(np.diff(path))) > 0,
            )
            count, moving = (
                (_ALONG_LIFE if moves else max(int(across), _FEWEST)) * density,
                moving or bool(moves),
            )
            dense = np.nanquantile(path, np.linspace(0, 1, count + 1)) if moves else visited[:1]
            even = np.linspace(visited.min(), visited.max(), count + 1)
            knots[name] = _extended(dense, even, exact.model.limit(name))
        nodes = len(self.rough.steady.nodes.keys) * (2 * density) ** len(self._states)
        lives = _LIVES * density**2 * self._longest / cloud.dt * exact.cost(cloud)
        # Along an axis that life moves through, the errors of the nodes average out.
        precision, effort = (
            _PRECISION * (3 if moving else 1) / density,
            min(_WORK * density / max(nodes, 3), lives),
        )
        grid = replace(self.rough.grid, knots=knots, precision=precision, effort=effort, switches=fine)
        return Averaged(cloud, exact, self._scales, self._signals, grid)

    def design_for(self, levels: Sequence[Floats], fine: bool) -> Averaged:
        """A method for a box of decisions. The loop's own channels take these `levels` at its centre and bounds."""
        cloud, exact, visited = self._cloud, self._exact, dict(self._given)
        steps = {
            name for name, values in visited.items() if name.startswith("reference") and len(values) <= 8
        }
        for c, name in enumerate(references(exact.law)):
            if name in visited and any(set(x[:, c]) != set(levels[0][:, c]) for x in levels):
                visited[name] = np.unique(np.concatenate([x[:, c] for x in levels]))
                steps.discard(name)
        for name in self._states:
            path = self._paths[name]
            visited[name] = np.unique(np.append(path[np.isfinite(path)], cloud.rows([name])))
        spanned = [name for name, values in visited.items() if name not in steps and len(values) > 1]
        cells, settled, work = _BOX_CELLS[min(len(spanned), len(_BOX_CELLS) - 1)], SETTLED, _BOX_WORK
        others = math.prod(len(x) for k, x in visited.items() if k not in spanned)
        if self.rough.bursts.noisy and others * (2 * cells + 1) ** len(spanned) * self._least_work > work:
            cells, settled, work = 2, 4 * SETTLED, _DEAR_BOX  # the audit tells whether that is enough
        inner = {
            k: divided(x[[0, -1]].tolist(), cells) if k in spanned else x.tolist() for k, x in visited.items()
        }
        nodes = 2 * math.prod(2 * len(row) - 1 if k in spanned else len(row) for k, row in inner.items())
        lives = _LIVES * self._longest / cloud.dt * exact.cost(cloud)
        grid = replace(
            self.rough.grid,
            knots={name: _widened(row, exact.model.limit(name)) for name, row in inner.items()},
            precision=_PRECISION / (1 + fine),
            effort=min(work / nodes, _BOX_NODE, lives, self._enough()) * (1 + 2 * fine),
            switches=fine,
            refined=True,
            settled=settled,
        )
        return Averaged(cloud, exact, self._scales, self._signals, grid)

    def _enough(self) -> float:
        """The work for a node that gives its means twice as closely as usual, judged by the rough table."""
        k, values, cloud = len(self.rough.reduction.terms), self.rough.steady.nodes.values, self._cloud
        if self.rough.reduction.swings or not self.rough.bursts.noisy:
            return math.inf
        variances = np.square(values[:, k : k + k * k]).reshape(len(values), k, k).sum(axis=2)
        with np.errstate(all="ignore"):
            times = variances / (_PRECISION / 2 * values[:, :k]) ** 2
        # A term that averages to nothing can never be that close, but one that was never seen may be a rare shock.
        times = np.where(values[:, :k] == 0, np.where(variances > 0, 0.0, math.inf), times)
        return float(np.nanmax(times, initial=0.0)) / cloud.dt * self._exact.cost(cloud) or math.inf

    def _around(self, name: str, span: float) -> list[float]:
        """Knots that start close to a state's present value, and widen until they reach anywhere."""
        values, scales = self._cloud.rows([name])[0], self._scales
        centre = float(np.median(values))
        reach = scales.drift[name] * min(span / 64, 1 / scales.pace / 8 if scales.pace else math.inf)
        step = max(values.std(), min(reach, abs(centre) / 4 or math.inf), 1e-3 * abs(centre)) or 1e-6
        offsets = step * (1.6 ** np.arange(60) - 1) / 0.6
        return _within(np.union1d(centre - offsets, centre + offsets), self._exact.model.limit(name))


def _spanning(name: str, values: Floats, count: int) -> list[float]:
    """Knots for a signal with these values, or for a reference, which a planner may take down to zero."""
    reached = np.append(values, [0.0] * name.startswith("reference"))
    even = np.linspace(reached.min(), reached.max(), count + 1)
    return _extended(values if len(values) <= 8 else values[[0, -1]], even, (None, None))


def _extended(wanted: Floats, even: Floats, limits: Limits) -> list[float]:
    """The wanted knots, those of `even` that are not next to one, and ever wider ones on both sides."""
    step = float(even[1] - even[0]) or 0.02 * abs(float(even[0])) or 1e-6
    wanted = np.unique(wanted)
    wanted = wanted[np.diff(wanted, prepend=-math.inf) > 1e-3 * step]
    inner = np.union1d(wanted, even[abs(even[:, None] - wanted).min(axis=1) > step / 3])
    offsets = step * np.cumsum(1.3 ** np.arange(_BEYOND))
    return _within(np.concatenate([inner[0] - offsets[::-1], inner, inner[-1] + offsets]), limits)


def _widened(inner: list[float], limits: Limits) -> list[float]:
    """The knots of a refined table, with as many ever wider ones on both sides as it has room for."""
    reach = np.cumsum(4.0 ** np.arange((MOST_REFINED - len(inner)) // 2))
    below, above = np.diff(inner)[[0, -1]] if len(inner) > 1 else [0.1 * abs(inner[0]) or 1e-2] * 2
    return _within(np.concatenate([inner[0] - below * reach, inner, inner[-1] + above * reach]), limits)


def _within(knots: Floats, limits: Limits) -> list[float]:
    low, high = -math.inf if limits[0] is None else limits[0], math.inf if limits[1] is None else limits[1]
    kept: list[float] = np.unique(np.clip(knots, low, high))[:MOST_KNOTS].tolist()
    return kept if len(kept) > 1 else [kept[0], kept[0] + 1.0]
