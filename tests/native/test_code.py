import numpy as np
import pytest
import sympy

from hac.model.equations import symbol
from hac.native.code import LANES, Code
from hac.native.lower import Scope, evaluator

x, y = symbol("x"), symbol("y")
FORMULAS = (
    x**3 / y - 2 / (x * y**2),
    sympy.sqrt(x) * y ** sympy.Rational(-3, 2) + x**y,
    sympy.exp(-x) * sympy.log(y) + sympy.atan2(x, y) + sympy.tanh(x) + sympy.erf(y),
    sympy.Piecewise((x, (x < 1) & (y > 1)), (y, (x > 2) | (y < 0.5)), (-1, True)),
    sympy.Max(x, y, 1) * sympy.sign(x - y) + sympy.Abs(x - 2) + sympy.floor(y),
    sympy.Integer(3),
)


def test_formulas_agree_with_sympy_alone_and_in_blocks():
    points = np.random.default_rng(0).uniform(0.1, 3, (2, LANES))
    expected = np.array([[float(f.subs({x: a, y: b})) for a, b in points.T] for f in FORMULAS])
    alone = np.array([evaluator(FORMULAS)({"x": a, "y": b}) for a, b in points.T]).T
    code, together = Code(), np.zeros_like(expected)
    scope = Scope(code).bind(["x", "y"], code.block().load(2))
    code.block().store(scope.all(FORMULAS))
    code.compile()(points, together)
    np.testing.assert_allclose(alone, expected, rtol=1e-12)
    np.testing.assert_allclose(together, expected, rtol=1e-12)


def test_jacobian_agrees_with_differences():
    at, h = {"x": 1.3, "y": 0.7}, 1e-6
    f = evaluator(FORMULAS[:4])
    columns = [(f(at | {k: at[k] + h}) - f(at | {k: at[k] - h})) / (2 * h) for k in at]
    np.testing.assert_allclose(evaluator(FORMULAS[:4], ("x", "y"))(at), np.transpose(columns), rtol=1e-6)


@pytest.mark.parametrize("shape", [(3, 4, 2), (17, 15, 19)], ids=["unrolled", "looped"])
def test_matrix_product(shape):
    rng, (rows, inner, columns) = np.random.default_rng(1), shape
    a, b, out = rng.normal(size=(rows, inner)), rng.normal(size=(inner, columns)), np.zeros((rows, columns))
    code = Code()
    left, right = (code.array().load(m.size).reshape(m.shape) for m in (a, b))
    code.array().store(code.product(left, right).flat)
    code.compile()(a, b, out)
    np.testing.assert_allclose(out, a @ b, atol=1e-12)
