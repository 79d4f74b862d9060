"""One kernel as a C function, for one set of records and shapes of arrays."""

import ast
import functools
import inspect
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from types import FunctionType

from hac.exporting.c import text as c
from hac.exporting.c import values as operands
from hac.exporting.c.expressions import SIGNS, Context, Expressions, operation, tested
from hac.exporting.c.text import Names, Text
from hac.exporting.c.values import Kind, Record, Scalar, Value, View, constant


@dataclass
class Facts:
    """What only the whole program shows. It is translated again until nothing more is learnt."""

    written: set[Hashable] = field(default_factory=set)
    """The arrays, and the variables that point into them, through which something is stored."""
    kinds: dict[Hashable, Kind] = field(default_factory=dict)

    def widened(self, variable: Hashable, kind: Kind) -> Kind:
        self.kinds[variable] = max(kind, self.kinds.get(variable, kind))
        return self.kinds[variable]


def leaves(value: Value) -> Iterator[Scalar | View]:
    """The parts of a value that exist at run time."""
    if isinstance(value, Scalar | View):
        yield value
    if isinstance(value, View) and value.length.known is None:
        yield value.length
    if isinstance(value, Record) and value.source is None:
        for member in value.fields.values():
            yield from leaves(member)


@functools.cache
def _tree(kernel: FunctionType) -> ast.FunctionDef:
    tree = ast.parse(textwrap.dedent(inspect.getsource(kernel))).body[0]
    assert isinstance(tree, ast.FunctionDef)
    return tree


def _stores(*nodes: ast.AST) -> Counter[str]:
    return Counter(
        part.id
        for node in nodes
        for part in ast.walk(node)
        if isinstance(part, ast.Name) and isinstance(part.ctx, ast.Store)
    )


class Function:
    """`parameters` are the leaves of its arguments. A tuple is returned through pointers, which follow them."""

    def __init__(
        self,
        program: Context,
        facts: Facts,
        name: str,
        kernel: FunctionType,
        arguments: Sequence[Value],
        state: str,
    ) -> None:
        self.name, self._facts, tree = name, facts, _tree(kernel)
        self._names, self._depth, self._stores = Names(), 0, _stores(tree)
        self._slots: dict[str, Value] = {}
        self._types: dict[str, str] = {}
        self._hoisted: list[str] = []
        self.results: list[Kind] = []
        names = [argument.arg for argument in tree.args.args]
        self._stores.update(names * 2)  # so that no parameter counts as known
        self._variables = {
            name: self._slot(name, value) for name, value in zip(names, arguments, strict=True)
        }
        self.parameters = [leaf for value in self._variables.values() for leaf in leaves(value)]
        self._declared = set(self._types)
        declarations = [self._types[name] + name for name in map(_spelt, self.parameters)]

        self._evaluate = Expressions(program, kernel, self._variables)
        body = self._block(tree.body[bool(ast.get_docstring(tree)) :])
        body = [f"{self._types[name]}{name} = 0;" for name in self._hoisted] + body
        self.has_state = "self" in c.identifiers("\n".join(body))
        self._declarations = declarations = [f"{state} *self"] * self.has_state + declarations
        if len(self.results) > 1:
            declarations = declarations + [f"{kind.spelt} *result_{k}" for k, kind in enumerate(self.results)]
        returned = self.results[0].spelt if len(self.results) == 1 else "void"
        head = f"static {returned} {name}({', '.join(declarations) or 'void'})"
        self.text = c.function(ast.get_docstring(tree) or "", head, self._types, body)

    def giving(self, which: int, name: str) -> str:
        """A function of this name that returns only one of the results."""
        passed = ["self"] * self.has_state + list(map(_spelt, self.parameters))
        body = [f"{kind.spelt} result_{k};" for k, kind in enumerate(self.results)]
        passed += [f"&result_{k}" for k in range(len(self.results))]
        body += [f"{self.name}({', '.join(passed)});", f"return result_{which};"]
        head = f"static {self.results[which].spelt} {name}({', '.join(self._declarations) or 'void'})"
        return c.function("", head, (), body)

    def _slot(self, name: str, value: Value) -> Value:
        """The variable of this name, which is to hold such a value."""
        key = self.name, name
        if isinstance(value, Record) and value.source is None:
            return Record({part: self._slot(f"{name}_{part}", x) for part, x in value.fields.items()})
        if not isinstance(value, Scalar | View):
            assert self._slots.setdefault(name, value) is value, f"{key} stands for two things"
            return value
        earlier = self._slots.get(name)
        spelt = (
            _spelt(earlier)
            if isinstance(earlier, Scalar | View)
            else self._names(name.strip("_") or "unused")
        )
        slot: Scalar | View
        if isinstance(value, Scalar):
            slot = Scalar(
                Text(spelt),
                self._facts.widened(key, value.kind),
                value.known if self._stores[name] == 1 else None,
            )
            self._types[spelt] = slot.kind.spelt + " "
        else:
            known = value.length.known
            length = self._slot(f"{name}_length", value.length) if known is None else constant(known)
            assert isinstance(length, Scalar)
            slot = replace(
                value, base=Text(spelt), length=length, offset=constant(0), owners=frozenset([key])
            )
            assert not isinstance(earlier, View) or (earlier.length, earlier.rest) == (length, slot.rest)
            self._types[spelt] = (
                "const " * (key not in self._facts.written) + (value.narrow or value.kind.spelt) + " *"
            )
        self._slots[name] = slot
        return slot

    def _block(self, statements: list[ast.stmt]) -> list[str]:
        lines: list[str] = []
        for statement in statements:
            lines += self._statement(statement)
            if lines and lines[-1].startswith(("return", "break", "continue")):
                break
        return lines

    def _inner(self, statements: list[ast.stmt]) -> list[str]:
        self._depth += 1
        lines = ["    " + line for line in self._block(statements)]
        self._depth -= 1
        return lines

    def _statement(self, node: ast.stmt) -> list[str]:
        evaluate = self._evaluate
        match node:
            case ast.Pass():
                return []
            case ast.Break() | ast.Continue():
                return [ast.unparse(node) + ";"]
            case ast.Expr(value=ast.Call() as called):
                return [evaluate.scalar(called).code.text + ";"]
            case ast.Return(value=value):
                return self._return(() if value is None else evaluate(value))
            case ast.Assign(targets=[ast.Tuple(elts=targets)], value=ast.Call() as called):
                return self._unpack(targets, called)
            case ast.Assign(targets=[ast.Tuple()] as targets, value=ast.IfExp(test=test, body=a, orelse=b)):
                one, other = (ast.Assign(targets, value, lineno=0) for value in (a, b))
                return self._branch(evaluate.truth(test), [one], [other])
            case ast.Assign(
                targets=[ast.Name(id=name)],
                value=ast.Call(func=ast.Attribute(attr="full"), args=[ast.Constant(value=1), value, _]),
            ) if not self._depth:
                return self._array_of_one(name, evaluate.scalar(value))
            case ast.Assign(targets=targets, value=value):
                return self._assign_all(targets, evaluate(value))
            case ast.AnnAssign(target=target, value=ast.expr() as value):
                return self._assign(target, evaluate(value))
            case ast.AugAssign(target=target, op=sign, value=value):
                return self._update(target, SIGNS[type(sign)], evaluate.scalar(value))
            case ast.If(test=test, body=body, orelse=otherwise):
                return self._branch(evaluate.truth(test), body, otherwise)
            case ast.While(test=test, body=body, orelse=[]):
                return [f"while ({tested(evaluate.truth(test)).text}) {{", *self._inner(body), "}"]
            case ast.For(target=ast.Name(id=name), iter=over, body=body, orelse=[]) if name not in _stores(
                *body
            ):
                return self._loop(name, over, body)
        raise evaluate.refused(node)

    def _return(self, value: Value) -> list[str]:
        parts = [
            part for part in (value if isinstance(value, tuple) else [value]) if isinstance(part, Scalar)
        ]
        self.results = [self._facts.widened((self.name, k), part.kind) for k, part in enumerate(parts)]
        if isinstance(value, Scalar):
            return [f"return {value.code.text};"]
        return [*(f"*result_{k} = {part.code.text};" for k, part in enumerate(parts)), "return;"]

    def _array_of_one(self, name: str, first: Scalar) -> list[str]:
        """The only array that a kernel may make. Its type must be that of its entry."""
        spelt = self._names(name)
        self._variables[name] = View(Text(spelt), constant(1), (), first.kind, frozenset([(self.name, name)]))
        return [f"{first.kind.spelt} {spelt}[1] = {{{first.code.text}}};"]

    def _unpack(self, targets: list[ast.expr], called: ast.Call) -> list[str]:
        """The results of a kernel go to variables of their own types first."""
        names = [self._names("part") for _ in targets]
        outcome = self._evaluate.called(called, names)
        assert isinstance(outcome, tuple)
        call, *results = (part for part in outcome if isinstance(part, Scalar))
        lines = [f"{result.kind.spelt} {result.code.text};" for result in results] + [call.code.text + ";"]
        return lines + [line for pair in zip(targets, results, strict=True) for line in self._assign(*pair)]

    def _assign_all(self, targets: list[ast.expr], value: Value) -> list[str]:
        lines: list[str] = []
        if len(targets) > 1 and not (isinstance(value, Scalar) and value.known is not None):
            lines, value = self._kept(value)
        return lines + [line for target in targets for line in self._assign(target, value)]

    def _kept(self, value: Value) -> tuple[list[str], Scalar]:
        assert isinstance(value, Scalar)
        name = self._names("next")
        return [f"const {value.kind.spelt} {name} = {value.code.text};"], Scalar(Text(name), value.kind)

    def _assign(self, target: ast.expr, value: Value) -> list[str]:
        if isinstance(target, ast.Tuple) and isinstance(value, tuple):
            return self._assign_together(target.elts, list(value))
        if isinstance(target, ast.Name):
            slot = self._variables[target.id] = self._slot(target.id, value)
            return [self._set(*pair) for pair in zip(leaves(slot), leaves(value), strict=True)]
        entry = self._evaluate.scalar(target)
        assert isinstance(value, Scalar) and entry.owners
        self._facts.written |= entry.owners
        return [f"{entry.code.text} = {value.code.text};"]

    def _assign_together(self, targets: list[ast.expr], values: list[Value]) -> list[str]:
        """Python works out all the values before it assigns one."""
        lines, changed, stored = [], set[str](), False
        for k, (target, value) in enumerate(zip(targets, values, strict=True)):
            read = " ".join(_spelt(leaf) for leaf in leaves(value))
            calls = any(isinstance(later, Scalar) and later.code.calls for later in values[k:])
            calls = calls and isinstance(value, Scalar) and value.known is None
            if calls or changed & c.identifiers(read) or (stored and "[" in read):
                line, values[k] = self._kept(value)
                lines += line
            stored |= not isinstance(target, ast.Name)
            if isinstance(target, ast.Name):
                changed |= {_spelt(leaf) for leaf in leaves(self._slots.get(target.id, ()))}
        return lines + [line for pair in zip(targets, values, strict=True) for line in self._assign(*pair)]

    def _set(self, slot: Scalar | View, value: Scalar | View) -> str:
        name = _spelt(slot)
        if isinstance(slot, View) and slot.owners <= self._facts.written:
            self._facts.written |= value.owners
        first = name not in self._declared
        self._declared.add(name)
        if first and self._depth:
            self._hoisted.append(name)
        return f"{self._types[name] * (first and not self._depth)}{name} = {_spelt(value)};"

    def _update(self, target: ast.expr, sign: str, value: Scalar) -> list[str]:
        old = self._evaluate.scalar(target)
        (line,) = self._assign(target, operation(old, sign, value))
        short = sign in ("+", "-", "*", "|", "&") or (sign == "/" and old.kind == Kind.REAL)
        return [f"{old.code.text} {sign}= {value.code.text};" if short else line]

    def _branch(self, condition: Scalar, body: list[ast.stmt], otherwise: list[ast.stmt]) -> list[str]:
        if condition.known is not None:
            return self._block(body if condition.known else otherwise)
        lines, rest = [f"if ({tested(condition).text}) {{", *self._inner(body)], self._inner(otherwise)
        if rest and rest[0].startswith("    if (") and all(line[4] in " }" for line in rest[1:]):
            return [*lines, "} else " + rest[0][4:], *(line[4:] for line in rest[1:])]
        return [*lines, *(["} else {", *rest] if rest else []), "}"]

    def _loop(self, name: str, over: ast.expr, body: list[ast.stmt]) -> list[str]:
        """The counter lives only in its loop. Python fixes the end of a range before it starts."""
        start, step, first, view = constant(0), constant(1), [], None
        if isinstance(over, ast.Call) and ast.unparse(over.func) == "range":
            bounds = list(map(self._evaluate.scalar, over.args))
            start, end, step = (start, *bounds, step) if len(bounds) == 1 else (*bounds, step)[:3]
        elif isinstance(view := self._evaluate(over), View) and not view.rest:
            end = view.length
        if (view is not None and not isinstance(view, View)) or not (step.known or 0) > 0:
            raise self._evaluate.refused(over)
        if start.known is not None and end.known is not None and end.known <= start.known:
            return []
        slot = self._slots.setdefault(f"loop {name}", Scalar(Text(self._counter(name)), Kind.INT))
        assert isinstance(slot, Scalar)
        self._variables[name] = counter = slot
        if isinstance(view, View):
            counter = Scalar(Text(self._names(f"{name}_at")), Kind.INT)
            entry = f"{view.base.within(c.Rank.ATOM)}[{view.moved(counter).offset.code.text}]"
            first, self._variables[name] = (
                [f"    const {view.kind.spelt} {slot.code.text} = {entry};"],
                replace(slot, kind=view.kind),
            )
        i, limit, begin = counter.code.text, end.code.within(c.Rank.SUM), start.code.text
        if end.known is None and not (
            limit.isidentifier() and not _stores(*body).keys() & c.identifiers(ast.unparse(over))
        ):
            limit = self._names(f"{i}_end")
            begin += f", {limit} = {end.code.text}"
        advance = f"{i}++" if step.known == 1 else f"{i} += {step.code.text}"
        lines = [f"for (long {i} = {begin}; {i} < {limit}; {advance}) {{", *first, *self._inner(body), "}"]
        self._variables.pop(name, None)
        return lines

    def _counter(self, name: str) -> str:
        return self._names(name.strip("_") or "repeat")


def _spelt(leaf: Scalar | View) -> str:
    return operands.spelt(leaf).text
