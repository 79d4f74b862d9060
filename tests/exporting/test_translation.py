"""Kernels and generated functions give the same in C as they do here, where the two languages differ most."""

import math
from typing import NamedTuple

import numpy as np
import pytest
import sympy

from hac.exporting.c.program import given, translate
from hac.exporting.sources import render
from hac.native.code import LANES, Code
from hac.native.functions import Entry, Numbers, Quotient, Search, Where
from hac.native.kernel import call, kernel
from hac.native.lower import Scope
from tests.exporting.building import SANITIZED, build, needs_cc, table


class Bench(NamedTuple):
    formula: int
    absent: int
    grid: np.ndarray
    flat: np.ndarray
    block: np.ndarray
    order: np.ndarray
    never: bool


def plain(function):
    """A kernel that runs in Python, which is what Numba follows."""
    function.py_func = function
    return function


@plain
def bump(values):
    values[0] += 1.0
    return values[0] > 0


@plain
def split(x):
    if x < 0:
        return -1, 0
    return int(x), x - int(x)


@plain
def awkward(b, x, out):
    whole, part = split(x[0])
    a, c = x[0], x[1]
    a, c = c, a + c
    out[0], out[1], out[2] = a, c, whole + part
    out[0], out[1] = out[1], out[0]
    out[3], out[4], out[5] = x[0] % 3, int(x[0]) // 2, int(x[0]) / 2
    out[6], out[7] = min(x[2], 1.0), max(1.0, x[2])
    out[8] = int(math.isinf(-abs(x[1]) * math.inf)) + (0 < x[0] <= 5) + (x[0] < 0) - (x[0] - (x[1] - 1))
    if bump(b.flat[3:]) and b.never:
        out[9] = -1.0
    out[10] = b.grid[1, 0] + b.grid[-1, -1] + b.grid.shape[1]
    count = 3
    for _ in range(count):
        count += 1
    total = 0
    for i in b.order[1 : 1 + count // 3]:
        total += 0.5 * i
    out[11] = out[12] = total + count
    if b.absent:
        call(b.absent, out)


@kernel
def formulas(b, x, out):
    call(b.formula, x, b.block, out)
    out[7] = b.block[LANES + 2]


def generated():
    code, knots = Code(), Numbers((0.0, 1.0, 2.5, 7.0))
    x, y = sympy.symbols("x y", real=True)
    scope = Scope(code).bind("xy", code.array().load(2))
    block, out = code.block(), code.array()
    tabled = Entry(Search(x, knots), knots) + Where(sympy.Ne(x, y) & ((x > 0) | (y > 0)), x - y, -x / y)
    out.store(scope.all([tabled, Quotient(x, y), sympy.atan(x) ** 3, x - (y - x) * (x + y) / (y * x)]))
    dense = np.outer(np.arange(1, 17) * scope(x), np.ones(16)) + scope(y)
    out[4] = code.product(dense, dense)[3, 5]
    block[1] = code.function("tanh", block[0] * scope(x)) + code.entry(block[0], knots.values)
    return code.compile(lanes=5)


@needs_cc
@pytest.mark.parametrize("function", [awkward, formulas])
def test_c_gives_what_the_original_does(function, tmp_path):
    grid = np.arange(6.0).reshape(2, 3)
    bench = Bench(
        generated().address, 0, grid, grid.reshape(-1), np.arange(2.0 * LANES), np.array([4, 7, 9, 2]), False
    )
    code = translate(bench, {"it": (function, given("x", 3), given("out", 13))}, "state")
    points = np.array([[-7.5, 2.0, math.nan], [3.25, -0.5, 4.0], [5.0, 5.0, -1.0]])
    listed = ", ".join(map(str, points.ravel())).replace("nan", "NAN")
    (tmp_path / "main.c").write_text(
        f"""#include <stdio.h>
{render("prelude", "hac")}
typedef struct {{ {" ".join(code.members)} }} state;
{code.body}
int main(void) {{
    static state bench, *self = &bench;
    const double points[] = {{{listed}}};
    start(self);
    puts("value");
    for (const double *x = points; x < points + {points.size}; x += 3) {{
        double out[13] = {{0.0}};
        {code.calls["it"]};
        for (int i = 0; i < 13; i++) printf("%.17g\\n", out[i]);
    }}
}}
"""
    )
    found = table([build(tmp_path, *SANITIZED, main="main.c")])["value"].to_numpy().reshape(-1, 13)
    wanted = np.zeros(found.shape)
    for x, out in zip(points, wanted, strict=True):
        function(bench, x, out)
    np.testing.assert_allclose(found, wanted, rtol=1e-13)


def test_what_has_no_exact_counterpart_is_refused():
    @plain
    def counter_after_its_loop(b, x):
        for i in range(3):
            x[i] = 0.0
        x[0] = i

    @plain
    def number_from_or(b, x):
        x[0] = x[1] or 2.0

    for function in (counter_after_its_loop, number_from_or):
        with pytest.raises(NotImplementedError, match=function.__name__):
            translate(Bench(0, 0, *np.zeros((4, 1)), False), {"it": (function, given("x", 3))}, "state")
