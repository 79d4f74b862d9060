"""The values that a model's methods compute with while they are traced.

A bare SymPy symbol would answer `if x == 0` or `if x` without complaint, and trace the wrong model.
`Traced` wraps it, refuses whatever needs the value now, and teaches it NumPy's functions. `Quantities` does
the same for an array of them.
"""

import functools
import itertools
import numbers
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from hac.errors import InputError
from hac.model import matrices
from hac.model.composite import COMPOSITE, Quantity
from hac.model.elementwise import LOGICAL, NUMERIC
from hac.model.interpolation import interp
from hac.native.functions import Where

decide: ContextVar[Callable[[Any], bool] | None] = ContextVar("decide", default=None)
"""While set, it answers Python's `if` on a formula, so that each branch can be traced in turn."""


def _is_condition(e: sympy.Basic) -> bool:
    return isinstance(e, sympy.logic.boolalg.Boolean) and not e.is_Symbol


@functools.lru_cache(maxsize=2**16)
def _number(x: float) -> sympy.Expr:
    return sympy.Integer(int(x)) if x.is_integer() and abs(x) < 1e6 else sympy.Float(x)


def _unwrap(value: Quantity) -> sympy.Basic:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Traced):
        return value.expression
    if isinstance(value, bool | np.bool_):
        return sympy.true if value else sympy.false
    if isinstance(value, sympy.Basic):
        return value
    if isinstance(value, float | numbers.Real):
        return _number(float(value))
    raise InputError(f"expected a number or a formula, but got {value!r}")


def to_expression(value: Quantity) -> sympy.Expr:
    """A SymPy expression for a number. A condition counts as 1 or 0."""
    e = _unwrap(value)
    return Where(e, 1, 0) if _is_condition(e) else e


def to_condition(value: Quantity) -> sympy.Basic:
    """A SymPy condition."""
    e = _unwrap(value)
    if not _is_condition(e):
        raise InputError(f"expected a comparison such as `self.pad <= 2`, but got {e}")
    return e


def to_column(values: Quantity) -> tuple[sympy.Expr, ...]:
    """The entries of an array or a list. Those of a table of numbers are converted only once."""
    array = np.asarray(values)
    if array.dtype.kind in "fiu":
        return _table(array.astype(float).tobytes())
    return tuple(map(to_expression, np.asarray(values, object).flat))


class _Table(tuple[sympy.Expr, ...]):
    """It hashes at once, however long it is."""

    def __hash__(self) -> int:
        return hash((len(self), *self[:: len(self) // 8 + 1]))


@functools.lru_cache(maxsize=256)
def _table(content: bytes) -> _Table:
    return _Table(map(_number, np.frombuffer(content).tolist()))


def is_traced(value: object) -> bool:
    """Whether it is a formula, or an array or a list with one in it."""
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(x, Traced) for x in value.flat)
    return any(map(is_traced, value)) if isinstance(value, list | tuple) else isinstance(value, Traced)


def boxed(value: Quantity) -> Quantity:
    """An array of objects as `Quantities`. Code whose branches are followed in turn keeps plain arrays."""
    if type(value) in (tuple, list):
        return type(value)(map(boxed, value))
    if not isinstance(value, np.ndarray) or value.dtype != object:
        return value
    return value.item() if not value.ndim else value if decide.get() else value.view(Quantities)


def as_quantities(value: Quantity) -> Quantity:
    """Lists and plain arrays with a formula in them as `Quantities`."""
    if not is_traced(value):
        return value
    if isinstance(value, list | tuple) and len({np.asarray(x, object).shape for x in value}) > 1:
        return type(value)(map(as_quantities, value))  # arrays to be joined
    return boxed(np.asarray(value, object))


def _numeric(value: Quantity) -> Quantity:
    """Arguments with no formula in them, as NumPy's own functions want them."""
    if type(value) in (tuple, list):
        return type(value)(map(_numeric, value))
    return np.array(value.tolist()).reshape(value.shape) if isinstance(value, Quantities) else value


def writable(value: Quantity) -> Quantity:
    """An array of floats as one that can also take formulas."""
    floats = isinstance(value, np.ndarray) and value.dtype == float and value.ndim
    return boxed(value.astype(object)) if floats else value


def elementwise(function: Callable[..., Quantity], *operands: Quantity) -> Quantity:
    """A function of single values, broadcast over those operands that are arrays or lists."""
    if not any(isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim) for x in operands):
        return function(*(x.item() if isinstance(x, np.ndarray) else x for x in operands))
    with np.errstate(all="ignore"):
        result = np.frompyfunc(function, len(operands), 1)(*(np.asarray(x, object) for x in operands))
    return boxed(result) if is_traced(operands) else np.array(result.tolist())


@functools.lru_cache(maxsize=2**16)
def _formula(name: str, *operands: sympy.Basic) -> sympy.Basic:
    return (LOGICAL | NUMERIC)[name](*operands)


def _apply(name: str, *operands: Quantity) -> Quantity:
    if name not in NUMERIC and name not in LOGICAL:
        raise _untraceable(name)

    def once(*entries: Quantity) -> Quantity:
        if hasattr(np, name) and not any(isinstance(x, Traced | sympy.Basic) for x in entries):
            return getattr(np, name)(*(x if isinstance(x, bool | np.bool_) else float(x) for x in entries))
        return Traced(_formula(name, *map(to_condition if name in LOGICAL else to_expression, entries)))

    return elementwise(once, *operands)


def _untraceable(name: str) -> InputError:
    return InputError(f"np.{name} cannot be traced. Write it with simpler functions, or use hac.opaque.")


def _method(name: str, swap: bool = False) -> Any:
    return lambda *operands: _apply(name, *(operands[::-1] if swap else operands))


def _where(condition: Quantity, a: Quantity, b: Quantity) -> Quantity:
    def once(condition: Quantity, a: Quantity, b: Quantity) -> Quantity:
        if not isinstance(condition, Traced):
            return a if condition else b
        if _is_condition(_unwrap(a)) and _is_condition(_unwrap(b)):
            return (condition & a) | (~condition & b)
        holds = condition if _is_condition(condition.expression) else condition != 0
        return Traced(Where(to_condition(holds), to_expression(a), to_expression(b)))

    return elementwise(once, condition, a, b)


def _interp(
    x: Quantity,
    xp: ArrayLike,
    fp: ArrayLike,
    left: Quantity = None,
    right: Quantity = None,
    period: Quantity = None,
) -> Quantity:
    table = to_column(xp), to_column(fp)
    options = [None if option is None else to_expression(option) for option in (left, right, period)]
    return elementwise(lambda at: Traced(interp(to_expression(at), *table, *options)), x)


_FUNCTIONS: dict[str, Callable[..., Quantity]] = {
    "where": _where,
    "interp": _interp,
    "det": matrices.det,
    "inv": matrices.inv,
    "solve": matrices.solve,
}


class _Dispatching:
    """NumPy's hooks."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Quantity, **options: Any) -> Quantity:
        name, out = ufunc.__name__, options.pop("out", None)
        options.pop("dtype", None)
        if options.pop("where", True) is not True:
            raise InputError(f"np.{name} cannot be traced with where=. Use np.where.")
        plain = (np.asarray(x, object) for x in operands)
        if not is_traced(operands):
            result = writable(getattr(ufunc, method)(*_numeric(operands), **options))
        elif ufunc.signature:  # a product of matrices or vectors
            result = boxed(ufunc(*plain, **options))
        elif method == "__call__" and name == "add" and all(map(_are_conditions, operands)):
            result = _apply("logical_or", *operands)
        elif method == "__call__":
            result = _apply(name, *operands)
        elif method in ("reduce", "accumulate", "outer"):
            pairwise = np.frompyfunc(functools.partial(_apply, name), 2, 1, identity=None)
            result = boxed(getattr(pairwise, method)(*plain, **options))
        else:
            raise _untraceable(f"{name}.{method}")
        if out is not None:
            out[0][...] = result
        return result if out is None else out[0]

    def __array_function__(
        self, function: Any, types: object, arguments: Quantity, options: Quantity
    ) -> Quantity:
        name, symbolic = function.__name__, is_traced([arguments, list(options.values())])
        if not symbolic and name not in _IN_PLACE:
            copies = _numeric(arguments)
            result = function(*copies, **{key: _numeric(x) for key, x in options.items()})
            if not _is_view(result, copies):
                return writable(result)
        if name in _FUNCTIONS:
            return boxed(_FUNCTIONS[name](*arguments, **options))
        if name in COMPOSITE:
            return COMPOSITE[name](*map(as_quantities, arguments), **options)
        # NumPy's own code serves for whatever only arranges entries, or does arithmetic on them.
        arrays = (np.array(x, object).view(Quantities) if isinstance(x, Traced) else x for x in arguments)
        try:
            return boxed(function.__wrapped__(*arrays, **options))
        except (TypeError, IndexError, AttributeError) as error:
            raise _untraceable(name) from error


_IN_PLACE = {"copyto", "fill_diagonal", "put", "place", "putmask"}


def _are_conditions(array: Quantity) -> bool:
    return isinstance(array, Quantities) and all(_is_condition(_unwrap(x)) for x in array.flat)


def _is_view(result: Quantity, arguments: Sequence[Quantity]) -> bool:
    """Whether writing to a result would change an argument."""
    parts = result if isinstance(result, list | tuple) else [result]
    arrays = ([x for x in group if isinstance(x, np.ndarray)] for group in (parts, arguments))
    return any(np.may_share_memory(a, b) for a, b in itertools.product(*arrays))


class Quantities(_Dispatching, np.ndarray):  # type: ignore[misc]
    """An array of formulas and numbers."""

    def astype(self, dtype: Any, *arguments: Any, **options: Any) -> Any:
        if is_traced(self) and np.dtype(dtype) == float:
            return self * 1.0
        return writable(boxed(np.asarray(self).astype(dtype, *arguments, **options)))

    def __setitem__(self, key: Any, value: Quantity) -> None:
        if not self.flags.writeable:
            raise InputError("it changes a declared array in place. Change a .copy(), and return that.")
        if isinstance(key, np.ndarray) and is_traced(key):
            key, value = ..., _where(key, value, self)
        super().__setitem__(key, value)


class Traced(_Dispatching):
    """A formula in the model's quantities."""

    def __init__(self, expression: sympy.Basic) -> None:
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
    __xor__, __rxor__ = _method("logical_xor"), _method("logical_xor", True)
    __invert__ = _method("logical_not")

    def __getattr__(self, name: str) -> Any:
        # NumPy applies a function to an object array by calling the method of that name on each entry.
        if name in NUMERIC:
            return functools.partial(_apply, name, self)
        raise AttributeError(name)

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
