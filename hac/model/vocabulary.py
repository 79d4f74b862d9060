"""Functions for writing models that NumPy does not have. Each also works on plain numbers."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import sympy

from hac.errors import InputError
from hac.model.angles import Period, to_range
from hac.model.composite import Quantity
from hac.model.interpolation import multilinear
from hac.model.quantities import Traced, elementwise, is_traced, to_column, to_expression
from hac.native.functions import Quantise, external, wrapped
from hac.native.lower import evaluator


def quantise(value: Quantity, step: Quantity) -> Quantity:
    """Round to the nearest multiple of `step`, as an encoder or a converter does.

    Filters treat the rounding in a sensor as a uniform noise, and large prediction steps ignore it.
    """
    if not any(is_traced(x) or isinstance(x, sympy.Basic) for x in (value, step)):
        return np.floor(value / step + 0.5) * step
    return elementwise(lambda *x: Traced(Quantise(*map(to_expression, x))), value, step)


def wrap(value: Quantity, period: Period) -> Quantity:
    """An angle brought within one period: `wrap(x, 360)` lies from -180 to 180, `wrap(x, (0, 360))` from 0.

    Filters compare such a sensor with its estimate the short way round.
    """
    low, size = to_range(period)
    if not is_traced(value):
        return value - np.subtract(value, low) // size * size
    return elementwise(lambda x: Traced(wrapped(to_expression(x), low, size)), value)


def lookup(point: Sequence[Quantity], axes: Sequence[Quantity], values: Quantity) -> Quantity:
    """Linear interpolation in a table of two or more dimensions, which is held at its edges.

    In `lookup((x, y), (xs, ys), values)`, `values[i][j]` is the value at `xs[i]` and `ys[j]`.
    """
    if not np.iterable(point) or not np.iterable(axes) or len(point) != len(axes) or not len(axes):
        raise InputError(
            "hac.lookup takes one coordinate for each axis, as in lookup((x, y), (xs, ys), values)"
        )
    knots, shape = tuple(map(to_column, axes)), _shape(values)
    if shape != (wanted := tuple(map(len, knots))):
        raise InputError(f"the axes of hac.lookup need values of the shape {wanted}, but they have {shape}")
    entries = to_column(values)
    if is_traced([list(point), list(axes), values]):
        return elementwise(lambda *x: Traced(multilinear(to_column(x), knots, entries)), *point)
    names = [f"x{k}" for k in range(len(knots))]
    table = evaluator((multilinear(sympy.symbols(tuple(names), real=True), knots, entries),))
    return elementwise(lambda *x: float(table(dict(zip(names, x, strict=True)))[0]), *point)


def _shape(values: Quantity) -> tuple[int, ...]:
    return values.shape if isinstance(values, np.ndarray) else np.asarray(values, object).shape


def opaque(function: Callable[..., float]) -> Callable[..., Quantity]:
    """Let a model use a function of numbers that cannot be traced, such as a look-up or a solver.

    The function must return one number and keep no state. It is called back from compiled code, at some
    microseconds a call, and differentiated numerically.
    """

    @functools.wraps(function)
    def wrapper(*arguments: Quantity) -> Quantity:
        if not is_traced(arguments):
            return function(*arguments)
        shapes = list(map(_shape, arguments))
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes])

        def call(*flat: float) -> list[float]:
            if not any(shapes):
                return [float(function(*flat))]
            parts = zip(np.split(np.array(flat), ends[:-1]), shapes, strict=True)
            return [float(function(*(x.reshape(shape) if shape else x.item() for x, shape in parts)))]

        expressions = [e for x in arguments for e in to_column(x)]
        return Traced(external(call, function.__name__, expressions, 1)[0])

    return wrapper
