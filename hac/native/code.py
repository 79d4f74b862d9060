"""A builder of straight-line native functions.

Ordinary Python arithmetic on `Value`s, or on NumPy object arrays of them, writes LLVM instructions:

    code = Code()
    x, h = code.array(), code.number()
    x.store(x.load(3) * h + 1.0)
    scale = code.compile()

Plain floats fold as they meet, so a product with a structural zero costs nothing, and an operation asked
for twice is written once. That is how textbook matrix algebra comes out sparse. With `code.block()`
arguments, the same arithmetic runs on `LANES` samples at once in vector registers.
"""

import functools
import math
import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hac.aliases import Floats, Ints
from hac.native.link import Native, link

LANES = 64
"""Samples in a block. A block is laid out row by row: entry i of sample j is at i * LANES + j."""

_WIDTH = 8
_INTRINSICS = {"sqrt", "fabs", "floor", "rint", "exp", "log", "log2", "log10", "sin", "cos", "pow", "fma"}
_LONGEST_UNROLLED_PRODUCT = 3000


def _arithmetic(name: str, swap: bool = False) -> Any:
    def method(self: "Value", other: "Number | Values") -> Any:
        if isinstance(other, np.ndarray):
            return NotImplemented
        return self.code.binary(name, *((other, self) if swap else (self, other)))

    return method


class Value:
    """A number or a truth value that is known only when the function runs."""

    def __init__(self, code: "Code", name: str, vector: bool, depth: int) -> None:
        self.code, self.name, self.vector = code, name, vector
        self.depth = depth
        """How many operations lie between this value and the changing arguments; 0 for a constant."""

    __add__, __radd__ = _arithmetic("fadd"), _arithmetic("fadd", True)
    __sub__, __rsub__ = _arithmetic("fsub"), _arithmetic("fsub", True)
    __mul__, __rmul__ = _arithmetic("fmul"), _arithmetic("fmul", True)
    __truediv__, __rtruediv__ = _arithmetic("fdiv"), _arithmetic("fdiv", True)
    __lt__, __le__ = _arithmetic("olt"), _arithmetic("ole")
    __gt__, __ge__ = _arithmetic("olt", True), _arithmetic("ole", True)
    __and__, __rand__ = _arithmetic("and"), _arithmetic("and", True)
    __or__, __ror__ = _arithmetic("or"), _arithmetic("or", True)

    def __neg__(self) -> Any:
        return self.code.operation("fneg {T} {0}", self)

    def __abs__(self) -> Any:
        return self.code.function("fabs", self)

    def __invert__(self) -> Any:
        return self.code.operation("xor {B} {0}, {1}", self, True, truths=2)

    def __bool__(self) -> bool:
        raise TypeError("generated code cannot branch: use Code.select")


Number = Value | float
"""What generated code computes with."""
Values = NDArray[np.object_]
"""A vector or a matrix of such numbers."""


class Array:
    """A pointer argument: a plain array, or a block with one row an entry."""

    def __init__(self, code: "Code", name: str, block: bool, stride: int, constant: bool) -> None:
        self._code, self._name, self._block, self._stride = code, name, block, stride
        self._depth = 0 if constant else 1

    def __getitem__(self, index: int) -> Any:
        kind = _type(self._block)
        text = f"load {kind}, ptr {self._pointer(index)}, align 8"
        return Value(self._code, self._code.write(text, self._block), self._block, self._depth)

    def __setitem__(self, index: int, value: Number) -> None:
        operand = self._code.operand(value, self._block)
        text = f"store {_type(self._block)} {operand}, ptr {self._pointer(index)}, align 8"
        self._code.write(text, self._block, named=False)

    def load(self, count: int, start: int = 0) -> Values:
        return vector(self[start + index] for index in range(count))

    def store(self, values: Iterable[Any], start: int = 0) -> None:
        for index, value in enumerate(values):
            self[start + index] = value

    def _pointer(self, index: int) -> str:
        base = self._name
        if self._block:
            base = self._code.once(f"getelementptr double, ptr {base}, i64 %lane", True)
        return self._code.once(f"getelementptr double, ptr {base}, i64 {index * self._stride}", self._block)


class Code:
    """One function under construction. Arguments are declared in order; it returns a double."""

    def __init__(self) -> None:
        self._arguments: list[str] = []
        self._head: list[str] = []
        self._body: list[str] = []
        self._declarations: dict[str, None] = {}
        self._written: dict[Any, Any] = {}
        self._tables: dict[tuple[float, ...], str] = {}

    def number(self, constant: bool = False) -> Any:
        """A floating-point argument. `constant` says that it does not depend on the previous call."""
        return Value(self, self._argument("double"), False, 0 if constant else 1)

    def array(self, constant: bool = False, stride: int = 1) -> Array:
        """An array argument. In a function over blocks, all samples share it."""
        return Array(self, self._argument("ptr"), False, stride, constant)

    def block(self) -> Array:
        """A block argument."""
        return Array(self, self._argument("ptr"), True, LANES, False)

    def select(self, condition: Number, a: Number, b: Number, usually: bool = False) -> Any:
        """a where the condition holds, else b. If it `usually` does, the processor need not wait to see."""
        if not isinstance(condition, Value):
            return a if condition else b
        if a is b or (isinstance(a, float) and isinstance(b, float) and a == b):
            return a
        hint = ""
        if usually and not _any_vector((condition, a, b)):
            self._declarations['!0 = !{!"branch_weights", i32 9999, i32 1}'] = None
            hint = ", !prof !0"
        return self.operation("select {B} {0}, {T} {1}, {T} {2}" + hint, condition, a, b, truths=1)

    def clip(self, x: Number, low: Number | None = None, high: Number | None = None) -> Any:
        """x held between limits, either of which may be None. NaN stays NaN."""
        x = x if low is None else self.select(x < low, low, x)
        return x if high is None else self.select(x > high, high, x)

    def entry(self, position: Number, values: tuple[float, ...]) -> Number:
        """One of the values, which are kept in memory. A position outside them gives the nearer end."""
        if values not in self._tables:
            self._tables[values] = table = f"@table{len(self._tables)}"
            listed = ", ".join(f"double {self.operand(value, False)}" for value in values)
            self._declarations[f"{table} = private constant [{len(values)} x double] [{listed}]"] = None
        inside = self.select(position > 0.0, self.clip(position, high=len(values) - 1.0), 0.0)
        if not isinstance(inside, Value):
            return values[int(inside)]

        def load(name: str) -> list[str]:
            index = self.once(f"fptosi double {name} to i64", inside.vector)
            place = self.once(f"getelementptr double, ptr {self._tables[values]}, i64 {index}", inside.vector)
            return [self.once(f"load double, ptr {place}", inside.vector)]

        if inside.vector:
            return self._by_lane(load, [inside], 1)[0]
        return Value(self, load(inside.name)[0], False, inside.depth)

    def wrap(self, x: Number, low: float, period: float) -> Number:
        """x moved by whole periods to lie from `low` to `low + period`."""
        turns = self.function("floor", (x - low) / period)
        return self.clip(x - turns * period, low, low + period)

    def finite(self, *values: Number) -> Any:
        """Whether none of the values is NaN or infinite."""
        return abs(total(values)) < math.inf

    def function(self, name: str, *arguments: Number) -> Any:
        """A function of the C mathematics library."""
        wide = _any_vector(arguments)
        if name in _INTRINSICS:
            name = f"llvm.{name}.v{_WIDTH}f64" if wide else f"llvm.{name}.f64"
        elif wide:
            return self._by_lane(lambda *lane: [self._library(name, lane)], arguments, 1)[0]
        self._declare(name, _type(wide), len(arguments))
        listed = ", ".join(f"{{T}} {{{index}}}" for index in range(len(arguments)))
        return self.operation(f"call {{T}} @{name}({listed})", *arguments)

    def callback(self, number: int, arguments: Values, size: int) -> list[Any]:
        """The `size` results of a registered Python function."""
        wide = _any_vector(arguments)
        key: tuple[Any, ...] = (number, *(self.operand(argument, wide) for argument in arguments))
        self._declarations["declare void @hac_callback(i64, ptr, i64, ptr, i64)"] = None

        def once(*names: str) -> list[str]:
            given, taken = self._spill(names, wide), self._spill(["0.0"] * size, wide)
            text = f"call void @hac_callback(i64 {number}, ptr {given}, i64 {len(names)}, ptr {taken}, i64 {size})"
            self.write(text, wide, named=False)
            return self._fetch(taken, size, wide)

        if key not in self._written:
            if wide:
                self._written[key] = self._by_lane(once, arguments, size)
            else:
                self._written[key] = [Value(self, name, False, 1) for name in once(*key[1:])]
        return list(self._written[key])

    def product(self, a: Values, b: Values) -> Values:
        """The matrix product a @ b: unrolled without its zeros, or a loop where that would be too long."""
        (rows, inner), columns = a.shape, b.shape[1]
        work = int(nonzero(a).sum(axis=0) @ nonzero(b).sum(axis=1))
        result = np.zeros((rows, columns), object)
        if work <= _LONGEST_UNROLLED_PRODUCT or _any_vector([*a.flat, *b.flat]):
            for i, j in np.ndindex(rows, columns):
                result[i, j] = total(a[i] * b[:, j])
            return result
        name = f"product.{rows}.{inner}.{columns}"
        self._declarations[_PRODUCT.format(name=name, rows=rows, inner=inner, columns=columns)] = None
        left, right = (self._spill([self.operand(x, False) for x in m.ravel()], False) for m in (a, b))
        out = self.write(f"alloca double, i64 {result.size}", False)
        self.write(f"call void @{name}(ptr {left}, ptr {right}, ptr {out})", False, named=False)
        entries = vector(Value(self, name, False, 1) for name in self._fetch(out, result.size, False))
        return entries.reshape(rows, columns)

    def compile(self, result: Number = 0.0, lanes: int = LANES) -> Native:
        """Finish the function and load it. It computes `lanes` samples of a block, rounded up to whole vectors."""
        lines = [*self._declarations, f"define double @entry({', '.join(self._arguments)}) nounwind {{"]
        answer = self.operand(result, False)
        lines += ["head:", *self._head]
        if self._body:
            lines += ["br label %lanes", "lanes:", "%lane = phi i64 [0, %head], [%next, %lanes]", *self._body]
            lines += [f"%next = add i64 %lane, {_WIDTH}", f"%more = icmp ult i64 %next, {lanes}"]
            lines += ["br i1 %more, label %lanes, label %done", "done:"]
        return link("\n".join([*lines, f"ret double {answer}", "}"]))

    def binary(self, name: str, a: Number, b: Number) -> Any:
        """An arithmetic, comparing or logical operation, of which at least one operand is a `Value`."""
        if name in ("and", "or"):
            for known, other in ((a, b), (b, a)):
                if not isinstance(known, Value):
                    return other if bool(known) == (name == "and") else bool(known)
            return self.operation(f"{name} {{B}} {{0}}, {{1}}", a, b, truths=2)
        if name in ("fadd", "fmul") and (
            not isinstance(a, Value) or (isinstance(b, Value) and b.name < a.name)
        ):
            a, b = b, a
        if name == "fdiv" and depth(b) == 0 < depth(a):
            return a * (1.0 / b) if isinstance(b, Value) or b else a * math.inf
        if not isinstance(b, Value):
            if (b == 0 and name in ("fadd", "fsub")) or (b == 1 and name in ("fmul", "fdiv")):
                return a
            if name == "fmul" and b in (0, -1):
                return -a if b else 0.0
        elif not isinstance(a, Value) and a == 0 and name in ("fsub", "fdiv"):
            return -b if name == "fsub" else 0.0
        word = f"{name} contract" if name.startswith("f") else f"fcmp {name}"
        return self.operation(f"{word} {{T}} {{0}}, {{1}}", a, b)

    def operation(self, template: str, *operands: Number, truths: int = 0) -> Value:
        """Write one instruction, whose first `truths` operands are truth values."""
        wide = _any_vector(operands)
        names = [self.operand(x, wide, "i1" if i < truths else "double") for i, x in enumerate(operands)]
        name = self.once(template.format(*names, T=_type(wide), B=_type(wide, "i1")), wide)
        deepest = max(map(depth, operands))
        return Value(self, name, wide, deepest and deepest + 1)

    def operand(self, x: Number, wide: bool, kind: str = "double") -> str:
        """How `x` is spelt in an instruction, spread over a vector if `wide`."""
        if not isinstance(x, Value):
            text = str(bool(x)).lower() if kind == "i1" else "0x" + struct.pack(">d", x).hex()
            return f"<{', '.join([f'{kind} {text}'] * _WIDTH)}>" if wide else text
        if x.vector == wide:
            return x.name
        if x.vector:
            raise TypeError("a value that differs between samples can be stored only in a block")
        full = _type(True, kind)
        first = self.once(f"insertelement {full} poison, {kind} {x.name}, i32 0", False)
        return self.once(
            f"shufflevector {full} {first}, {full} poison, <{_WIDTH} x i32> zeroinitializer", False
        )

    def write(self, text: str, wide: bool, named: bool = True) -> str:
        """Append an instruction: inside the loop over lanes if `wide`, else before it."""
        name = f"%v{len(self._head) + len(self._body)}"
        (self._body if wide else self._head).append(f"{name} = {text}" if named else text)
        return name

    def once(self, text: str, wide: bool) -> str:
        """Like `write`, for an instruction that need not be repeated."""
        if text not in self._written:
            self._written[text] = self.write(text, wide)
        return str(self._written[text])

    def _argument(self, kind: str) -> str:
        self._arguments.append(f"{kind} %a{len(self._arguments)}")
        return self._arguments[-1].split()[1]

    def _declare(self, name: str, kind: str, count: int) -> None:
        self._declarations[f"declare {kind} @{name}({', '.join([kind] * count)})"] = None

    def _library(self, name: str, arguments: Sequence[str]) -> str:
        self._declare(name, "double", len(arguments))
        return self.once(f"call double @{name}({', '.join(f'double {x}' for x in arguments)})", True)

    def _by_lane(
        self, function: Callable[..., list[str]], arguments: Sequence[Number] | Values, size: int
    ) -> list[Value]:
        full, results = _type(True), ["poison"] * size
        for lane in range(_WIDTH):
            taken = [
                self.once(f"extractelement {full} {self.operand(x, True)}, i32 {lane}", True)
                for x in arguments
            ]
            for i, name in enumerate(function(*taken)):
                results[i] = self.once(f"insertelement {full} {results[i]}, double {name}, i32 {lane}", True)
        return [Value(self, name, True, max(map(depth, arguments)) + 1) for name in results]

    def _spill(self, names: Sequence[str], wide: bool) -> str:
        memory = self.write(f"alloca double, i64 {max(len(names), 1)}", False)
        for index, name in enumerate(names):
            place = self.write(f"getelementptr double, ptr {memory}, i64 {index}", wide)
            self.write(f"store double {name}, ptr {place}", wide, named=False)
        return memory

    def _fetch(self, memory: str, size: int, wide: bool) -> list[str]:
        places = (self.write(f"getelementptr double, ptr {memory}, i64 {i}", wide) for i in range(size))
        return [self.write(f"load double, ptr {place}", wide) for place in places]


def vector(values: Iterable[Any]) -> Values:
    """A NumPy object array, on which arithmetic works entry by entry."""
    return np.fromiter(values, object)


def aligned_zeros(*shape: int) -> Floats:
    """An array for blocks. It starts on a cache line, so that no vector load straddles two."""
    memory = np.zeros(math.prod(shape) + _WIDTH)
    start = -memory.ctypes.data // 8 % _WIDTH
    return memory[start : start + math.prod(shape)].reshape(shape)


def depth(x: Number) -> int:
    return x.depth if isinstance(x, Value) else 0


def total(terms: Iterable[Any]) -> Any:
    """A sum that adds the terms which are ready last at the end, to keep the chain of waiting short."""
    return functools.reduce(operator.add, sorted(terms, key=depth), 0.0)


def nonzero(matrix: Values) -> Ints:
    """Which entries of an object array are not structural zeros."""
    return np.array([isinstance(x, Value) or x != 0 for x in matrix.flat], int).reshape(matrix.shape)


def _any_vector(values: Iterable[Any]) -> bool:
    return any(isinstance(x, Value) and x.vector for x in values)


def _type(wide: bool, kind: str = "double") -> str:
    return f"<{_WIDTH} x {kind}>" if wide else kind


# Row i of the result is the sum over k of a[i, k] times row k of b.
_PRODUCT = """define internal void @{name}(ptr %a, ptr %b, ptr %c) nounwind {{
start:
br label %row
row:
%i = phi i64 [0, %start], [%i1, %finish]
br label %term
term:
%k = phi i64 [0, %row], [%k1, %term]
%sum = phi <{columns} x double> [zeroinitializer, %row], [%sum1, %term]
%pa = getelementptr [{inner} x double], ptr %a, i64 %i, i64 %k
%x = load double, ptr %pa
%first = insertelement <{columns} x double> poison, double %x, i32 0
%all = shufflevector <{columns} x double> %first, <{columns} x double> poison, <{columns} x i32> zeroinitializer
%pb = getelementptr [{columns} x double], ptr %b, i64 %k
%y = load <{columns} x double>, ptr %pb, align 8
%xy = fmul contract <{columns} x double> %all, %y
%sum1 = fadd contract <{columns} x double> %sum, %xy
%k1 = add i64 %k, 1
%terms = icmp ult i64 %k1, {inner}
br i1 %terms, label %term, label %finish
finish:
%pc = getelementptr [{columns} x double], ptr %c, i64 %i
store <{columns} x double> %sum1, ptr %pc, align 8
%i1 = add i64 %i, 1
%rows = icmp ult i64 %i1, {rows}
br i1 %rows, label %row, label %end
end:
ret void
}}"""
