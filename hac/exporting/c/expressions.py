"""The expressions of a kernel's source as C. What has no exact counterpart is refused, never guessed."""

import ast
import builtins
import functools
import inspect
import math
from collections.abc import Sequence
from dataclasses import replace
from types import FunctionType
from typing import Protocol

import numpy as np

from hac.exporting.c import text as c
from hac.exporting.c.values import (
    Generated,
    Kind,
    Opaque,
    Record,
    Scalar,
    Value,
    View,
    arithmetic,
    constant,
    converted,
)
from hac.native.kernel import call, reinterpret

SIGNS: dict[type, str] = {
    **{
        ast.Add: "+",
        ast.Sub: "-",
        ast.Mult: "*",
        ast.Div: "/",
        ast.Pow: "**",
        ast.Mod: "%",
        ast.FloorDiv: "//",
    },
    **{ast.BitAnd: "&", ast.BitOr: "|", ast.BitXor: "^", ast.LShift: "<<", ast.RShift: ">>"},
    **{ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!="},
}
_LIBRARY = {
    getattr(math, name): name
    for name in ("sqrt", "exp", "log", "erf", "erfc", "log1p", "expm1", "sin", "cos", "tanh")
}
_LIBRARY |= {np.floor: "floor", np.ceil: "ceil", np.rint: "rint"}
_TESTS = {math.isnan: "isnan", math.isinf: "isinf", math.isfinite: "isfinite"}
_CONVERSIONS = {bool: Kind.BOOL, int: Kind.INT, np.uint64: Kind.BITS, float: Kind.REAL}


class Context(Protocol):
    """The program that a kernel is translated for."""

    def value(self, item: object, name: str, module: str = "") -> Value: ...

    def call(
        self, kernel: FunctionType, arguments: Sequence[Value], results: Sequence[str] = ()
    ) -> Value: ...

    def one_result(self, made: Scalar, which: int) -> Scalar: ...

    def call_generated(
        self, function: Generated, arguments: Sequence[Value], names: Sequence[str]
    ) -> Scalar: ...


class Expressions:
    """Evaluates the expressions of one kernel, whose `variables` are given."""

    def __init__(self, program: Context, kernel: FunctionType, variables: dict[str, Value]) -> None:
        self._program, self._kernel, self._variables = program, kernel, variables
        self._outer = vars(builtins) | kernel.__globals__ | dict(inspect.getclosurevars(kernel).nonlocals)

    def refused(self, node: ast.AST) -> NotImplementedError:
        return NotImplementedError(
            f"no C for `{ast.unparse(node)}` in the kernel {self._kernel.__qualname__}"
        )

    def __call__(self, node: ast.expr) -> Value:
        match node:
            case ast.Constant(value=int() | float() as value):
                return constant(value)
            case ast.Name(id=name) if name in self._variables:
                return self._variables[name]
            case ast.Name(id=name) if name not in self._kernel.__code__.co_varnames:
                return self._program.value(self._outer[name], name, self._kernel.__module__)
            case ast.Attribute(value=owner, attr=name):
                return self._attribute(self(owner), name)
            case ast.Subscript(value=ast.Call() as made, slice=ast.Constant(value=int() as k)):
                return self._program.one_result(self.scalar(made), k)
            case ast.Subscript(value=owner, slice=index):
                return self._indexed(self(owner), index.elts if isinstance(index, ast.Tuple) else [index])
            case ast.Tuple(elts=parts):
                return tuple(map(self, parts))
            case ast.BinOp(left=left, op=sign, right=right):
                return operation(self.scalar(left), SIGNS[type(sign)], self.scalar(right))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                x = self.scalar(operand)
                known = None if x.known is None else -x.known
                return (
                    constant(known)
                    if known is not None and x.is_literal
                    else Scalar(c.prefix("-", x.code), max(x.kind, Kind.INT), known)
                )
            case ast.UnaryOp(op=ast.Not()) | ast.Compare():
                return self.truth(node)
            case ast.BoolOp(values=parts) if all(self.scalar(part).kind == Kind.BOOL for part in parts):
                return self.truth(node)
            case ast.IfExp(test=test, body=a, orelse=b):
                condition = self.truth(test)
                return (
                    _chosen(condition, self(a), self(b))
                    if condition.known is None
                    else self(a if condition.known else b)
                )
            case ast.Call(keywords=[]):
                return self.called(node)
        raise self.refused(node)

    def scalar(self, node: ast.expr) -> Scalar:
        if not isinstance(value := self(node), Scalar):
            raise self.refused(node)
        return value

    def truth(self, node: ast.expr) -> Scalar:
        match node:
            case ast.BoolOp(op=sign, values=parts):
                return _joined("||" if isinstance(sign, ast.Or) else "&&", list(map(self.truth, parts)))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                x = self.truth(operand)
                return (
                    Scalar(c.prefix("!", tested(x)), Kind.BOOL) if x.known is None else constant(not x.known)
                )
            case ast.Compare(left=first, ops=signs, comparators=others):
                sides = list(map(self.scalar, [first, *others]))
                return _joined(
                    "&&",
                    [
                        arithmetic(a, SIGNS[type(s)], b)
                        for a, s, b in zip(sides, signs, sides[1:], strict=False)
                    ],
                )
        return (
            constant(True) if isinstance(self(node), Generated) else converted(self.scalar(node), Kind.BOOL)
        )

    def called(self, node: ast.Call, results: Sequence[str] = ()) -> Value:
        """`results` are the variables that take a tuple which a kernel returns."""
        callee, arguments = self(node.func), list(map(self, node.args))
        function = callee.value if isinstance(callee, Opaque) else None
        if function is call and isinstance(arguments[0], Generated):
            return self._program.call_generated(arguments[0], arguments[1:], list(map(_name, node.args[1:])))
        if hasattr(function, "py_func"):
            return self._program.call(function.py_func, arguments, results)
        if hasattr(function, "_fields"):
            return Record(dict(zip(function._fields, arguments, strict=True)))
        if function is len and isinstance(arguments[0], View):
            return arguments[0].length
        if (value := _built_in(function, list(map(self.scalar, node.args)))) is None:
            raise self.refused(node)
        return value

    def _attribute(self, owner: Value, name: str) -> Value:
        if isinstance(owner, Record):
            return owner.fields[name]
        if isinstance(owner, View) and name == "shape":
            return (owner.length, *map(constant, owner.rest))
        assert isinstance(owner, Opaque)
        return self._program.value(getattr(owner.value, name), name, getattr(owner.value, "__name__", ""))

    def _indexed(self, owner: Value, indices: list[ast.expr]) -> Value:
        if not indices:
            return owner
        index, others = indices[0], indices[1:]
        if isinstance(owner, tuple) and (known := self.scalar(index).known) is not None:
            return owner[int(known)]
        if not isinstance(owner, View) or (isinstance(index, ast.Slice) and (others or index.step)):
            raise self.refused(index)
        if isinstance(index, ast.Slice):
            start = self._position(owner, index.lower) if index.lower else constant(0)
            end = self._position(owner, index.upper) if index.upper else owner.length
            return replace(
                owner.moved(start), length=end if start.known == 0 else arithmetic(end, "-", start)
            )
        row = owner.moved(self._position(owner, index))
        if not row.rest:
            return Scalar(
                c.Text(f"{row.base.within(c.Rank.ATOM)}[{row.offset.code.text}]"), row.kind, None, row.owners
            )
        return self._indexed(replace(row, length=constant(row.rest[0]), rest=row.rest[1:]), others)

    def _position(self, view: View, node: ast.expr) -> Scalar:
        """Only a constant may count from the end."""
        index = self.scalar(node)
        return arithmetic(view.length, "+", index) if index.is_literal and (index.known or 0) < 0 else index


def operation(a: Scalar, sign: str, b: Scalar) -> Scalar:
    kind = max(a.kind, b.kind, Kind.INT)
    if sign == "/":
        return arithmetic(a if kind == Kind.REAL else converted(a, Kind.REAL), "/", b)
    if sign == "**" and a.is_literal and b.is_literal:
        return constant((a.known or 0) ** (b.known or 0))
    if sign == "**":
        return converted(
            Scalar(c.applied("square", a.code) if b.known == 2 else c.applied("pow", a.code, b.code)), kind
        )
    if sign == "%":
        return converted(Scalar(c.applied("modulo", a.code, b.code)), kind)
    if sign == "//":
        return converted(Scalar(c.applied("floor", operation(a, "/", b).code)), kind)
    return arithmetic(a, sign, b)


def tested(condition: Scalar) -> c.Text:
    """A truth value as a condition, which needs no cast."""
    text, rank = condition.code
    return (
        c.Text(text.removeprefix("(bool)"))
        if rank == c.Rank.UNARY and text.startswith("(bool)")
        else condition.code
    )


def _joined(sign: str, parts: list[Scalar]) -> Scalar:
    """`and` or `or`, without the parts that are known. A call before one that decides is still made."""
    deciding, open_parts = sign == "||", list[Scalar]()
    for part in parts:
        if part.known is None:
            open_parts.append(part)
        elif bool(part.known) == deciding:
            if not any(earlier.code.calls for earlier in open_parts):
                return constant(deciding)
            open_parts.append(constant(deciding))
            break
    if not open_parts:
        return constant(not deciding)
    if len(open_parts) == 1:
        return open_parts[0]
    return Scalar(
        c.Text(f" {sign} ".join(tested(part).within(c.Rank.BITS) for part in open_parts), c.Rank.LOGIC),
        Kind.BOOL,
    )


def _chosen(condition: Scalar, a: Value, b: Value) -> Value:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return tuple(_chosen(condition, x, y) for x, y in zip(a, b, strict=True))
    if isinstance(a, View) and isinstance(b, View):
        assert a.rest == b.rest and a.length.known is not None and a.length.known == b.length.known
        return View(
            c.choice(tested(condition), a.pointer, b.pointer), a.length, a.rest, a.kind, a.owners | b.owners
        )
    assert isinstance(a, Scalar) and isinstance(b, Scalar)
    return Scalar(c.choice(tested(condition), a.code, b.code), max(a.kind, b.kind))


def _built_in(function: object, arguments: list[Scalar]) -> Scalar | None:
    x = arguments[0]
    if function is min or function is max:
        return functools.reduce(functools.partial(_extreme, function is max), arguments)
    if function is math.copysign:
        return Scalar(c.applied("copysign", x.code, arguments[1].code))
    if len(arguments) > 1:
        return None
    if function is abs:
        return Scalar(c.applied("fabs" if x.kind == Kind.REAL else "labs", x.code), x.kind)
    if function is reinterpret:
        name, kind = ("bits_of", Kind.BITS) if x.kind == Kind.REAL else ("from_bits", Kind.REAL)
        return Scalar(c.applied(name, x.code), kind)
    if function is math.floor or function is math.ceil:
        return converted(Scalar(c.applied("floor" if function is math.floor else "ceil", x.code)), Kind.INT)
    if function in _TESTS:
        # C gives any number but 0 for true, which would not do for a sum or a bitwise operation.
        return Scalar(c.prefix("(bool)", c.applied(_TESTS[function], x.code)), Kind.BOOL)
    if function in _LIBRARY:
        return Scalar(c.applied(_LIBRARY[function], x.code))
    return converted(x, _CONVERSIONS[function]) if function in _CONVERSIONS else None


def _extreme(greatest: bool, a: Scalar, b: Scalar) -> Scalar:
    kind = max(a.kind, b.kind)
    if a.known is not None and b.known is not None:
        return converted(a if (a.known >= b.known) == greatest else b, kind)
    return converted(Scalar(c.applied("larger" if greatest else "smaller", a.code, b.code)), kind)


def _name(node: ast.expr) -> str:
    """What a generated function calls the argument that is given this expression."""
    match node:
        case ast.Name(id=name) | ast.Attribute(attr=name):
            return name
        case ast.Subscript(value=owner):
            return _name(owner)
    return "argument"
