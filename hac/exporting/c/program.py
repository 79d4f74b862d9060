"""Kernels, with the records that they work on, as the body of one C file.

The records are known, so their numbers become constants, their generated functions are called directly, and
a branch on them is decided at once. An array that some kernel stores in becomes a member of the one struct of
state. Any other is a constant table.
"""

import copy
import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from types import FunctionType
from typing import NamedTuple

import numpy as np

from hac.exporting.c import listings
from hac.exporting.c import text as c
from hac.exporting.c.helpers import HELPERS
from hac.exporting.c.listings import Argument
from hac.exporting.c.statements import Facts, Function, leaves
from hac.exporting.c.text import Names, Text
from hac.exporting.c.values import (
    Generated,
    Kind,
    Opaque,
    Record,
    Scalar,
    Value,
    View,
    constant,
    narrow_type,
    spelt,
)
from hac.native import compound
from hac.native.link import is_linked

Labels = Sequence[tuple[np.ndarray, Sequence[str]]]
"""Arrays, each with the names of its entries."""


class Translation(NamedTuple):
    members: list[str]
    """The declarations in the struct."""
    body: str
    """The constants, tables and functions. `start(self)` gives the struct its first values."""
    calls: dict[str, str]
    """The expression that makes each call, where `self` points to the struct."""


def given(name: str, length: int, *rest: int, kind: Kind = Kind.REAL) -> View:
    """An array that the caller has under this name."""
    return View(Text(name), constant(length), rest, kind)


def variable(name: str, kind: Kind = Kind.REAL) -> Scalar:
    """A number that the caller has under this name."""
    return Scalar(Text(name), kind)


def translate(
    record: tuple[object, ...],
    calls: Mapping[str, Sequence[object]],
    state: str,
    labels: Labels = (),
    about: Mapping[str, str] | None = None,
) -> Translation:
    """Each call is a kernel, which takes `record`, and its other arguments.

    `state` names the struct's type, and `about` says what the generated function in each field does.
    """
    facts, before = Facts(), None
    while facts != before:
        before = copy.deepcopy(facts)
        program = Program(facts, record, state, labels, about or {})
        made = {name: program.entry(*call) for name, call in calls.items()}
    return program.finish(made)


class Program:
    """One pass over the kernels."""

    def __init__(
        self, facts: Facts, record: tuple[object, ...], state: str, labels: Labels, about: Mapping[str, str]
    ) -> None:
        self._facts, self._state, self._labels, self._about = facts, state, labels, about
        self._names = Names()
        self._definitions = dict(HELPERS)
        """By name, each after those that it uses."""
        self._known: dict[Hashable, str] = {}
        self._functions: dict[Hashable, Function] = {}
        self._arrays: dict[str, np.ndarray] = {}
        for name, array in sorted(_arrays_in(record, ""), key=lambda pair: -pair[1].size):
            self._view(array, name)  # the largest first, since another may be a part of it
        self._record = self.value(record, "")

    def entry(self, kernel: object, *arguments: object) -> str:
        values = [x if isinstance(x, Scalar | View) else constant(x) for x in arguments]  # type: ignore[arg-type]
        made = self.call(kernel.py_func, [self._record, *values])  # type: ignore[attr-defined]
        assert isinstance(made, Scalar)
        return (
            made.code.text if "self" in c.identifiers(made.code.text) else f"((void)self, {made.code.text})"
        )

    def value(self, item: object, name: str, module: str = "") -> Value:
        """What an object of Python's is in C."""
        if isinstance(item, np.ndarray):
            return self._view(item, c.word(name).lower())
        if isinstance(item, tuple) and hasattr(item, "_fields"):
            fields = zip(item._fields, item, strict=True)
            return Record({field: self.value(x, _joined(name, field)) for field, x in fields}, id(item))
        if not isinstance(item, int | float | np.number | np.bool_):
            return Opaque(item)
        if isinstance(item, int) and is_linked(item):
            return Generated(item, name)
        plain = constant(item)
        if name in ("nan", "inf") or plain.kind == Kind.BOOL:
            return plain
        key, wanted = (name, plain.code), c.word(name).upper()
        if key not in self._known:
            if len(wanted) < 3 or wanted in self._definitions:  # a variable may be called P or JS
                wanted = f"{module.rpartition('.')[2] or 'sample'}_{wanted}".upper()
            self._known[key] = macro = self._names(wanted)
            self._definitions[macro] = f"#define {macro} {plain.code.within(c.Rank.ATOM)}"
        return Scalar(Text(self._known[key]), plain.kind, plain.known)

    def call(self, kernel: FunctionType, arguments: Sequence[Value], results: Sequence[str] = ()) -> Value:
        """The call of a kernel. With variables for its `results`, they follow it in a tuple."""
        key = kernel, *map(_form, arguments)
        if key not in self._functions:
            module = kernel.__module__.rpartition(".")[2]
            parts = [module, kernel.__name__.strip("_").removesuffix("_" + module)]
            name = self._names("_".join(parts + [x.name for x in arguments if isinstance(x, Generated)]))
            self._functions[key] = Function(self, self._facts, name, kernel, arguments, self._state)
            self._definitions[name] = self._functions[key].text
        function, passed = self._functions[key], [leaf for value in arguments for leaf in leaves(value)]
        for parameter, leaf in zip(function.parameters, passed, strict=True):
            if isinstance(parameter, View) and parameter.owners <= self._facts.written:
                self._facts.written |= leaf.owners
        texts = (
            [Text("self")] * function.has_state + list(map(spelt, passed)) + [Text("&" + x) for x in results]
        )
        made = Scalar(c.applied(function.name, *texts), (*function.results, Kind.REAL)[0])
        return (made, *map(variable, results, function.results)) if results else made

    def one_result(self, made: Scalar, which: int) -> Scalar:
        """One entry of the tuple that this call of a kernel returns."""
        called, bracket, arguments = made.code.text.partition("(")
        function = next(f for f in self._functions.values() if f.name == called)
        if (called, which) not in self._known:
            name = self._known[called, which] = self._names(f"{called}_{which}")
            self._definitions[name] = function.giving(which, name)
        return Scalar(Text(self._known[called, which] + bracket + arguments), function.results[which])

    def call_generated(self, function: Generated, arguments: Sequence[Value], names: Sequence[str]) -> Scalar:
        """A generated function may be given more arguments than it takes."""
        listing = listings.read(function.address)
        passed = [x for x in arguments if isinstance(x, Scalar | View)][: len(listing.pointers)]
        assert tuple(isinstance(x, View) for x in passed) == listing.pointers
        for k in listing.written:
            self._facts.written |= passed[k].owners
        if function.address not in self._known:
            name = self._known[function.address] = self._names(f"formula_{function.name}")
            named = [
                Argument("c" if word == "constants" else word, x.labels if isinstance(x, View) else ())
                for word, x in zip(names, passed, strict=False)
            ]
            about = self._about.get(function.name.rpartition("_")[2], "")
            self._definitions[name] = listings.definition(
                function.address, name, about, named, self._table, self._library
            )
        return Scalar(c.applied(self._known[function.address], *(spelt(passed[k]) for k in listing.used)))

    def finish(self, calls: dict[str, str]) -> Translation:
        used = c.identifiers(" ".join(calls.values()))
        for name, text in reversed(self._definitions.items()):
            if name in used:
                used |= c.identifiers(text)
        kept = [text for name, text in self._definitions.items() if name in used]
        mentioned = set(re.findall(r"self->(\w+)", "\n".join(kept)))
        members, first = [], ["memset(self, 0, sizeof *self);"]
        for name, array in self._arrays.items():
            if name in mentioned:
                kind = narrow_type(array) or Kind.of(array).spelt
                shape = " * ".join(map(str, array.shape)) if array.size else "1"
                members.append(f"{kind} {name}[{shape}];")
                if array.any():
                    values = array.ravel()[: np.flatnonzero(array)[-1] + 1]
                    kept.append(c.table(kind, f"first_{name}", values.tolist()))
                    first.append(f"memcpy(self->{name}, first_{name}, sizeof first_{name});")
        kept.append(c.function("", f"static void start({self._state} *self)", [], first))
        groups = [[text for text in kept if text.startswith(head)] for head in ("#define", "static const")]
        functions = [text for text in kept if not text.startswith(("#define", "static const"))]
        return Translation(members, "\n\n".join([*map("\n".join, groups), *functions]).strip(), calls)

    def _view(self, array: np.ndarray, name: str) -> View:
        assert array.flags.c_contiguous and array.ndim, name
        found = next((known for known, whole in self._arrays.items() if _holds(whole, array)), None)
        if found is None:
            found = self._names(name)
            self._arrays[found] = array
            if found not in self._facts.written:
                self._definitions[f"fixed_{found}"] = c.table(
                    narrow_type(array) or Kind.of(array).spelt, f"fixed_{found}", array.ravel().tolist()
                )
        offset = (array.ctypes.data - self._arrays[found].ctypes.data) // array.itemsize
        return View(
            Text(f"self->{found}" if found in self._facts.written else f"fixed_{found}"),
            constant(len(array)),
            array.shape[1:],
            Kind.of(array),
            frozenset([found]),
            constant(offset),
            next((names for labelled, names in self._labels if labelled is array), ()),
            narrow_type(array),
        )

    def _library(self, name: str, arguments: Sequence[Text]) -> Text:
        """A generated function calls the C library, and one kernel."""
        if name != compound.NAME:
            return c.applied(name, *arguments)
        made = self.call(compound.compound.py_func, list(map(Scalar, arguments)))
        assert isinstance(made, Scalar)
        return made.code

    def _table(self, values: Sequence[float]) -> str:
        key = tuple(values)
        if key not in self._known:
            name = self._known[key] = self._names("table")
            self._definitions[name] = c.table("double", name, values)
        return self._known[key]


def _joined(record: str, field: str) -> str:
    """A filter that is wrapped in another keeps its plain names."""
    return record if field == "inner" else f"{record}_{field}".strip("_")


def _arrays_in(item: object, name: str) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(item, np.ndarray):
        yield name, item
    elif isinstance(item, tuple):
        for field, member in zip(getattr(item, "_fields", ()), item, strict=False):
            yield from _arrays_in(member, _joined(name, field))


def _holds(whole: np.ndarray, part: np.ndarray) -> bool:
    start = part.ctypes.data - whole.ctypes.data
    return whole is part or bool(
        part.size and whole.dtype == part.dtype and 0 <= start <= whole.nbytes - part.nbytes
    )


def _form(value: Value) -> Hashable:
    """What a kernel's C depends on, of one of its arguments."""
    if isinstance(value, Scalar):
        return value.kind
    if isinstance(value, View):
        return value.length.known, value.rest, value.kind, value.narrow
    if isinstance(value, Record):
        return value.source or tuple(map(_form, value.fields.values()))
    return (
        value.address
        if isinstance(value, Generated)
        else id(value.value if isinstance(value, Opaque) else value)
    )
