"""SymPy expressions as generated code."""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from hac.errors import InputError
from hac.native.code import Code, depth, total, vector

_LIBRARY = {name: name for name in "exp log sin cos tan asin acos atan atan2 erf erfc".split()}  # noqa: SIM905
_LIBRARY |= {name: name for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")}
_LIBRARY |= {"Abs": "fabs", "floor": "floor"}

_RULES: dict[str, Callable[..., Any]] = {
    "Add": lambda code, *terms: total(terms),
    "Where": Code.select,
    "StrictLessThan": lambda code, a, b: a < b,
    "LessThan": lambda code, a, b: a <= b,
    "StrictGreaterThan": lambda code, a, b: a > b,
    "GreaterThan": lambda code, a, b: a >= b,
    "Equality": lambda code, a, b: (a <= b) & (a >= b),
    "Unequality": lambda code, a, b: (a < b) | (a > b),
    "And": lambda code, *parts: functools.reduce(operator.and_, parts),
    "Or": lambda code, *parts: functools.reduce(operator.or_, parts),
    "Not": lambda code, a: not a if isinstance(a, bool) else ~a,
    "Max": lambda code, *parts: functools.reduce(lambda a, b: code.clip(a, low=b), parts),
    "Min": lambda code, *parts: functools.reduce(lambda a, b: code.clip(a, high=b), parts),
    "sign": lambda code, x: code.select(x > 0.0, 1.0, code.select(x < 0.0, -1.0, 0.0)),
    "Heaviside": lambda code, x, at_0=0.5: code.select(x > 0.0, 1.0, code.select(x < 0.0, 0.0, at_0)),
    "DiracDelta": lambda code, *parts: 0.0,
    "re": lambda code, x: x,
    "im": lambda code, x: 0.0,
    # A quotient is computed with a reciprocal, so an exact multiple can come out a rounding error short.
    "Floor": lambda code, x: code.function("floor", x + abs(x) * 2.0**-51),
    "Quotient": Code.quotient,
    "Wrap": lambda code, x, period, turns: code.function("fma", -turns, period, x),
    "Quantise": lambda code, x, step: code.function("floor", x / step + 0.5) * step,
}


class Scope:
    """Values for named symbols, at which expressions are evaluated into `code`."""

    def __init__(self, code: Code, values: Mapping[str, Any] | None = None) -> None:
        self.code, self.values = code, dict(values or {})
        self._known: dict[Any, Any] = {}

    def bind(self, names: Sequence[str], values: Iterable[Any]) -> "Scope":
        """A new scope in which these names have these values."""
        return Scope(self.code, self.values | dict(zip(names, values, strict=True)))

    def all(self, expressions: Iterable[Any]) -> Any:
        return vector(map(self, expressions))

    def jacobian(self, expressions: Sequence[Any], names: Sequence[str]) -> Any:
        """The derivatives of the expressions (rows) by the named symbols (columns)."""
        matrix = np.zeros((len(expressions), len(names)), object)
        for (i, j), entry in derivatives(tuple(expressions), tuple(names)).items():
            matrix[i, j] = value = self(entry)
            # The slope of a root at 0 is infinite, and would poison every matrix that it enters.
            if any(not power.exp.is_Integer for power in entry.atoms(sympy.Pow)):
                matrix[i, j] = self.code.select(self.code.finite(value), value, 0.0)
        return matrix

    def __call__(self, expression: Any) -> Any:
        if expression not in self._known:
            self._known[expression] = self._evaluate(sympy.sympify(expression, strict=True))
        return self._known[expression]

    def _evaluate(self, e: Any) -> Any:
        name = type(e).__name__
        if e.is_Symbol:
            return self.values[e.name]
        if e is sympy.true or e is sympy.false:
            return bool(e)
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
        if name in _LIBRARY:
            return self.code.function(_LIBRARY[name], *self.all(e.args))
        if name in _RULES:
            return _RULES[name](self.code, *self.all(e.args))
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

    def _power(self, base: Any, exponent: Any) -> Any:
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
