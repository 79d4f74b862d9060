"""The values that a model's methods compute with while they are traced.

A bare SymPy symbol would answer `if x == 0` or `if x` without complaint, and trace the wrong model.
`Traced` wraps it, refuses whatever needs the value now, and teaches it NumPy's functions.
"""

import functools
import itertools
import math
import numbers
import operator
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import numpy as np
import sympy

from hac.errors import InputError
from hac.model.angles import Period, to_range
from hac.native.functions import (
    Floor,
    Quantise,
    Quotient,
    Where,
    clip,
    external,
    less,
    maximum,
    minimum,
    wrapped,
)

decide: ContextVar[Callable[[Any], bool] | None] = ContextVar("decide", default=None)
"""While set, it answers Python's `if` on a formula, so that each branch can be traced in turn."""

# NumPy's own code serves for these, once each formula is inside an object array.
_ARRANGING = {"atleast_1d", "atleast_2d", "ravel", "squeeze", "reshape", "size", "append", "concatenate"}
_ARRANGING |= {"stack", "hstack", "vstack", "sum", "dot", "any", "all", "min", "max"}


def _is_condition(e: Any) -> bool:
    return isinstance(e, sympy.logic.boolalg.Boolean) and not e.is_Symbol


def _unwrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Traced):
        return value.expression
    if isinstance(value, bool | np.bool_):
        return sympy.true if value else sympy.false
    if isinstance(value, numbers.Real) and not isinstance(value, sympy.Basic):
        number = float(value)
        return (
            sympy.Integer(int(number)) if number.is_integer() and abs(number) < 1e6 else sympy.Float(number)
        )
    if isinstance(value, sympy.Basic):
        return value
    raise InputError(f"expected a number or a formula, but got {value!r}")


def to_expression(value: Any) -> Any:
    """A SymPy expression for a number. A condition counts as 1 or 0."""
    e = _unwrap(value)
    return Where(e, 1, 0) if _is_condition(e) else e


def to_condition(value: Any) -> Any:
    """A SymPy condition."""
    e = _unwrap(value)
    if not _is_condition(e):
        raise InputError(f"expected a comparison such as `self.pad <= 2`, but got {e}")
    return e


def _relation(kind: Any) -> Any:
    return functools.partial(kind, evaluate=False)


def _interpolate(x: Any, xs: Any, ys: Any) -> Any:
    points = [(to_expression(a), to_expression(b)) for a, b in zip(xs, ys, strict=True)]
    x, value = to_expression(x), points[0][1]
    for (x0, y0), (x1, y1) in itertools.pairwise(points):
        value += (y1 - y0) / (x1 - x0) * Where(less(x, x0), 0, Where(less(x, x1), x - x0, x1 - x0))
    return Traced(value)


_NUMERIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "float_power": operator.pow,
    "negative": operator.neg,
    "positive": operator.pos,
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x**2,
    "absolute": lambda x: maximum(x, -x),
    "fabs": lambda x: maximum(x, -x),
    "sign": lambda x: Where(less(0, x), 1, Where(less(x, 0), -1, 0)),
    "copysign": lambda x, y: maximum(x, -x) * Where(less(y, 0), -1, 1),
    "heaviside": lambda x, at_0: Where(less(0, x), 1, Where(less(x, 0), 0, at_0)),
    "maximum": maximum,
    "minimum": minimum,
    "fmax": maximum,
    "fmin": minimum,
    "floor": Floor,
    "ceil": lambda x: -Floor(-x),
    "floor_divide": Quotient,
    "remainder": lambda a, b: wrapped(a, 0, b),
    "cbrt": lambda x: Where(less(x, 0), -sympy.cbrt(-x), sympy.cbrt(x)),
    "hypot": lambda a, b: sympy.sqrt(a**2 + b**2),
    "log10": lambda x: sympy.log(x) / math.log(10),
    "log2": lambda x: sympy.log(x) / math.log(2),
    "log1p": lambda x: sympy.log(1 + x),
    "expm1": lambda x: 2 * sympy.exp(x / 2) * sympy.sinh(x / 2),
    "exp2": lambda x: 2**x,
    "expit": lambda x: (1 + sympy.tanh(x / 2)) / 2,
    "deg2rad": lambda x: x * (math.pi / 180),
    "radians": lambda x: x * (math.pi / 180),
    "rad2deg": lambda x: x * (180 / math.pi),
    "degrees": lambda x: x * (180 / math.pi),
    "less": less,
    "less_equal": _relation(sympy.LessThan),
    "greater": _relation(sympy.StrictGreaterThan),
    "greater_equal": _relation(sympy.GreaterThan),
    "equal": _relation(sympy.Eq),
    "not_equal": _relation(sympy.Ne),
    **{name: getattr(sympy, name) for name in ("sqrt", "exp", "log", "erf", "erfc")},
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"arc{name}": getattr(sympy, f"a{name}")
        for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")
    },
}
_LOGICAL = {
    **dict.fromkeys(("logical_and", "bitwise_and"), sympy.And),
    **dict.fromkeys(("logical_or", "bitwise_or"), sympy.Or),
    **dict.fromkeys(("logical_not", "invert"), sympy.Not),
}


def _apply(name: str, *operands: Any) -> Any:
    if any(isinstance(x, np.ndarray | list | tuple) and np.ndim(x) for x in operands):
        entries = [np.asarray(x, object) for x in operands]
        return np.frompyfunc(functools.partial(_apply, name), len(operands), 1)(*entries)
    if name in _LOGICAL:
        return Traced(_LOGICAL[name](*map(to_condition, operands)))
    if name not in _NUMERIC:
        raise InputError(f"np.{name} cannot be traced. Write it with simpler functions, or use hac.opaque.")
    return Traced(_NUMERIC[name](*map(to_expression, operands)))


def _method(name: str, swap: bool = False) -> Any:
    return lambda *operands: _apply(name, *(operands[::-1] if swap else operands))


def _clip(x: Any, a_min: Any = None, a_max: Any = None, min: Any = None, max: Any = None) -> Any:
    limits = (min if a_min is None else a_min, max if a_max is None else a_max)
    return Traced(
        clip(to_expression(x), *(None if limit is None else to_expression(limit) for limit in limits))
    )


_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": lambda condition, a, b: Traced(
        Where(to_condition(condition), to_expression(a), to_expression(b))
    ),
    "clip": _clip,
    "interp": _interpolate,
    "polyval": lambda coefficients, x: functools.reduce(lambda value, c: value * x + c, coefficients),
    "ndim": lambda x: 0,
    "shape": lambda x: (),
}


class Traced:
    """A formula in the model's quantities."""

    def __init__(self, expression: Any) -> None:
        self.expression = expression

    __add__, __radd__ = _method("add"), _method("add", True)
    __sub__, __rsub__ = _method("subtract"), _method("subtract", True)
    __mul__, __rmul__ = _method("multiply"), _method("multiply", True)
    __truediv__, __rtruediv__ = _method("divide"), _method("divide", True)
    __floordiv__, __rfloordiv__ = _method("floor_divide"), _method("floor_divide", True)
    __mod__, __rmod__ = _method("remainder"), _method("remainder", True)
    __pow__, __rpow__ = _method("power"), _method("power", True)
    __and__, __rand__ = _method("logical_and"), _method("logical_and", True)
    __or__, __ror__ = _method("logical_or"), _method("logical_or", True)
    __lt__, __le__, __eq__ = _method("less"), _method("less_equal"), _method("equal")
    __gt__, __ge__, __ne__ = _method("greater"), _method("greater_equal"), _method("not_equal")
    __neg__, __pos__, __abs__ = _method("negative"), _method("positive"), _method("absolute")
    __invert__ = _method("logical_not")

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to an object array by calling the method of that name on each entry.
        if name in _NUMERIC:
            return functools.partial(_apply, name, self)
        raise AttributeError(name)

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        return _apply(ufunc.__name__, *operands) if method == "__call__" and not options else NotImplemented

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function.__name__ in _ARRANGING:
            boxed = (np.array(x, object) if isinstance(x, Traced) else x for x in arguments)
            return function.__wrapped__(*boxed, **options)
        if function.__name__ not in _FUNCTIONS:
            return _apply(function.__name__)
        return _FUNCTIONS[function.__name__](*arguments, **options)

    def __bool__(self) -> bool:
        if (answer := decide.get()) is not None:
            return answer(self.expression)
        raise InputError(
            f"Python cannot decide `{self.expression}` here, since its value changes as the plant runs. "
            "In place of `if`, write np.where(condition, a, b); of max and min, np.maximum and np.minimum; "
            "of `and`, `or` and `not`, the operators &, | and ~, with each comparison in brackets."
        )

    def __float__(self) -> float:
        raise InputError(
            f"`{self.expression}` has no fixed value, since it changes as the plant runs. Use NumPy's "
            "functions (np.exp, np.sqrt, np.floor, np.interp) in place of the math module's, int() and "
            "round(), or put the code in a function decorated with hac.opaque."
        )

    __index__ = __int__ = __round__ = __floor__ = __ceil__ = __float__

    def _sympy_(self) -> Any:
        return self.expression

    def __repr__(self) -> str:
        return str(self.expression)


def quantise(value: Any, step: Any) -> Any:
    """Round to the nearest multiple of `step`, as an encoder or a converter does.

    Filters treat the rounding in a sensor as a uniform noise, and large prediction steps ignore it.
    """
    if not any(isinstance(x, Traced | sympy.Basic) for x in (value, step)):
        return np.floor(value / step + 0.5) * step
    return Traced(Quantise(to_expression(value), to_expression(step)))


def wrap(value: Any, period: Period) -> Any:
    """An angle brought within one period: `wrap(x, 360)` lies from -180 to 180, `wrap(x, (0, 360))` from 0.

    Filters compare such a sensor with its estimate the short way round.
    """
    low, size = to_range(period)
    if not isinstance(value, Traced):
        return value - (value - low) // size * size
    return Traced(wrapped(to_expression(value), low, size))


def opaque(function: Callable[..., float]) -> Callable[..., Any]:
    """Let a model use a function of numbers that cannot be traced, such as a look-up or a solver.

    The function must return one number and keep no state. It is called back from compiled code, at some
    microseconds a call, and differentiated numerically.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Any) -> Any:
        if not any(isinstance(x, Traced) for x in arguments):
            return function(*arguments)
        expressions = [to_expression(x) for x in arguments]
        return Traced(external(lambda *x: [float(function(*x))], function.__name__, expressions, 1)[0])

    return wrapper
