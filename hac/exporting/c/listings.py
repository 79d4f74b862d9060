"""A generated function as C, read from the very instructions that its machine code was compiled from.

A vector becomes one number in a loop over the lanes. What nothing uses is dropped, and a value that is used
once goes into the expression that uses it. The order of the arithmetic stays.
"""

import functools
import re
import struct
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hac.errors import InputError
from hac.exporting.c import text as c
from hac.exporting.c.text import Names, Text
from hac.native import callbacks
from hac.native.link import listing

_OPERAND = re.compile(r"[%@][\w.]+|0x[0-9a-f]{16}|\btrue\b|\bfalse\b|\bpoison\b")
_INFIX = {
    "fadd": "+",
    "fsub": "-",
    "fmul": "*",
    "fdiv": "/",
    "olt": "<",
    "ole": "<=",
    "and": "&&",
    "or": "||",
}
_KINDS = dict.fromkeys(("olt", "ole", "and", "or", "xor"), "bool") | {"fptosi": "long"}
_LONGEST = 70  # characters of an expression that may go into another


class Argument(NamedTuple):
    name: str
    labels: Sequence[str] = ()
    """For an array, the names of its entries."""


class Instruction(NamedTuple):
    result: str
    operation: str
    operands: tuple[str, ...]
    line: str
    in_lanes: bool


class Listing(NamedTuple):
    pointers: tuple[bool, ...]
    """By argument, whether it is an array."""
    written: frozenset[int]
    """The arguments that it stores in."""
    instructions: tuple[Instruction, ...]
    tables: dict[str, tuple[float, ...]]
    lanes: int

    @property
    def used(self) -> list[int]:
        """The arguments that it needs, which are all that it takes in C."""
        names = {name for instruction in self.instructions for name in instruction.operands}
        return [k for k in range(len(self.pointers)) if f"%a{k}" in names]


@functools.cache
def read(address: int) -> Listing:
    text = listing(address)
    if called := re.search(r"call void @hac_callback\(i64 (\d+)", text):
        raise InputError(
            f"{callbacks.label(int(called[1]))} is Python that is called back, so it cannot be exported. Write it "
            "with NumPy's functions, or tabulate it for np.interp or hac.lookup."
        )
    if sums := re.match(r"; (scatter .*)", text):
        call = Instruction("", "call", ("@" + sums[1].replace(" ", "."), "%a0", "%a1"), "", False)
        return Listing(
            (True, True), frozenset([1]), (call, Instruction("", "ret", ("false",), "", False)), {}, 0
        )
    tables = {
        name: tuple(map(_double, re.findall(r"0x\w{16}", values)))
        for name, values in re.findall(r"^(@table\d+) = (.*)", text, re.MULTILINE)
    }
    head, *lines = text[text.index("define double @entry(") :].splitlines()
    lanes = re.search(r"icmp ult i64 %next, (\d+)", text)
    instructions = _needed(_instructions(lines))
    bases = {i.result: i.operands[0] for i in instructions if i.operation == "getelementptr"}
    stored = {i.operands[1] for i in instructions if i.operation == "store"}
    while stored & bases.keys():
        stored = {bases.get(name, name) for name in stored}
    return Listing(
        tuple(kind == "ptr" for kind in re.findall(r"(ptr|double) %a", head)),
        frozenset(int(name[2:]) for name in stored if name.startswith("%a")),
        instructions,
        tables,
        int(lanes[1]) if lanes else 0,
    )


def _instructions(lines: list[str]) -> list[Instruction]:
    """One lane's share of the instructions."""
    found, in_lanes = [], False
    same: dict[str, str] = {}
    loaded: dict[str, str] = {}
    for whole in lines:
        in_lanes = (in_lanes or whole == "lanes:") and whole != "done:"
        if re.match(r"\w+:$|br |%lane |%next |%more |}", whole):
            continue
        result, _, line = re.sub(r"<(?:double|i1) (\w+),[^>]*>", r"\1", whole).rpartition(" = ")
        operation = line.removeprefix("fcmp ").split()[0]
        operands = tuple(same.get(name, name) for name in _OPERAND.findall(line))
        if operation in ("insertelement", "extractelement", "shufflevector"):
            same[result] = operands[operation == "insertelement" and line.endswith("i32 0")]
        elif operation == "load" and loaded.setdefault(operands[0], result) != result:
            same[result] = loaded[operands[0]]
        else:
            loaded = loaded if result else {}  # a store may change what has been loaded
            found.append(Instruction(result, operation, operands, line, in_lanes))
    return found


def _needed(instructions: list[Instruction]) -> tuple[Instruction, ...]:
    kept, used = [], set[str]()
    for instruction in reversed(instructions):
        if not instruction.result or instruction.result in used:
            kept.append(instruction)
            used.update(instruction.operands)
    return tuple(reversed(kept))


def _double(bits: str) -> float:
    return float(struct.unpack(">d", bytes.fromhex(bits[2:]))[0])


def definition(
    address: int,
    name: str,
    about: str,
    arguments: Sequence[Argument],
    table: Callable[[Sequence[float]], str],
    library: Callable[[str, Sequence[Text]], Text],
) -> str:
    """The function in C. `table` gives the name of a constant array that has these values, and `library` a call."""
    found, writer = read(address), _Writer(read(address), arguments, table, library)
    kinds = ["const double *" if pointer else "double " for pointer in found.pointers]
    parameters = [("double *" if k in found.written else kinds[k]) + writer.parameters[k] for k in found.used]
    return c.function(about, f"static double {name}({', '.join(parameters) or 'void'})", (), writer.body())


class _Writer:
    def __init__(
        self,
        found: Listing,
        arguments: Sequence[Argument],
        table: Callable[[Sequence[float]], str],
        library: Callable[[str, Sequence[Text]], Text],
    ) -> None:
        self._library = library
        self._found, self._names, self._count = found, Names(), 0
        self.parameters = [self._names(argument.name) for argument in arguments]
        self._labels = {name: a.labels for name, a in zip(self.parameters, arguments, strict=True)}
        self._values = {f"%a{k}": Text(name) for k, name in enumerate(self.parameters)} | {
            "%lane": Text("lane")
        }
        self._values |= {name: Text(table(values)) for name, values in found.tables.items()}
        self._places: dict[str, tuple[str, tuple[str, ...]]] = {}
        self._uses = Counter(name for i in found.instructions for name in i.operands)
        self._in_lanes = {name for i in found.instructions if i.in_lanes for name in i.operands}

    def body(self) -> list[str]:
        lines, looping = [], False
        for instruction in self._found.instructions:
            if instruction.in_lanes != looping:
                looping = instruction.in_lanes
                lines.append(
                    f"for (long lane = 0; lane < {self._found.lanes}; lane++) {{" if looping else "}"
                )
            if line := self._statement(instruction):
                lines.append("    " * looping + line)
        return lines

    def _statement(self, instruction: Instruction) -> str:
        result, operation, operands, line, in_lanes = instruction
        if operation == "getelementptr":
            base, offsets = self._place(operands[0])
            offset = self._value(operands[1]).text if operands[1:] else line.split()[-1]
            self._places[result] = base, (offset, *offsets)
            return ""
        if operation == "alloca":
            self._values[result] = Text(self._names("matrix"))
            return f"double {self._values[result].text}[{line.split()[-1]}];"
        if operation == "store":
            return f"{self._entry(operands[1])} = {self._value(operands[0]).text};"
        if operation == "ret":
            return f"return {self._value(operands[0]).text};"
        if operation == "load":
            return self._declared(result, "double", self._entry(operands[0]), self._label(operands[0]))
        if operation == "call" and not result:
            loop, *sizes = operands[0][1:].replace("product", "multiply").split(".")
            return c.applied(loop, *map(self._value, operands[1:]), *map(Text, sizes)).text + ";"
        value = self._expression(operation, operands)
        leaves_loop = result in self._in_lanes and not in_lanes
        if self._uses[result] > 1 or len(value.text) > _LONGEST or leaves_loop:
            return self._declared(result, _KINDS.get(operation, "double"), value.text)
        self._values[result] = value
        return ""

    def _expression(self, operation: str, operands: tuple[str, ...]) -> Text:
        if operation == "call":
            name = operands[0][1:].removeprefix("llvm.").split(".")[0]
            return self._library(name, list(map(self._value, operands[1:])))
        values = list(map(self._value, operands))
        if operation == "select":
            return c.choice(*values)
        if operation == "fadd" and values[1].text.startswith("-") and values[1].rank >= c.Rank.PRODUCT:
            return c.infix(values[0], "-", Text(values[1].text[1:], values[1].rank))
        if operation in _INFIX:
            return c.infix(values[0], _INFIX[operation], values[1])
        return c.prefix({"fneg": "-", "xor": "!", "fptosi": "(long)"}[operation], values[0])

    def _declared(self, result: str, kind: str, text: str, label: str = "") -> str:
        self._count += not label
        self._values[result] = Text(self._names(label or f"t{self._count}"))
        return f"const {kind} {self._values[result].text} = {text};"

    def _value(self, name: str) -> Text:
        if name.startswith("0x"):
            return c.number(_double(name))
        return Text(name) if name in ("true", "false") else self._values[name]

    def _place(self, pointer: str) -> tuple[str, tuple[str, ...]]:
        return self._places.get(pointer) or (self._value(pointer).text, ())

    def _entry(self, pointer: str) -> str:
        base, offsets = self._place(pointer)
        return f"{base}[{' + '.join(offset for offset in offsets if offset != '0') or 0}]"

    def _label(self, pointer: str) -> str:
        """A name for what is loaded, such as x_wear."""
        base, offsets = self._place(pointer)
        if len(offsets) != 1 or not offsets[0].isdigit():
            return ""
        labels, index = self._labels.get(base, ()), int(offsets[0])
        return f"{base}_{c.word(labels[index]) if index < len(labels) else index}"
