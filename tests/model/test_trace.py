import math

import numpy as np
import pytest

import hac
from hac.model.trace import trace
from hac.native.lower import evaluator


def model_with(rate, **more):
    members = {"x": hac.State(1.0), "y": hac.State(2.0), "w": hac.Noise(std=1)}
    return type("Trial", (hac.Model,), members | {"rates": lambda self: {"x": rate(self)}} | more)


FUNCTIONS = [
    lambda s: np.where((s.x > 0.5) & ~(s.y >= 1) | (s.x == s.y), s.x**2, -s.y),
    lambda s: np.sign(s.x - 1) * np.sqrt(abs(s.x - 1)) + np.cbrt(s.y - 1),
    lambda s: np.clip(s.x, 0.4, 1.2) + np.maximum(s.x, s.y) - np.minimum(1, s.y) + np.clip(s.y, None, 1),
    lambda s: np.interp(s.x, [0.3, 1, 1.5], [4, -1, 2]) + np.polyval([1, 2, 3], s.y),
    lambda s: s.x % 0.3 + s.y // 0.4 + np.ceil(s.x) + 2**s.x + (s.x > 1) * 3,
    lambda s: np.log10(s.x) + np.log1p(s.y) + np.expm1(s.x) + np.hypot(s.x, s.y) + np.arctan2(s.x, s.y),
    lambda s: np.sum(np.array([[1.0, 2.0], [3.0, 4.0]]) @ np.exp(np.array([s.x, s.y])) * s.x),
    lambda s: hac.quantise(s.x, 0.25) + np.float64(2) * s.y,
    lambda s: hac.opaque(math.gamma)(s.x) * s.y,
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_traced_formula_gives_what_numpy_gives(function):
    compiled = evaluator((trace(model_with(function)).equations.dynamics["x"],))
    for x, y in np.random.default_rng(0).uniform(0.1, 2, (30, 2)):
        plain = type("Numbers", (), {"x": x, "y": y})
        assert compiled({"x": x, "y": y})[0] == pytest.approx(function(plain), rel=1e-12, abs=1e-12)


def test_an_opaque_function_is_differentiated():
    rate = trace(model_with(lambda s: hac.opaque(math.atan2)(s.x**2, s.y))).equations.dynamics["x"]
    slopes = evaluator((rate,), ("x", "y"))({"x": 2.0, "y": 3.0})
    np.testing.assert_allclose(slopes, [[12 / 25, -4 / 25]], rtol=1e-8)


@pytest.mark.parametrize(
    ("rate", "more", "words"),
    [
        (lambda s: 1 if s.x > 0 else 0, {}, r"test_trace.py line \d+.*np.where"),
        (lambda s: 1 if s.x == 0 else 0, {}, "np.where"),
        (lambda s: 1 if s.x else 0, {}, "np.where"),
        (lambda s: max(s.x, 0), {}, "np.maximum"),
        (lambda s: math.exp(s.x), {}, "np.exp"),
        (lambda s: s.z, {}, "no attribute 'z'"),
        (lambda s: s.x / 0, {}, "division by zero"),
        (lambda s: np.exp(s.w), {}, "not linear in the noise 'w'"),
        (lambda s: np.where(s.w > 2, 1, 0), {}, "not linear in the noise 'w'"),
        (lambda s: s.w, {"slow": lambda s, reference: {"y": s.x}}, "gives no rate"),
        (lambda s: np.random.normal(), {}, "hac.Noise"),
        (lambda s: setattr(s, "y", 0) or 1, {}, "assigns to self.y"),
        (lambda s: s.w, {"sensors": lambda s: {"x": s.x + s.w}}, "Declare two"),
        (lambda s: 1, {"failures": lambda s: {"worn": s.x}}, "comparison"),
        (lambda s: 1, {"failures": lambda s: {"worn": s.x == 2}}, "<= or >="),
        (lambda s: 1, {"sensors": lambda s: [s.x]}, "dictionary"),
        (lambda s: 1, {"step": lambda s: {}}, "one of rates"),
        (lambda s: 1, {"rates": lambda s: {"xx": 1}}, "unknown state"),
        (lambda s: 1, {"failure": lambda s: {}}, "but not failures"),
        (lambda s: 1, {"dt": hac.Parameter(1)}, "Rename"),
        (lambda s: s.y, {"slow": lambda s, reference: {"y": s.x}}, "gives no rate"),
    ],
)
def test_what_cannot_be_traced_is_explained(rate, more, words):
    with pytest.raises(hac.InputError, match=words):
        trace(model_with(rate, **more))


@pytest.mark.parametrize(
    "declare",
    [
        lambda: hac.Noise(std=-1),
        lambda: hac.Noise(),
        lambda: hac.State(math.nan),
        lambda: hac.State(1, low=2, high=1),
        lambda: hac.State(1, process_variance=-1),
        lambda: hac.Uniform(2, 1),
    ],
)
def test_impossible_declarations_are_refused(declare):
    with pytest.raises(hac.InputError):
        declare()


def test_a_remainder_is_zero_at_every_multiple():
    remainder = evaluator((trace(model_with(lambda s: s.x % 49)).equations.dynamics["x"],))
    assert [remainder({"x": 49.0 * k})[0] for k in range(1, 20)] == [0] * 19
