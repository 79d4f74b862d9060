"""NumPy's and SciPy's elementwise functions, by name, on SymPy expressions."""

import functools
import math
import operator
from collections.abc import Callable

import sympy
from sympy import Expr

from hac.native import special
from hac.native.functions import (
    External,
    Floor,
    IsNan,
    Quotient,
    Rint,
    Where,
    Wrap,
    less,
    maximum,
    minimum,
    wrapped,
)

_LOGARITHMS = (sympy.log, special.Log1p, special.Log2, special.Log10)
_PARTIAL = (*_LOGARITHMS, sympy.asin, sympy.acos, sympy.acosh, sympy.atanh, External)


def _if_nan(x: Expr, then: Expr, otherwise: Expr) -> Expr:
    """Only a formula that can leave its domain is tested, so that most stay as plain as they were written."""
    partial = x.has(*_PARTIAL) or any(not p.exp.is_Integer for p in x.atoms(sympy.Pow))
    return Where(less(0, IsNan(x)), then, otherwise) if partial else otherwise


def _maximum(a: Expr, b: Expr) -> Expr:
    return _if_nan(b, b, maximum(a, b))


def _minimum(a: Expr, b: Expr) -> Expr:
    return _if_nan(b, b, minimum(a, b))


def _absolute(x: Expr) -> Expr:
    return maximum(x, -x)


def _steps(x: Expr, below: Expr | int, at_0: Expr | int) -> Expr:
    return _if_nan(x, x, Where(less(0, x), 1, Where(less(x, 0), below, at_0)))


def _fmod(a: Expr, b: Expr) -> Expr:
    size = _absolute(b)
    return Wrap(a, size, Where(less(a, 0), -Quotient(-a, size), Quotient(a, size)))


def _relation(kind: type) -> Callable[..., Expr]:
    return functools.partial(kind, evaluate=False)


_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")

NUMERIC: dict[str, Callable[..., Expr]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    **dict.fromkeys(("power", "float_power"), special.power),
    "negative": operator.neg,
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: special.power(x, sympy.Integer(2)),
    **dict.fromkeys(("absolute", "fabs"), _absolute),
    "sign": lambda x: _steps(x, -1, 0),
    "copysign": lambda x, y: _absolute(x) * Where(less(y, 0), -1, 1),
    "heaviside": lambda x, at_0: _steps(x, 0, at_0),
    "maximum": _maximum,
    "minimum": _minimum,
    "fmax": lambda a, b: _if_nan(a, b, maximum(a, b)),
    "fmin": lambda a, b: _if_nan(a, b, minimum(a, b)),
    "clip": lambda x, low, high: _minimum(_maximum(x, low), high),
    "floor": Floor,
    "ceil": lambda x: -Floor(-x),
    "trunc": lambda x: Where(less(x, 0), -Floor(-x), Floor(x)),
    "rint": Rint,
    "floor_divide": Quotient,
    "remainder": lambda a, b: wrapped(a, 0, b),
    "fmod": _fmod,
    "cbrt": special.Cbrt,
    "hypot": special.Hypot,
    "exp": special.exp,
    "exp2": lambda x: 2**x,
    "expm1": special.Expm1,
    "log10": special.Log10,
    "log2": special.Log2,
    "log1p": special.Log1p,
    "logaddexp": special.LogAddExp,
    "expit": special.Expit,
    "erfc": special.Erfc,
    "logit": lambda x: sympy.log(x / (1 - x)),
    "ndtr": lambda x: special.Erfc(-x / math.sqrt(2)) / 2,
    **dict.fromkeys(("deg2rad", "radians"), lambda x: x * (math.pi / 180)),
    **dict.fromkeys(("rad2deg", "degrees"), lambda x: x * (180 / math.pi)),
    "arctan2": special.Arctan2,
    **{name: getattr(sympy, name) for name in ("sqrt", "log", "erf", *_TRIGONOMETRIC)},
    **{f"arc{name}": getattr(sympy, f"a{name}") for name in _TRIGONOMETRIC},
    "isnan": lambda x: less(0, IsNan(x)),
    "isfinite": lambda x: less(IsNan(special.Whole(x) - x), 1),
    "less": less,
    "less_equal": _relation(sympy.LessThan),
    "greater": _relation(sympy.StrictGreaterThan),
    "greater_equal": _relation(sympy.GreaterThan),
    "equal": _relation(sympy.Eq),
    "not_equal": _relation(sympy.Ne),
}

LOGICAL: dict[str, Callable[..., Expr]] = {
    **dict.fromkeys(("logical_and", "bitwise_and"), sympy.And),
    **dict.fromkeys(("logical_or", "bitwise_or"), sympy.Or),
    **dict.fromkeys(("logical_xor", "bitwise_xor"), lambda a, b: (a | b) & ~(a & b)),
    **dict.fromkeys(("logical_not", "invert"), sympy.Not),
}
