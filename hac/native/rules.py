"""How each SymPy function is written into generated code, by the name of its class."""

import functools
import math
import operator
from collections.abc import Callable

from hac.native.code import Code, Number, Value, total
from hac.native.compound import shock_flow
from hac.native.contacts import hold, hold_slope

LIBRARY = {name: name for name in "exp log sin cos tan asin acos atan atan2 erf erfc".split()}  # noqa: SIM905
LIBRARY |= {name: name for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh")}
LIBRARY |= {"Abs": "fabs", "floor": "floor"}
LIBRARY |= {name: name.lower() for name in ("Expm1", "Log1p", "Log2", "Log10", "Cbrt", "Erfc", "Rint")}
LIBRARY |= {"Arctan2": "atan2"}


def _unequal(code: Code, a: Number, b: Number) -> Number:
    equal = (a <= b) & (a >= b)
    return not equal if isinstance(equal, bool) else ~equal


def _quotient(code: Code, a: Number, b: Number) -> Number:
    """The floor of a / b. A rounded quotient can be one out, which the signs of exact remainders show."""
    whole: Value = code.function("floor", code.operation("fdiv {T} {0}, {1}", a, b))
    side = code.select(b < 0.0, -1.0, 1.0)
    here, further = (code.function("fma", -q, b, a) * side for q in (whole, whole + 1.0))
    return whole + code.select(here < 0.0, -1.0, code.select(further >= 0.0, 1.0, 0.0))


def _search(code: Code, x: Number, knots: tuple[float, ...]) -> Number:
    position: Number = 0.0
    for power in reversed(range((len(knots) - 1).bit_length())):
        further = code.clip(position + 2.0**power, high=len(knots) - 1.0)
        position = code.select(x >= code.entry(further, knots), further, position)
    return position


def _hypot(code: Code, a: Number, b: Number) -> Number:
    size = abs(a) + abs(b)
    scale = code.select(size > 1e150, 2.0**-600, code.select(size < 1e-150, 2.0**600, 1.0))
    a, b = a * scale, b * scale
    return code.function("sqrt", a * a + b * b) / scale


def _log_add_exp(code: Code, a: Number, b: Number) -> Number:
    return code.clip(a, low=b) + code.function("log1p", code.function("exp", -abs(a - b)))


RULES: dict[str, Callable[..., Number]] = {
    "Add": lambda code, *terms: total(terms),
    "Where": Code.select,
    "StrictLessThan": lambda code, a, b: a < b,
    "LessThan": lambda code, a, b: a <= b,
    "StrictGreaterThan": lambda code, a, b: a > b,
    "GreaterThan": lambda code, a, b: a >= b,
    "Equality": lambda code, a, b: (a <= b) & (a >= b),
    "Unequality": _unequal,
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
    "Whole": lambda code, x: x,
    "OrZero": lambda code, x: code.select(code.finite(x), x, 0.0),
    "IsNan": lambda code, x: code.select(x <= math.inf, 0.0, 1.0),
    "Expit": lambda code, x: 1.0 / (1.0 + code.function("exp", -x)),
    "Shock": shock_flow,
    "Hold": hold,
    "HoldSlope": hold_slope,
    "Hypot": _hypot,
    "LogAddExp": _log_add_exp,
    "Search": _search,
    "Entry": Code.entry,
    "Quotient": _quotient,
    "Wrap": lambda code, x, period, turns: code.function("fma", -turns, period, x),
    "Quantise": lambda code, x, step: code.function("floor", x / step + 0.5) * step,
}
