"""SymPy expressions as generated code."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from hac.aliases import Floats
from hac.errors import InputError
from hac.native.code import LANES, Code, Number, Values, depth, vector
from hac.native.functions import Numbers, OrZero, Where
from hac.native.kernel import call_on_blocks
from hac.native.link import Native
from hac.native.rules import LIBRARY, RULES
from hac.native.special import Cbrt, Expm1, Hypot


class Scope:
    """Values for named symbols, at which expressions are evaluated into `code`."""

    def __init__(self, code: Code, values: Mapping[str, Any] | None = None) -> None:
        self.code, self.values = code, dict(values or {})
        self._known: dict[Any, Any] = {}

    def bind(self, names: Sequence[str], values: Iterable[Any]) -> "Scope":
        """A new scope in which these names have these values."""
        return Scope(self.code, self.values | dict(zip(names, values, strict=True)))

    def all(self, expressions: Iterable[Any]) -> Values:
        return vector(map(self, expressions))

    def jacobian(self, expressions: Sequence[Any], names: Sequence[str]) -> Values:
        """The derivatives of the expressions (rows) by the named symbols (columns)."""
        matrix = np.zeros((len(expressions), len(names)), object)
        for (i, j), entry in derivatives(tuple(expressions), tuple(names)).items():
            matrix[i, j] = self(_finite(entry))
        return matrix

    def __call__(self, expression: sympy.Basic | float) -> Any:
        if expression not in self._known:
            self._known[expression] = self._evaluate(sympy.sympify(expression, strict=True))
        return self._known[expression]

    def _evaluate(self, e: Any) -> Any:
        name = type(e).__name__
        if e.is_Symbol:
            return self.values[e.name]
        if e is sympy.true or e is sympy.false:
            return bool(e)
        if isinstance(e, Numbers):
            return e.values
        if e.is_Atom:
            return float(e) if e.is_extended_real else math.nan
        if e.is_Mul:
            return self._product(e.args)
        if e.is_Pow:
            return self._power(self(e.base), self(e.exp))
        if name == "Piecewise":
            value = math.nan
            for piece, condition in reversed(e.args):
                value = self.code.select(self(condition), self(piece), value)
            return value
        if name == "External":
            number, size, index = map(int, e.args[:3])
            return self.code.callback(number, self.all(e.args[3:]), size)[index]
        if name == "Floor":
            # A quotient is computed with a reciprocal, so an exact multiple can come out a rounding error short.
            x, exact = self(e.args[0]), e.args[0].is_Symbol or (-e.args[0]).is_Symbol
            return self.code.function("floor", x if exact else x + abs(x) * 2.0**-51)
        if name in LIBRARY:
            return self.code.function(LIBRARY[name], *self.all(e.args))
        if name in RULES:
            return RULES[name](self.code, *self.all(e.args))
        raise InputError(f"the function {name} cannot be compiled. Write it with NumPy's, or use hac.opaque.")

    def _product(self, factors: Sequence[Any]) -> Any:
        """Constants first, so that they leave the loop, and at most one division by a changing value."""
        above, below = [], []
        for factor in factors:
            if factor.is_Pow and factor.exp.is_negative and depth(self(factor.base)) > 0:
                below.append(self._power(self(factor.base), -self(factor.exp)))
            else:
                above.append(self(factor))
        top, bottom = (functools.reduce(operator.mul, sorted(x, key=depth), 1.0) for x in (above, below))
        return top / bottom if below else top

    def _power(self, base: Number, exponent: Number) -> Any:
        if not isinstance(exponent, float) or 2 * exponent % 1 or abs(exponent) > 16:
            return self.code.function("pow", base, exponent)
        if exponent < 0:
            divisor = self._power(base, -exponent)
            return math.inf if isinstance(divisor, float) and divisor == 0 else 1.0 / divisor
        if exponent % 1:
            return self._power(base, exponent - 0.5) * self.code.function("sqrt", base)
        if exponent <= 1:
            return base if exponent else 1.0
        half = self._power(base, exponent // 2)
        return half * half * self._power(base, exponent % 2)


def _singular(e: sympy.Expr) -> bool:
    """Whether a slope can be infinite or NaN where its function is finite: at a root's 0, or past an overflow."""
    return any(
        not power.exp.is_Integer
        or (
            power.exp < 0
            and (power.base.has(sympy.exp, sympy.cosh, Expm1, Cbrt, Hypot) or _squares(power.base))
        )
        for power in e.atoms(sympy.Pow)
    )


def _squares(e: sympy.Expr) -> bool:
    return bool(e.is_Add and all(term.as_coeff_Mul()[1].as_base_exp()[1] == 2 for term in e.args))


@functools.lru_cache(maxsize=4096)
def _finite(slope: sympy.Expr) -> sympy.Expr:
    """The slope with 0 for each term that is not finite, which would poison every matrix that it enters."""
    if not _singular(slope):
        return slope
    if isinstance(slope, Where):
        return Where(slope.args[0], *map(_finite, slope.args[1:]))
    singular = [part for part in slope.args if _singular(part)] if slope.is_Mul else []
    if slope.is_Add or (len(singular) == 1 and isinstance(singular[0], sympy.Add | Where)):
        return slope.func(*map(_finite, slope.args))
    return OrZero(slope)


@functools.lru_cache(maxsize=256)
def derivatives(expressions: tuple[Any, ...], names: tuple[str, ...]) -> dict[tuple[int, int], Any]:
    """The entries of a Jacobian that are not zero, by row and column."""
    columns = {name: j for j, name in enumerate(names)}
    entries = {}
    for i, expression in enumerate(expressions):
        for symbol in sorted(expression.free_symbols, key=str):
            if symbol.name in columns and (entry := expression.diff(symbol)) != 0:
                entries[i, columns[symbol.name]] = entry
    return entries


@functools.lru_cache(maxsize=256)
def evaluator(expressions: tuple[Any, ...], by: tuple[str, ...] | None = None) -> Callable[..., Any]:
    """A function from a mapping of names to the expressions' values, or to their Jacobian `by` names."""
    names = sorted({symbol.name for expression in expressions for symbol in expression.free_symbols})
    code = Code()
    scope = Scope(code).bind(names, code.array().load(len(names)))
    table = scope.all(expressions) if by is None else scope.jacobian(expressions, by)
    code.array().store(table.flat)
    function = code.compile()

    def evaluate(values: Mapping[str, float]) -> Any:
        result = np.empty(table.shape)
        function(np.array([values[name] for name in names], float), result)
        return result

    return evaluate


def evaluate_columns(
    expressions: tuple[sympy.Expr, ...], values: Mapping[str, Floats | float], count: int
) -> Floats:
    """A row for each expression and a column for each sample, from values that are shared or one a sample."""
    function, names = _on_blocks(expressions)
    blocks = np.zeros((-(-count // LANES), len(names) + len(expressions), LANES))
    for row, name in enumerate(names):
        blocks[:, row] = np.resize(np.asarray(values[name], float), blocks[:, row].shape)
    call_on_blocks(function.address, blocks)
    return blocks[:, len(names) :].swapaxes(0, 1).reshape(len(expressions), -1)[:, :count]


@functools.lru_cache(maxsize=256)
def _on_blocks(expressions: tuple[sympy.Expr, ...]) -> tuple[Native, list[str]]:
    names, code = sorted({s.name for expression in expressions for s in expression.free_symbols}), Code()
    block = code.block()
    block.store(Scope(code).bind(names, block.load(len(names))).all(expressions), len(names))
    return code.compile(), names
