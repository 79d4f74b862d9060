"""Every function that can be traced, against NumPy and SciPy."""

import itertools

import numpy as np
import pytest
import scipy.special
from numpy import exp, zeros
from scipy.interpolate import RegularGridInterpolator

import hac
from hac.model.elementwise import LOGICAL, NUMERIC
from hac.model.trace import trace
from hac.native.code import LANES, Code, aligned_zeros
from hac.native.lower import Scope, evaluator

SIZES = [0, 1e-300, 1e-17, 1e-8, 0.1, 0.5, 1 - 2**-53, 1, 1.5, 2.5, 3, 8, 40, 720, 1000, 2000, 1e15, 1e200]
EDGES = np.array([*SIZES, *(-x for x in SIZES[1:])], float)


def formulas(function):
    class Probe(hac.Model):
        x, y = hac.State(), hac.State()

        def rates(self):
            return {}

        def sensors(self):
            return {"z": function(self.x, self.y)}

    return tuple(trace(Probe).equations.sensors.values())


def traced(function, x, y=0.0):
    """The values at many points, from scalar code, which must be what the predictor's vector code gives."""
    x, y = np.broadcast_arrays(x, y)
    expressions = formulas(function)
    values = np.array([evaluator(expressions)({"x": a, "y": b}) for a, b in zip(x, y, strict=True)]).T
    code, block, out = Code(), aligned_zeros(2, LANES), aligned_zeros(len(values), LANES)
    scope = Scope(code).bind(["x", "y"], code.block().load(2))
    code.block().store(scope.all(expressions))
    some = np.linspace(0, len(x) - 1, LANES).astype(int)
    block[:] = x[some], y[some]
    code.compile()(block, out)
    np.testing.assert_allclose(out, values[:, some], rtol=1e-12, atol=1e-300)
    return values.squeeze()


def slopes(function, x, y):
    jacobian = evaluator(formulas(function), ("x", "y"))
    return np.array([jacobian({"x": a, "y": b}) for a, b in zip(x, y, strict=True)]).T.squeeze()


def differences(function, x, y, h=1e-6):
    def at(a, b):
        return np.array([np.ravel(function(*point)) for point in zip(a, b, strict=True)], float).T

    return np.array([at(x + h, y) - at(x - h, y), at(x, y + h) - at(x, y - h)]).squeeze() / (2 * h)


def of_two(name):
    function = getattr(np, name, None) or getattr(scipy.special, name)
    if name == "clip":
        return lambda x, y: np.clip(x, y, 2)
    if name in LOGICAL:
        return lambda x, y: function(*(x > 0.5, y <= 1)[: function.nin])
    return lambda x, y: function(*(x, y)[: function.nin])


@pytest.mark.parametrize("name", [*NUMERIC, *LOGICAL])
@np.errstate(all="ignore")
def test_each_elementwise_function_and_its_slopes(name):
    function = of_two(name)
    x, y = np.array(list(itertools.product(EDGES, EDGES))).T
    if name in ("floor_divide", "remainder", "fmod"):  # a float holds no larger count exactly
        x, y = (values[(abs(x / y) < 2**52) & ((abs(x / y) > 1e-300) | (x == 0))] for values in (x, y))
    np.testing.assert_allclose(traced(function, x, y), function(x, y) * 1.0, rtol=2e-13, atol=1e-305)

    x, y = np.random.default_rng(0).uniform(-3, 3, (2, 60))
    wanted = differences(function, x, y)
    defined = np.isclose(wanted, differences(function, x, y, 3e-7), rtol=1e-3)  # and with no jump nearby
    assert defined.sum() >= 10
    np.testing.assert_allclose(slopes(function, x, y)[defined], wanted[defined], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize(
    "function",
    [
        lambda x, y: [f(y, np.sqrt(x)) for f in (np.maximum, np.minimum, np.fmax, np.fmin)],
        lambda x, y: [f(np.log(x), y) for f in (np.maximum, np.minimum, np.fmax, np.fmin, np.not_equal)],
        lambda x, y: [np.sign(np.sqrt(x)), np.heaviside(np.arcsin(x), 1), np.isnan(np.log1p(x))],
        lambda x, y: [np.arctan2(0, x), np.arctan2(x, 0), np.arctan2(x, -1), np.clip(x, 0, np.inf)],
        lambda x, y: [np.exp(x - 999.5), 1 / (1 + np.exp(2000.5 - 2 * x)), (x * 1e-15) ** 40],
    ],
)
@np.errstate(all="ignore")
def test_edges_within_formulas(function):
    x, y = np.array(list(itertools.product(EDGES, [-1.0, 2.0]))).T
    np.testing.assert_allclose(traced(function, x, y), np.array(function(x, y), float), rtol=1e-12)


def test_an_infinite_or_undefined_term_leaves_the_rest_of_a_slope():
    def function(x, y):
        return [f - 2 * x for f in (1 / (1 + exp(y - x)), np.hypot(x, 0), np.cbrt(x), 3 * np.sqrt(x))]

    assert slopes(function, [0.0], [2000.0]).tolist() == [[-2] * 4, [0] * 4]
    assert slopes(np.arctan2, [0.0], [0.0]).tolist() == [0, 0]


def filled(x, y):
    rates, matrix = zeros(3), np.eye(3)
    rates[0], matrix[0, 1] = x, y
    rates[1:] += 2 * y
    rates[rates < 0] = 0.5
    return exp(matrix @ rates / 9)


def through_views(x, y):
    flat = zeros(4)
    np.swapaxes(flat.reshape(2, 2), 0, 1)[0, 1] = x
    np.split(flat, 2)[0][1] = y
    return flat


ON_ARRAYS = [
    filled,
    through_views,
    lambda x, y: (np.array([x, y]) > 0) + (np.array([y, x]) > 1) + (np.array([x, y]) > 0).astype(float),
    lambda x, y: [np.linalg.norm([x, y, 1], order) for order in (1, 2, 3, np.inf)],
    lambda x, y: [np.sinc(x), np.sinc(y * 0), np.where(x, y, 1), np.nan_to_num(np.sqrt(x), nan=2)],
    lambda x, y: np.maximum(np.array([x, -x]), 0),
    lambda x, y: np.exp(np.array([x, 1.0])) + np.tanh([y, 2]) + np.array([x, 3], dtype=float),
    lambda x, y: np.where(
        np.array([x, y, 1]) > 0.5, np.floor([x, 2.5, y]), np.clip([x, y, 4], -1, [1, 2, 3])
    ),
    lambda x, y: [np.max([x, y, 0.3]), np.array([x, y]).min(), np.mean([x, y, 1]), np.prod([x, y, 2])],
    lambda x, y: [np.linalg.norm([x, y, 1]), np.std([x, y, 1]), np.any(np.array([x, y]) > 1)],
    lambda x, y: [np.all([x > 0, y > 0]), np.round(x, 1), np.fix(y), np.where(x > 0, y > 0, y < 1) & (x < 2)],
    lambda x, y: np.cumsum(np.diff(np.concatenate([[x], np.ones(2) * y, [0.0]]))) + np.roll([x, y, 1], 1),
    lambda x, y: np.cross([x, y, 1], [2, x, y]) + np.outer([x, 1, y], [y, 2]).sum(axis=1),
    lambda x, y: np.linalg.solve([[0, 1, x], [4 + y, 0, 1], [1, x, 30]], [x, 1, y]),
    lambda x, y: np.linalg.det([[x, 1], [y, 2]]) * np.linalg.inv(np.diag([x + 5, 2]) + np.eye(2)),
    lambda x, y: np.select([x > 1, y > 0], [x, [y, 2]], -1) + np.polyval([1, y, 3], [x, 2]),
    lambda x, y: scipy.special.expit(np.array([x, 1.0])) + np.maximum.accumulate([x, y]),
    lambda x, y: np.interp([x, 0.5], [-2, y / 4, 2], [y, 1, x]) + hac.wrap(np.array([x, y]), 2),
    lambda x, y: hac.opaque(lambda v, k: np.median(v) * k)([x, y, 0.3], y),
]


@pytest.mark.parametrize("function", ON_ARRAYS)
@np.errstate(all="ignore")
def test_functions_of_arrays_and_their_slopes(function):
    x, y = np.random.default_rng(1).uniform(-3, 3, (2, 20))
    wanted = np.array([np.ravel(function(*point)) for point in zip(x, y, strict=True)], float).T
    np.testing.assert_allclose(traced(function, x, y), wanted.squeeze(), rtol=1e-10, atol=1e-12)
    np.testing.assert_allclose(slopes(function, x, y), differences(function, x, y), rtol=1e-5, atol=1e-7)
    assert isinstance(exp, np.ufunc), "the module has its own names back"


@pytest.mark.parametrize("size", [1, 2, 7, 300])
@pytest.mark.parametrize("options", [{}, {"left": -5, "right": 7}, {"period": 4.0}])
def test_interp(size, options):
    rng = np.random.default_rng(size)
    xs, ys = np.sort(rng.uniform(-3, 3, size)), rng.normal(size=size) * 10 ** rng.uniform(-9, 20, size)
    if size > 2 and "period" not in options:
        xs[[1, 4, -1]] = xs[[0, 3, -2]]
    x = np.concatenate([xs, rng.uniform(-9, 9, 200), [1e12, -1e12]])
    found = traced(lambda x, y: np.interp(x, xs, ys, **options), x)
    np.testing.assert_allclose(found, np.interp(x, xs, ys, **options), rtol=1e-11)

    def tame(x, y):
        return np.interp(x, xs, np.cos(xs), **options)

    x = rng.uniform(-4, 4, 30)
    np.testing.assert_allclose(slopes(tame, x, x), differences(tame, x, x), atol=1e-7)


@pytest.mark.parametrize(
    ("function", "x", "right"),
    [
        (lambda x, y: np.interp(x, [1, 0.8, 0.5, 0], [4.2, 3.9, 3.7, 3.0]), 0.95, 4.125),
        (lambda x, y: np.interp(x, [y + 1, y], [4, 2]), 0.25, 2.5),
        (lambda x, y: np.interp(x, [100, 200, 300, 400], [1e20, 1e7, 1e5, 1e3]), 390.0, 10900),
        (lambda x, y: np.interp(x, [0, 1, 1, 2], [0, 1, 5, 6]), 1.5, 5.5),
        (lambda x, y: np.interp(x, [0, 1], [1, 2], right=7), 1.5, 7),
        (lambda x, y: np.expm1(-x), 2000.0, -1),
        (lambda x, y: np.log1p(x), 1e-17, 1e-17),
    ],
)
def test_known_values(function, x, right):
    assert traced(function, [x]) == pytest.approx(right, rel=1e-12, abs=0)


@pytest.mark.parametrize("shape", [(2, 3), (12, 9), (4, 3, 5)])
def test_a_table_of_several_dimensions_against_scipy(shape):
    rng = np.random.default_rng(2)
    axes, values = [np.sort(rng.uniform(-2, 2, n)) for n in shape], rng.normal(size=shape)
    axes[1] = axes[1][::-1]
    x, y = rng.uniform(-2.5, 2.5, (2, 80))
    x[:2], y[:2] = axes[0][[0, -1]], axes[1][[0, -1]]
    held = [np.clip(at, axis.min(), axis.max()) for at, axis in zip((x, y, x * y), axes, strict=False)]
    wanted = RegularGridInterpolator(axes, values)(np.transpose(held))

    def function(x, y):
        return hac.lookup((x, y, x * y)[: len(shape)], axes, values)

    np.testing.assert_allclose([traced(function, x, y), function(x, y)], [wanted, wanted], atol=1e-12)
    x, y = x[2:20], y[2:20]
    np.testing.assert_allclose(slopes(function, x, y), differences(function, x, y), atol=1e-6)


@pytest.mark.parametrize("axis", [[-np.inf, 0, 1, np.inf], [-1, 0, 1, np.inf], [-np.inf, 0, 1, 2]])
def test_a_table_with_an_infinite_end(axis):
    def function(x, y):
        return np.interp(x, axis, [4, 1, 2, 7], left=-3, right=9)

    x = np.linspace(-3, 3, 13)
    np.testing.assert_allclose(traced(function, x, x), function(x, x))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x, y: np.interp(x, [0, 2, 1], [1, 2, 3]), "in order"),
        (lambda x, y: np.interp(x, [0, 2], [1, 2, 3]), "as many values"),
        (lambda x, y: np.interp(x, [0, 2], [1, np.nan]), "blank entry"),
        (lambda x, y: hac.lookup((x, y), ([0, 1], [0, 1]), [[1, 2], [np.nan, 4]]), "blank entry"),
        (lambda x, y: hac.lookup((x, y), ([0, 1], [0, 1, 2]), np.ones((3, 2))), r"shape \(2, 3\)"),
        (lambda x, y: hac.lookup(x, [0, 1], [0, 1]), "one coordinate for each axis"),
        (lambda x, y: np.sort([x, y]), "cannot decide"),
        (lambda x, y: np.linalg.eigvals([[x, 1], [y, 1]]), "np.eigvals cannot be traced"),
        (lambda x, y: scipy.special.j0(x), "hac.opaque"),
    ],
)
def test_what_has_no_formula_is_refused(function, words):
    with pytest.raises(hac.InputError, match=words):
        formulas(function)
