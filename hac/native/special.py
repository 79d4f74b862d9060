"""Smooth functions that lose digits or overflow when they are written with SymPy's own."""

import math
from collections.abc import Callable
from typing import ClassVar

import numpy as np
import sympy


class _Unary(sympy.Function):
    is_real = True
    on_number: ClassVar[Callable[..., float]]

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        if not x.is_Number:
            return None
        with np.errstate(all="ignore"):
            value = float(cls.on_number(float(x)))
        return sympy.Integer(int(value)) if value in (0, 1) else sympy.Float(value)


class Expm1(_Unary):
    on_number = np.expm1

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return exp(self.args[0])


class Log1p(_Unary):
    on_number = np.log1p

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 / (1 + self.args[0])


class Log2(_Unary):
    on_number = np.log2

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 / self.args[0] / math.log(2)


class Log10(_Unary):
    on_number = np.log10

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 / self.args[0] / math.log(10)


class Cbrt(_Unary):
    on_number = np.cbrt

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return 1 / (3 * self**2)


class Expit(_Unary):
    on_number = staticmethod(lambda x: 1 / (1 + np.exp(-x)))

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self * Expit(-self.args[0])


class Erfc(_Unary):
    """SymPy's own takes erfc(-x) as 2 - erfc(x), which has lost the tail."""

    on_number = staticmethod(math.erfc)

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return -2 / math.sqrt(math.pi) * exp(-(self.args[0] ** 2))


class Hypot(sympy.Function):
    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return self.args[argindex - 1] / self


class LogAddExp(sympy.Function):
    is_real = True

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return Expit(self.args[argindex - 1] - self.args[2 - argindex])


class Arctan2(sympy.atan2):
    """SymPy's own turns into a formula with NaN in it when an argument is 0."""

    @classmethod
    def eval(cls, y: sympy.Expr, x: sympy.Expr) -> sympy.Expr | None:
        return sympy.Float(math.atan2(y, x)) if x.is_Number and y.is_Number else None


class Whole(sympy.Function):
    """Its argument, which SymPy may not take apart."""

    is_real = True

    @classmethod
    def eval(cls, x: sympy.Expr) -> sympy.Expr | None:
        return x if x.is_Number else None

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One


def exp(x: sympy.Expr) -> sympy.Expr:
    """SymPy would turn exp(x - 800.5) into exp(-800.5) exp(x), which is 0 times infinity."""
    constant = x.as_coeff_Add()[0]
    return sympy.exp(Whole(x) if constant.is_Float and abs(constant) > 30 else x)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    """SymPy would raise each factor of (x / 1e9) ** 40 by itself."""
    if base.is_Mul and exponent.is_Number:
        size = abs(base.as_coeff_Mul()[0]) ** exponent
        if abs(exponent) > 16 or not 1e-150 < size < 1e150:
            base = Whole(base)
    return base**exponent
