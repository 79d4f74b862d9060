"""The forces of contacts that move each other. As a formula they would be too large for SymPy to walk."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy

from hac.native.code import Code, Number


class Hold(sympy.Function):
    """Hold(k, n, *rows): the force that would hold contact k of n, while the others give what they can.

    A contact's row is [level, breakaway, a, b...], where a = b f while it sticks.
    """

    is_real = True

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        return _slope(self.args, [entry.diff(x) for entry in self.args[2:]])


class HoldSlope(sympy.Function):
    """The slope of `Hold`, whose arguments are followed by the slopes of its rows. It has no curvature."""

    is_real = True

    def _eval_derivative(self, x: sympy.Symbol) -> sympy.Expr:
        half = len(self.args) // 2 + 1
        return _slope(self.args[:half], [entry.diff(x) for entry in self.args[half:]])


def _slope(arguments: Sequence[sympy.Expr], slopes: Sequence[sympy.Expr]) -> sympy.Expr:
    return HoldSlope(*arguments, *slopes) if any(slope != 0 for slope in slopes) else sympy.S.Zero


@dataclass(frozen=True)
class _Dual:
    value: Number
    slope: Number

    def __sub__(self, other: "_Dual") -> "_Dual":
        return _Dual(self.value - other.value, self.slope - other.slope)

    def __mul__(self, other: "_Dual") -> "_Dual":
        return _Dual(self.value * other.value, self.value * other.slope + self.slope * other.value)

    def __truediv__(self, other: "_Dual") -> "_Dual":
        ratio = self.value / other.value
        return _Dual(ratio, (self.slope - ratio * other.slope) / other.value)


def hold(code: Code, k: Number, n: Number, *entries: Number) -> Number:
    return _solve(code, k, n, [_Dual(x, 0.0) for x in entries]).value


def hold_slope(code: Code, k: Number, n: Number, *entries: Number) -> Number:
    half = len(entries) // 2
    return _solve(code, k, n, list(map(_Dual, entries[:half], entries[half:]))).slope


def _solve(code: Code, k: Number, n: Number, entries: list[_Dual]) -> _Dual:
    assert isinstance(k, float) and isinstance(n, float)
    width = int(n) + 3
    return _holds(code, [entries[i : i + width] for i in range(0, len(entries), width)])[int(k)]


def _holds(code: Code, rows: list[list[_Dual]]) -> list[_Dual]:
    """Finding forces within their limits is a convex problem.

    So the first is the one that it would have with no limit of its own, then limited; the rest follow from it.
    """
    if not rows:
        return []
    (_, _, a, pivot, *b), others = rows[0], rows[1:]
    stuck = [
        [*r[:2], *(x - r[3] / pivot * y for x, y in zip([r[2], *r[4:]], [a, *b], strict=True))]
        for r in others
    ]
    for gain, needed, row in zip(b, _holds(code, stuck), others, strict=True):
        a -= gain * _limited(code, needed, row)
    force = _limited(code, a / pivot, rows[0])
    return [a / pivot, *_holds(code, [[*r[:2], r[2] - r[3] * force, *r[4:]] for r in others])]


def _limited(code: Code, needed: _Dual, row: list[_Dual]) -> _Dual:
    level, most = row[0], code.clip(row[1].value, low=row[0].value)
    above, below = needed.value > most, needed.value < -most
    pairs = ((level.value, needed.value), (level.slope, needed.slope))
    return _Dual(*(code.select(above, x, code.select(below, -x, inside)) for x, inside in pairs))
