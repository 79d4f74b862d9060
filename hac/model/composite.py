"""NumPy functions whose own code needs numbers, written with others that can be traced."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from hac.errors import InputError

Quantity = Any
"""What users compute with: a number, a formula or an array of either, as their method is called or traced."""


def _select(condlist: Sequence[Quantity], choicelist: Sequence[Quantity], default: Quantity = 0) -> Quantity:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _clip(
    a: Quantity, a_min: Quantity = None, a_max: Quantity = None, min: Quantity = None, max: Quantity = None
) -> Quantity:
    for hold, limit in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        a = a if limit is None else hold(a, limit)
    return a


def _round(a: Quantity, decimals: int = 0) -> Quantity:
    return np.rint(a * 10.0**decimals) / 10.0**decimals


def _nan_to_num(
    x: Quantity, copy: bool = True, nan: float = 0.0, posinf: float | None = None, neginf: float | None = None
) -> Quantity:
    high, low = (
        (sys.float_info.max if posinf is None else posinf),
        (-sys.float_info.max if neginf is None else neginf),
    )
    return _select([np.isfinite(x), np.isnan(x), x > 0], [x, nan, high], low)


def _norm(x: Quantity, ord: float | None = None, axis: int | None = None, keepdims: bool = False) -> Quantity:
    if ord is not None and (
        (axis is None and np.ndim(x) > 1) or not isinstance(ord, int | float) or ord <= 0
    ):
        raise InputError(
            "of the norms with an order, only those of a vector, with one above 0, can be traced"
        )
    if ord == np.inf:
        return np.max(abs(x), axis, keepdims=keepdims)
    if ord in (None, 2):
        return np.sqrt(np.sum(x * x, axis, keepdims=keepdims))
    return np.sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


COMPOSITE: dict[str, Callable[..., Quantity]] = {
    "select": _select,
    "clip": _clip,
    "round": _round,
    "around": _round,
    "fix": np.trunc,
    "sinc": lambda x: np.sin(y := np.pi * np.where(x == 0, 1e-20, x)) / y,
    "polyval": lambda p, x: functools.reduce(lambda y, c: np.add(np.multiply(y, x), c), p, 0),
    "nan_to_num": _nan_to_num,
    "norm": _norm,
}
