"""A linear system as plain values, and as the discrete state space that a controller runs.

python-control is not imported here: it takes seconds to load, and realises a transfer matrix only with Slycot.
"""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hac.aliases import Floats
from hac.errors import InputError, about
from hac.locate import find
from hac.model.distributions import to_number

MOST_STATES = 100
_FORMS = "a python-control system, FILE.py:NAME, { num = [...], den = [...] } or { A, B, C, D }"


class Matrices(NamedTuple):
    A: Floats
    B: Floats
    C: Floats
    D: Floats

    def response(self, points: ArrayLike) -> NDArray[np.inexact]:
        """C (sI - A)⁻¹ B + D, one matrix for each complex point."""
        shifted = np.asarray(points)[:, None, None] * np.eye(len(self.A)) - self.A
        return self.C @ np.linalg.solve(shifted, self.B[None]) + self.D


def read_system(value: Any) -> dict[str, Any]:
    """The table for a system: `num` and `den`, or `A` to `D`, and `dt` if it is discrete."""
    value = find(value, {}, "system") if isinstance(value, str) else value
    if not isinstance(value, Mapping):
        keys = ("A", "B", "C", "D") if hasattr(value, "A") else ("num", "den")
        if not all(hasattr(value, key) for key in keys):
            raise InputError(f"expected {_FORMS}, but got {type(value).__name__}")
        value = {key: getattr(value, key) for key in keys} | {"dt": getattr(value, "dt", None)}
    given = {key: item for key, item in value.items() if key != "dt"}
    if given.keys() not in ({"num", "den"}, {*"ABC"}, {*"ABCD"}, {"D"}):
        raise InputError(f"expected {_FORMS}, but got the keys {', '.join(map(str, given)) or '(none)'}")
    table = {}
    for key, item in given.items():
        with about(key):
            table[key] = _plain(item)
    if dt := value.get("dt"):
        table["dt"] = True if dt is True else to_number(dt)
        if table["dt"] < 0:
            raise InputError(f"dt cannot be negative, but is {dt!r}")
    realise(table)
    return table


def realise(table: Mapping[str, Any]) -> Matrices:
    """A well-scaled state space for a table, without the modes that inputs or outputs do not reach."""
    system = _from_fractions(table["num"], table["den"]) if "num" in table else from_matrices(table)
    if len(system.A) > MOST_STATES:
        raise InputError(f"it has {len(system.A)} states, and a controller may have {MOST_STATES}")
    return _minimal(_balanced(system)) if len(system.A) else system


def discretise(system: Matrices, period: float, method: str) -> Matrices:
    """The system sampled by "tustin", "zoh" or "euler"."""
    from scipy.linalg import expm

    (A, B, C, D), n = system, len(system.A)
    if method == "zoh":
        both = expm(np.vstack([np.hstack([A, B]), np.zeros((B.shape[1], n + B.shape[1]))]) * period)
        return Matrices(both[:n, :n], both[:n, n:], C, D)
    share = 0.5 if method == "tustin" else 0.0
    try:
        M = np.linalg.inv(np.eye(n) - share * period * A)
    except np.linalg.LinAlgError:
        raise InputError("Tustin's method fails for a pole at 2 / period. Use another period.") from None
    return Matrices(np.eye(n) + M @ A * period, M @ B * period, C @ M, D + share * period * C @ M @ B)


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray) else value
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else to_number(value)


def from_matrices(table: Mapping[str, Any]) -> Matrices:
    """The state space of a table of matrices, in its own coordinates."""
    try:
        A, B, C, D = (np.array(table.get(key, []), float, ndmin=2) for key in "ABCD")
    except ValueError:
        raise InputError("each matrix must be a list of rows of equal length") from None
    if D.ndim == 2 and D.size and not A.size + B.size + C.size:
        return Matrices(np.zeros((0, 0)), np.zeros((0, D.shape[1])), np.zeros((len(D), 0)), D)
    n, outputs, inputs = len(A), len(C), B.shape[1]
    D = np.zeros((outputs, inputs)) if D.size <= 1 and not D.any() else D
    if [m.shape for m in (A, B, C, D)] != [
        (n, n),
        (n, inputs),
        (outputs, n),
        (outputs, inputs),
    ] or not D.size:
        sizes = (
            f"{key} is {'×'.join(map(str, m.shape))}" for key, m in zip("ABCD", (A, B, C, D), strict=True)
        )
        raise InputError(f"the matrices do not fit together: {', '.join(sizes)}")
    return Matrices(A, B, C, D)


def _grid(value: Any) -> list[list[Any]]:
    """Polynomials by output and input, from that nesting or from a single polynomial."""

    def is_flat(item: Any) -> bool:
        return isinstance(item, list) and bool(item) and all(isinstance(x, float) for x in item)

    value = value if isinstance(value, list) else [value]
    rows = [[value]] if is_flat(value) else value
    if not rows or not all(
        isinstance(r, list) and r and len(r) == len(rows[0]) and all(map(is_flat, r)) for r in rows
    ):
        raise InputError("num and den must each be a list of coefficients, or such lists by output and input")
    return [[np.trim_zeros(np.array(entry), "f") for entry in row] for row in rows]


def _from_fractions(num: Any, den: Any) -> Matrices:
    """Each entry in controllable canonical form, side by side."""
    tops, bottoms = _grid(num), _grid(den)
    shape = len(tops), len(tops[0])
    if shape != (len(bottoms), len(bottoms[0])):
        raise InputError("num and den must have the same numbers of outputs and inputs")
    n, first = sum(max(len(bottom) - 1, 0) for row in bottoms for bottom in row), 0
    A, B, C, D = np.zeros((n, n)), np.zeros((n, shape[1])), np.zeros((shape[0], n)), np.zeros(shape)
    for i, j in np.ndindex(shape):
        top, bottom = tops[i][j], bottoms[i][j]
        if not len(bottom):
            raise InputError("a denominator is zero")
        if len(top) > len(bottom):
            raise InputError(
                "it has more zeros than poles, so it would need future readings. "
                "Filter the derivative, as in kd * s / (tau * s + 1)."
            )
        top, bottom = np.pad(top, (len(bottom) - len(top), 0)) / bottom[0], bottom / bottom[0]
        block, D[i, j] = slice(first, first + len(bottom) - 1), top[0]
        if len(bottom) > 1:
            A[block, block] = np.eye(len(bottom) - 1, k=-1)
            A[first, block], B[first, j], C[i, block] = -bottom[1:], 1.0, top[1:] - top[0] * bottom[1:]
        first = block.stop
    return Matrices(A, B, C, D)


def _balanced(system: Matrices) -> Matrices:
    from scipy.linalg import matrix_balance

    A, (scale, _) = matrix_balance(system.A, permute=False, separate=True)
    return Matrices(A, system.B / scale[:, None], system.C * scale, system.D)


def _minimal(system: Matrices) -> Matrices:
    """Kalman's reduction. Its ranks are judged in floating point, so it is kept only if the response is."""
    A, B, C, D = system
    for _ in ("controllable", "observable"):
        V = _reachable(A, B)
        A, B, C = (V.T @ A @ V).T, (C @ V).T, (V.T @ B).T
    if len(A) == len(system.A):
        return system
    poles = np.linalg.eigvals(system.A)
    rates = np.append(np.abs([*poles, *(poles - 1)]), 1.0)
    near = np.outer(rates[rates > 1e-7], np.array([0.1, 1.0]) * np.exp(1.1j)).ravel()
    reduced, points = Matrices(A, B, C, D), np.append(near, 1 + near)
    true = system.response(points)
    close = np.abs(reduced.response(points) - true) <= 1e-7 * np.abs(true) + 1e-12 * np.abs(true).max()
    return reduced if close.all() else system


def _reachable(A: Floats, B: Floats) -> Floats:
    """An orthonormal basis of the span of B, AB, A²B, ..."""
    basis: list[Any] = []
    waiting = [(column, np.linalg.norm(column)) for column in B.T]
    while waiting and len(basis) < len(A):
        vector, size = waiting.pop(0)
        vector = functools.reduce(lambda v, b: v - b * (b @ v), basis * 2, vector)
        if np.linalg.norm(vector) > 1e-11 * size:
            basis.append(vector / np.linalg.norm(vector))
            waiting.append((A @ basis[-1], np.linalg.norm(A)))
    return np.array(basis).reshape(len(basis), len(A)).T
