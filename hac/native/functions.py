"""SymPy functions for what plants need and SymPy lacks, or has only at a high price in tracing time."""

from typing import Any

import sympy

from hac.native import callbacks


class Where(sympy.Function):
    """Where(condition, a, b): a if the condition holds, else b."""

    is_real = True

    @classmethod
    def eval(cls, condition: sympy.Basic, a: sympy.Expr, b: sympy.Expr) -> Any:
        if condition is sympy.true or a == b:
            return a
        return b if condition is sympy.false else None

    def _eval_is_commutative(self) -> bool:
        return True

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        condition, a, b = self.args
        return Where(condition, a.diff(symbol), b.diff(symbol))

    def _eval_evalf(self, precision: int) -> None:
        return None

    def _eval_rewrite_as_Piecewise(
        self, condition: sympy.Basic, a: sympy.Expr, b: sympy.Expr, **hints: bool
    ) -> sympy.Expr:
        return sympy.Piecewise((a, condition), (b, True))


class Floor(sympy.Function):
    """The floor, with the slope that it has almost everywhere."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.Zero


class Quotient(Floor):
    """Quotient(a, b): the floor of a / b, as if the division were exact."""


class Rint(Floor):
    """The nearest whole number, and the even one of two."""


class IsNan(Floor):
    """1 for what is not a number, else 0."""


class Numbers(sympy.AtomicExpr):
    """A table's column, kept in memory."""

    __slots__ = ("values",)
    is_commutative = True
    values: tuple[float, ...]

    def __new__(cls, values: tuple[float, ...]) -> "Numbers":
        column: Numbers = super().__new__(cls)
        column.values = values
        return column

    def __getnewargs__(self) -> tuple[tuple[float, ...]]:
        return (self.values,)

    def _hashable_content(self) -> tuple[tuple[float, ...]]:
        return (self.values,)

    def _sympystr(self, printer: object) -> str:
        return f"table{hash(self.values) % 10**8}"


class Search(Floor):
    """Search(x, knots): the position of the last of the rising knots that is not above x, or else 0."""


class Entry(Floor):
    """Entry(position, numbers): one of the numbers."""


class OrZero(sympy.Function):
    """Its argument where that is finite, else 0."""

    is_real = True


class Wrap(sympy.Function):
    """Wrap(x, period, turns): x less a whole number of periods, with one rounding."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return (sympy.S.One, -self.args[2], -self.args[1])[argindex - 1]


class Quantise(sympy.Function):
    """Quantise(x, step): x to the nearest multiple of step. Seen from afar its slope is 1."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One if argindex == 1 else sympy.S.Zero


class Shock(sympy.Function):
    """Shock(rate, chance, span, mean, scale, kind, a, b, growth): the flow of shocks. See `compound`."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Where(less(0, self.args[2]), 0, self.args[3]) if argindex == 1 else sympy.S.Zero


class External(sympy.Function):
    """External(callback, size, index, *arguments): one of the `size` results of a Python callback."""

    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return External(callbacks.derivative(int(self.args[0]), argindex - 4), *self.args[1:])


def external(function: callbacks.Callback, label: str, arguments: list[Any], size: int) -> list[Any]:
    """Expressions for the results of `function(*arguments)`, which stays in Python."""
    number = callbacks.register(function, label)
    return [External(number, size, index, *arguments) for index in range(size)]


def less(a: sympy.Expr | float, b: sympy.Expr | float) -> Any:
    """a < b, without SymPy's search for a proof."""
    return sympy.StrictLessThan(a, b, evaluate=False)


def maximum(a: sympy.Expr | float, b: sympy.Expr | float) -> sympy.Expr:
    """The larger; NaN in `a` stays NaN."""
    return Where(less(a, b), b, a)


def positive(x: sympy.Expr) -> sympy.Expr:
    """x, or 0 where it is negative. Unlike a `maximum` it has no switch, and splits into factors as x does."""
    return (x + abs(x)) / 2


def minimum(a: sympy.Expr | float, b: sympy.Expr | float) -> sympy.Expr:
    """The smaller; NaN in `a` stays NaN."""
    return Where(less(b, a), b, a)


def wrapped(x: sympy.Expr, low: sympy.Expr | float, period: sympy.Expr | float) -> sympy.Expr:
    """x moved by whole periods to lie from `low` up to `low + period`."""
    return Wrap(x, period, Quotient(x - low, period))


def clip(x: sympy.Expr | float, low: sympy.Expr | float | None, high: sympy.Expr | float | None) -> Any:
    """x held between limits, either of which may be None."""
    x = x if low is None else maximum(x, low)
    return x if high is None else minimum(x, high)
