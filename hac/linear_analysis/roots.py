"""Solving a model's equations, and telling where their slopes mean nothing.

Roots, as in flow through an orifice, make both hard: beside one the slope is infinite, and beyond it the
formula is undefined or flat.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import sympy

from hac.aliases import Bools, Floats
from hac.errors import InputError
from hac.native.lower import evaluator

_ROUNDING = 1e-9


class _Gaps:
    """Formulas that should be zero, as functions of the unknowns."""

    def __init__(
        self, formulas: Sequence[sympy.Expr], names: Sequence[str], values: dict[str, float]
    ) -> None:
        self._value, self._slopes = evaluator(tuple(formulas)), evaluator(tuple(formulas), tuple(names))
        self._names, self._values = names, values
        self.given = np.array([values[name] for name in names], float)

    def at(self, x: Floats) -> dict[str, float]:
        return self._values | dict(zip(self._names, x.tolist(), strict=True))

    def __call__(self, x: Floats) -> Floats:
        return np.asarray(self._value(self.at(x)))

    def slopes(self, x: Floats) -> Floats:
        return np.asarray(self._slopes(self.at(x)))

    def sizes(self, x: Floats) -> Floats:
        """The size of each formula's terms, to weigh it by."""
        size = np.abs(self.slopes(x)) @ np.where(x == 0, 1.0, np.abs(x))
        return np.where(size == 0, 1.0, size)

    def still_open(self, x: Floats) -> Bools:
        """Wear rates are tiny in any unit, so each gap is judged by what a slight change of x would do to it."""
        gaps, nudges = self(x), _ROUNDING * (np.abs(x) + 1e-6 * np.abs(x).max(initial=0.0))
        closed = np.abs(gaps) <= np.abs(self.slopes(x)) @ nudges
        if closed.all():  # beside a root, the slope promises far more than a nudge does
            moves = [np.fmax(abs(self(x + d) - gaps), abs(self(x - d) - gaps)) for d in np.diag(nudges)]
            closed &= np.abs(gaps) <= 2 * np.nansum(moves, axis=0)
        return np.asarray(~closed)


def solve(
    gaps: Mapping[str, sympy.Expr], unknowns: Sequence[str], values: dict[str, float]
) -> dict[str, float]:
    """Values that make every formula in `gaps` zero. The error names those that stay open."""
    f = _Gaps(tuple(gaps.values()), unknowns, values)
    with np.errstate(all="ignore"):
        best = f.still_open(f.given)
        if not best.any():
            return values
        for x in _attempts(f) if len(unknowns) else ():
            for candidate in (x, np.where(np.abs(x) < 1e-12, 0.0, x)):
                if not f.still_open(candidate).any():
                    return f.at(candidate)
            best = min(f.still_open(x), best, key=np.count_nonzero)
    raise InputError(f"nothing balances {', '.join(np.array(list(gaps))[best])}")


def _attempts(f: _Gaps) -> Iterator[Floats]:
    """At zero, where most states start, roots and squares have no useful slope, nor have those of differences."""
    ones, stairs = np.where(f.given == 0, 1.0, f.given), np.linspace(1.5, 1.0, len(f.given))
    for x in (f.given, ones):
        for _ in range(3):
            yield (x := _least_squares(f, x))
    for x in (ones * stairs, ones * stairs[::-1], stairs, stairs[::-1]):
        yield _newton(f, x)
    for x in _awakened(f, ones):
        yield _newton(f, x)


def _awakened(f: _Gaps, start: Floats) -> Iterator[Floats]:
    """Starts beyond a flat stretch, such as a dead band, a level below a weir or the edge of a table."""
    flat = ~f.slopes(start).any(axis=0)
    for sign, way in itertools.product((1, -1), (1, -1)) if flat.any() else ():
        x = start
        for factor in sign * 2.0 ** (way * np.arange(40)):
            x = np.where(flat & ~f.slopes(x).any(axis=0), start * factor, x)
        if f.slopes(x).any(axis=0).all():
            yield x


def _least_squares(f: _Gaps, start: Floats) -> Floats:
    from scipy.optimize import least_squares

    size = f.sizes(start)
    if not np.isfinite(f(start) + size).all():
        return start
    found = least_squares(
        lambda x: f(x) / size,
        start,
        lambda x: np.nan_to_num(f.slopes(x)) / size[:, None],
        x_scale="jac",
        max_nfev=100,
        xtol=1e-15,
        ftol=1e-15,
        gtol=None,
    )
    return np.asarray(found.x)


def _newton(f: _Gaps, x: Floats) -> Floats:
    """Newton's method, with each step shortened until it helps and leaves every slope alive."""
    size = f.sizes(x)
    for _ in range(100):
        gaps, slopes = f(x) / size, f.slopes(x) / size[:, None]
        if not (np.isfinite(gaps).all() and np.isfinite(slopes).all()):
            break
        scale = np.linalg.norm(slopes, axis=0) + 1e-300
        step = np.linalg.lstsq(slopes / scale, gaps)[0] / scale
        for share in 0.6 ** np.arange(20):
            moved = x - share * step
            helps = np.linalg.norm(f(moved) / size) < (1 - share / 4) * np.linalg.norm(gaps)
            if helps and np.count_nonzero(f.slopes(moved)) >= np.count_nonzero(slopes):
                x = moved
                break
        else:
            break
    return x


def singular_slopes(
    formulas: Sequence[sympy.Expr], by: Sequence[str], values: dict[str, float]
) -> tuple[Bools, Bools]:
    """For each formula and name: whether the slope is infinite there, and whether the formula jumps.

    Both are measured on the way in from either side, since at the point itself a slope may be anything.
    """
    f = _Gaps(formulas, by, values)
    x, here = f.given, f(f.given)
    steep, jumps = np.zeros((2, len(formulas), len(by)), bool)
    with np.errstate(all="ignore"):
        terms = np.abs(here) + np.abs(f.slopes(x)) @ np.abs(x)
        for j, nudge in enumerate(np.diag(np.where(x == 0, 1e-12, np.abs(x)))):
            for side in (nudge, -nudge):
                points = [x + side * share for share in (1e-7, 1e-10, 1e-13)]
                far, middle, near = (np.abs(f.slopes(point)[:, j]) for point in points)
                steep[:, j] |= (near > 1.5 * middle) & (middle > 1.5 * far) & (far > 0)
                far, _, near = (np.abs(f(point) - here) for point in points)
                jumps[:, j] |= (near > far / 2) & (near > 1e-6 * terms + 1e-12)
    return steep, jumps
