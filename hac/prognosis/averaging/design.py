"""Choosing the grid of an averaged method: a few samples run on a coarse one, and show where lives go."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hac.aliases import Floats
from hac.prognosis.averaging.averaged import Averaged, Grid, reduced
from hac.prognosis.averaging.table import MOST_KNOTS
from hac.prognosis.method import Cloud, Trip
from hac.prognosis.signals import Signal, as_number
from hac.prognosis.stepping import EverySample
from hac.prognosis.timescales import Timescales

_SCOUTS = 24
_PRECISION, _ROUGH = 0.004, 0.05
_WORK = 6e8  # plain steps for the nodes that one prediction needs
_LIVES = 2000  # no node is worth more work than this many whole lives
_ACROSS_LOAD, _ALONG_LIFE, _ACROSS_SAMPLES = 24, 12, 32
_BEYOND = 30


def design(
    cloud: Cloud, exact: EverySample, scales: Timescales, signals: Sequence[Signal], trip: Trip, fine: bool
) -> Averaged:
    """The method for this trip. A `fine` one has twice the knots, more bursts, and the jumps of the reference."""
    axes = reduced(cloud, exact, scales, signals)[0].axes
    which, span, density = np.arange(min(_SCOUTS, len(cloud))), trip.end - cloud.time, 1 + fine
    scouts, trip = cloud.take(which), replace(trip, reference=trip.reference.futures(which))
    ahead = trip.reference.between(cloud.time, trip.end)
    levels = np.concatenate([*ahead.values, *ahead.ends(trip.end)])
    given = {f"reference.{c}": np.unique(values) for c, values in enumerate(levels.T)}
    given |= {
        k: np.array([s.low, s.high]) for k, e in axes.items() for s in signals if as_number(s.formula) == e
    }
    given["signal.time"] = np.array([cloud.time, trip.end])

    def knots(name: str, count: int) -> list[float]:
        values = given[name]
        even = np.linspace(
            min(values[0], 0.0) if name.startswith("reference") else values[0],
            max(values[-1], 0.0),
            count + 1,
        )
        return _extended(values if len(values) <= 8 else values[[0, -1]], even, (None, None))

    rough = {
        name: knots(name, 6) if name in given else _around(scouts, name, scales, span, exact) for name in axes
    }
    seed = int(cloud.keys[0] >> np.uint64(12))
    grid = Grid(rough, _ROUGH, _WORK / 200, False, seed, cloud.time, trip.end)
    coarse = Averaged(cloud, exact, scales, signals, grid)
    coarse.bursts.allowed = 4 * _WORK
    life = max(
        float(np.nanmax(np.minimum(coarse.run(scouts, trip).end, trip.end), initial=0)) - cloud.time, cloud.dt
    )
    paths = coarse.run(scouts, replace(trip, at=cloud.time + life * np.linspace(0, 1, 97))).paths

    chosen, moving, across = {}, 0, max(_ACROSS_SAMPLES // max(len(axes.keys() - given.keys()), 1) ** 2, 6)
    for name in axes:
        if name in given:
            chosen[name] = knots(name, _ACROSS_LOAD * density)
            continue
        visited = np.append(paths[name][np.isfinite(paths[name])], cloud.rows([name]))
        moves = bool(np.nansum(abs(np.diff(paths[name], axis=1))) > 0)
        count, moving = (_ALONG_LIFE if moves else across) * density, moving + moves
        dense = (
            np.quantile(paths[name][np.isfinite(paths[name])], np.linspace(0, 1, count + 1))
            if moves
            else visited[:1]
        )
        chosen[name] = _extended(
            dense, np.linspace(visited.min(), visited.max(), count + 1), exact.model.limit(name)
        )
    nodes = len(coarse.steady.nodes.keys) * (2 * density) ** len([name for name in axes if name not in given])
    effort = min(_WORK * density / max(nodes, 3), _LIVES * density**2 * life / cloud.dt * exact.cost(cloud))
    # Along an axis that life moves through, the errors of the nodes average out.
    precision = _PRECISION * (3 if moving else 1) / density
    return Averaged(
        cloud,
        exact,
        scales,
        signals,
        replace(grid, knots=chosen, precision=precision, effort=effort, switches=fine),
    )


def _around(cloud: Cloud, name: str, scales: Timescales, span: float, exact: EverySample) -> list[float]:
    """Knots that start close to a state's present value, and widen until they reach anywhere."""
    values = cloud.rows([name])[0]
    centre = float(np.median(values))
    reach = scales.drift[name] * min(span / 64, 1 / scales.pace / 8 if scales.pace else math.inf)
    step = max(values.std(), min(reach, abs(centre) / 4 or math.inf), 1e-3 * abs(centre)) or 1e-6
    offsets = step * (1.6 ** np.arange(60) - 1) / 0.6
    return _within(np.union1d(centre - offsets, centre + offsets), exact.model.limit(name))


def _extended(wanted: Floats, even: Floats, limits: tuple[float | None, float | None]) -> list[float]:
    """The wanted knots, those of `even` that are not next to one, and ever wider ones on both sides."""
    step = float(even[1] - even[0]) or 0.02 * abs(float(even[0])) or 1e-6
    wanted = np.unique(wanted)
    wanted = wanted[np.diff(wanted, prepend=-math.inf) > 1e-3 * step]
    inner = np.union1d(wanted, even[abs(even[:, None] - wanted).min(axis=1) > step / 3])
    offsets = step * np.cumsum(1.3 ** np.arange(_BEYOND))
    return _within(np.concatenate([inner[0] - offsets[::-1], inner, inner[-1] + offsets]), limits)


def _within(knots: Floats, limits: tuple[float | None, float | None]) -> list[float]:
    low, high = (
        bound if limit is None else limit for limit, bound in zip(limits, (-math.inf, math.inf), strict=True)
    )
    kept: list[float] = np.unique(np.clip(knots, low, high))[:MOST_KNOTS].tolist()
    return kept if len(kept) > 1 else [kept[0], kept[0] + 1.0]
