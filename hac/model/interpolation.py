"""Linear interpolation in tables, as SymPy expressions.

The piece is chosen first, and its own formula used alone, so that a huge entry cannot drown a small one.
A short table chooses by comparisons, which vectorise; a long one by a search in memory.
"""

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
import sympy
from numpy.typing import NDArray
from sympy import Expr

from hac.errors import InputError
from hac.native.functions import Entry, Numbers, Search, Where, clip, less, wrapped
from hac.native.special import Whole

Column: TypeAlias = tuple[Expr, ...]

_SHORT = 32


def _chosen(x: Expr, knots: Sequence[Expr], values: Sequence[Expr]) -> Expr:
    """The value of the last of the rising knots that is not above x, or else the first."""
    if len(knots) == 1:
        return sympy.sympify(values[0])
    half = len(knots) // 2
    below, above = _chosen(x, knots[:half], values[:half]), _chosen(x, knots[half:], values[half:])
    return Where(less(x, knots[half]), below, above)


@functools.lru_cache(maxsize=256)
def interp(
    x: Expr,
    xs: Column,
    ys: Column,
    left: Expr | None = None,
    right: Expr | None = None,
    period: Expr | None = None,
) -> Expr:
    """`np.interp`. Where NumPy gives nonsense for an axis that falls, the table is read from its other end."""
    if len(xs) != len(ys) or not xs:
        raise InputError(f"np.interp needs as many values as points, but has {len(ys)} for {len(xs)}")
    _check_filled(ys)
    if period is not None:
        if not _fixed([*xs, period]) or period == 0:
            raise InputError("with a period, np.interp needs fixed points, and a fixed period other than 0")
        size = abs(float(period))
        points = sorted(((float(a) % size, y) for a, y in zip(xs, ys, strict=True)), key=lambda p: p[0])
        points = [(points[-1][0] - size, points[-1][1]), *points, (points[0][0] + size, points[0][1])]
        knots, values = zip(*((sympy.Float(a), y) for a, y in points), strict=True)
        return _rising(wrapped(x, 0, size), knots, values, None, None)
    # A piece of infinite length is flat, and leaves nothing beyond it.
    if len(xs) > 1 and xs[0] == -sympy.oo:
        return interp(x, xs[1:], ys[1:], None, right)
    if len(xs) > 1 and xs[-1] == sympy.oo:
        return interp(x, xs[:-1], ys[:-1], left, None)
    falls = _falls(xs)
    if falls is None:
        either = (_rising(x, xs[::way], ys[::way], left, right) for way in (-1, 1))
        return Where(less(xs[-1], xs[0]), *either)
    return _rising(x, xs[::-1], ys[::-1], left, right) if falls else _rising(x, xs, ys, left, right)


def _rising(x: Expr, xs: Column, ys: Column, left: Expr | None, right: Expr | None) -> Expr:
    if len(xs) > _SHORT and _fixed([*xs, *ys]):
        knots, values = _stored(xs), _stored(ys)
        runs, rises = np.diff(knots.values, append=np.inf), np.diff(values.values, append=0.0)
        gradients = Numbers(tuple(np.divide(rises, runs, out=np.zeros(len(xs)), where=runs > 0).tolist()))
        start, value, slope = (Entry(Search(x, knots), column) for column in (knots, values, gradients))
    else:
        pieces = zip(itertools.pairwise(xs), itertools.pairwise(ys), strict=True)
        slopes = [0 if (x1 - x0).is_zero else (y1 - y0) / (x1 - x0) for (x0, x1), (y0, y1) in pieces]
        start, value, slope = (_chosen(x, xs, column) for column in (xs, ys, [*slopes, 0]))
    inside = value + slope * Whole(x - start)
    beyond = Where(less(xs[-1], x), ys[-1] if right is None else right, inside)
    return Where(less(x, xs[0]), ys[0] if left is None else left, beyond)


@functools.lru_cache(maxsize=256)
def multilinear(point: Column, axes: tuple[Column, ...], values: Column) -> Expr:
    """A table of any dimension, held at its edges. `values` lists it with the last axis running fastest."""
    _check_filled(values)
    table = np.array(values, object).reshape([len(axis) for axis in axes])
    falls = [_falls(axis) for axis in axes]
    if len(values) <= _SHORT or not _fixed(itertools.chain(values, *axes)) or 1 in table.shape:
        return _nested(point, axes, table)
    stored = _stored(list(np.flip(table, tuple(k for k in range(len(axes)) if falls[k])).flat))
    first, shares = sympy.S.Zero, []
    for x, axis, turned in zip(point, axes, falls, strict=True):
        knots = axis[::-1] if turned else axis
        piece = Search(x, _stored(knots[:-1]))
        low, high = (Entry(piece + k, _stored(knots)) for k in range(2))
        first = first * len(knots) + piece
        shares.append(Where(less(low, high), Whole(clip(x, low, high) - low) / (high - low), 1))

    def blend(k: int, offset: int) -> Expr:
        if k == len(axes):
            return Entry(first + offset, stored)
        near, far = (blend(k + 1, offset * len(axes[k]) + side) for side in range(2))
        return near * (1 - shares[k]) + far * shares[k]

    return blend(0, 0)


def _nested(point: Column, axes: tuple[Column, ...], table: NDArray[np.object_]) -> Expr:
    rows = table if len(axes) == 1 else (_nested(point[1:], axes[1:], row) for row in table)
    return interp(point[0], axes[0], tuple(rows))


def _falls(axis: Column) -> bool | None:
    """Whether an axis is listed from its high end; None if only the values of its quantities can tell."""
    known = [float(x) for x in axis if x.is_Number]
    steps = np.diff(known)
    if not np.isfinite(known).all() or ((steps > 0).any() and (steps < 0).any()):
        raise InputError("the points of a table's axis must be finite and in order. Sort the table by them.")
    return bool((steps < 0).any()) if steps.any() or len(known) == len(axis) else None


def _check_filled(values: Column) -> None:
    if sympy.nan in values:
        raise InputError("a table has a blank entry (NaN). Fill it in, or leave out its row.")


def _fixed(entries: Iterable[Expr]) -> bool:
    return all(entry.is_Number for entry in entries)


def _stored(entries: Sequence[Expr]) -> Numbers:
    return Numbers(tuple(map(float, entries)))
