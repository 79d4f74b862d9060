"""Operating conditions that shift the signals without being wear, and taking their effect out.

    reading = usual + offset(conditions) + gain(conditions) × (corrected reading - usual)

`offset` and `gain` are polynomials, whose degree is chosen for each signal by Schwarz's criterion. Over the
fitted rows they average to 0 and 1. A condition that is a name counts as one variable for each name.

Wear must not be mistaken for a shift. So the offset is fitted to the differences between neighbouring blocks
of a unit's rows (Haar wavelets), and to the units' first rows. Each size of block is weighted by its own
scatter, which is large wherever wear shows.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hac.aliases import Floats
from hac.errors import InputError
from hac.fitting.histories import History

_MOST_TERMS, _MOST_DEGREE, _MOST_NAMES, _MOST_SEEN = 60, 8, 30, 100
_MOST_ROWS = 60_000
_NEAR = 0.3  # in half ranges of the conditions


@dataclass(frozen=True, eq=False)
class Shifts:
    """The fitted effect of the conditions. Arrays of coefficients are indexed [term, signal]."""

    names: list[list[str]]  # for each condition, none if it is a number
    low: Floats  # of each variable
    high: Floats
    degree: int
    usual: Floats
    offsets: Floats
    gains: Floats
    seen: Floats  # scaled variables, such that every fitted row is within `reach` of one
    reach: float

    def corrected(self, unit: History, columns: Sequence[str]) -> History:
        """The unit as it would have read in the average conditions."""
        values, read = unit.signals, unit.read
        terms = _terms(self._scaled(unit, columns).clip(-2, 2), self.degree)
        gain = (1 + terms @ self.gains).clip(0.2, 5)
        values[read] = self.usual + (values[read] - self.usual - terms @ self.offsets) / gain
        return unit.with_signals(values, conditions=None)

    def is_strange(self, unit: History, columns: Sequence[str]) -> bool:
        """Whether a unit has lately, or often, been in conditions unlike any that were fitted."""
        from scipy.spatial.distance import cdist

        far = cdist(self._scaled(unit, columns), self.seen, "chebyshev").min(axis=1) > self.reach + _NEAR
        return bool(far[-3:].any() or far.mean() > 0.05)

    def _scaled(self, unit: History, columns: Sequence[str]) -> Floats:
        return _scale(_variables(_cells(unit), self.names, columns), self.low, self.high)

    def is_whole(self, conditions: int, signals: int) -> bool:
        """Whether the arrays of a stored law fit together."""
        count = sum(max(len(names), 1) for names in self.names)
        shape = (math.comb(count + self.degree, count) if 0 <= self.degree <= _MOST_DEGREE else 0, signals)
        return (
            len(self.names) == conditions
            and self.low.shape == self.high.shape == self.seen.shape[1:] == (count,)
            and self.offsets.shape == self.gains.shape == shape
            and self.usual.shape == (signals,)
        )


def fit_shifts(units: Sequence[History], columns: Sequence[str]) -> Shifts:
    cells = np.concatenate([_cells(unit) for unit in units])
    names = [sorted(set(column)) if isinstance(column[0], str) else [] for column in cells.T]
    for column, known in zip(columns, names, strict=True):
        if len(known) > _MOST_NAMES:
            raise InputError(
                f"condition {column!r} has {len(known)} names, and may have at most {_MOST_NAMES}"
            )
    variables = _variables(cells, names, columns)
    low, high = variables.min(axis=0), variables.max(axis=0)
    scaled, count = _scale(variables, low, high), variables.shape[1]
    degree = max(d for d in range(1, _MOST_DEGREE + 1) if d == 1 or math.comb(count + d, d) <= _MOST_TERMS)
    owner = np.repeat(np.arange(len(units)), [len(unit.read) for unit in units])
    values = np.concatenate([unit.signals[unit.read] for unit in units])
    usual = np.nanmean(values, axis=0)
    some = owner % math.ceil(len(owner) / _MOST_ROWS) == 0
    terms, owner, values = _terms(scaled[some], degree), owner[some], values[some] - usual
    sizes = [math.comb(count + d, d) for d in range(degree + 1)]
    offsets, gains = np.zeros((2, terms.shape[1], len(usual)))
    masks: dict[bytes, list[int]] = {}
    for k, column in enumerate(values.T):
        masks.setdefault(np.isnan(column).tobytes(), []).append(k)
    for alike in masks.values():
        read = ~np.isnan(values[:, alike[0]])
        if read.any():
            fitted = _fit(terms[read], values[read][:, alike], owner[read], sizes)
            offsets[:, alike], gains[:, alike] = fitted
    return Shifts(names, low, high, degree, usual, offsets, gains, *_cover(scaled))


def _cells(unit: History) -> NDArray[np.object_]:
    assert unit.conditions is not None
    return unit.conditions[unit.read]


def _variables(cells: NDArray[np.object_], names: list[list[str]], columns: Sequence[str]) -> Floats:
    parts = []
    for column, values, known in zip(columns, cells.T, names, strict=True):
        if not known and isinstance(values[0], str):
            raise InputError(f"condition {column!r} holds {values[0]!r}, but the fit was to numbers")
        if known:
            values = np.array([value if isinstance(value, str) else f"{value:g}" for value in values])
            if new := set(values.tolist()) - set(known):
                raise InputError(
                    f"condition {column!r} is {min(new)!r}, but the fit saw only {', '.join(known)}"
                )
        parts += [values == name for name in known] or [values]
    return np.column_stack(parts).astype(float)


def _scale(variables: Floats, low: Floats, high: Floats) -> Floats:
    """From -1 to 1 over the fitted range. What never varied is measured against a tenth of its size."""
    return (variables - (low + high) / 2) / np.where(high > low, (high - low) / 2, np.abs(low) / 10 + 1e-12)


def _terms(scaled: Floats, degree: int) -> Floats:
    """All products of the variables, by rising degree. Past the fitted range only the linear ones go on."""
    columns, inside = [np.ones(len(scaled)), *scaled.T], scaled.clip(-1.1, 1.1)
    for d in range(2, degree + 1):
        choices = itertools.combinations_with_replacement(range(scaled.shape[1]), d)
        columns += [inside[:, choice].prod(axis=1) for choice in choices]
    return np.column_stack(columns[: math.comb(scaled.shape[1] + degree, degree)])


def _fit(terms: Floats, values: Floats, owner: NDArray[np.int64], sizes: list[int]) -> tuple[Floats, Floats]:
    """The coefficients of the offsets and the gains."""
    means, width = terms.mean(axis=0), terms.shape[1]
    basis, ranks = _orthogonal(terms - means, sizes)
    X, rank = (terms - means) @ basis, basis.shape[1]
    blocks = _contrasts(np.hstack([X, values]), owner)
    offsets, gains = np.zeros((2, width, values.shape[1]))
    counts, grams = np.array([len(block) - 1 for block in blocks]), np.array([b.T @ b for b in blocks])
    for k, y in enumerate(values.T):
        if not np.ptp(y) or not blocks:
            continue
        fits = [
            _weighted(grams[:, [*range(r), rank + k]][:, :, [*range(r), rank + k]], counts) for r in ranks
        ]
        shift = min(fits, key=lambda fit: fit[0])[1]
        offsets[:, k] = basis[:, : len(shift)] @ shift
        if len(shift):
            gain = _gain(X, y - X[:, : len(shift)] @ shift, owner, [r for r in ranks[:4] if r <= len(shift)])
            gains[:, k] = basis[:, : len(gain)] @ gain
    offsets[0], gains[0] = -means @ offsets, -means @ gains
    return offsets, gains


def _orthogonal(terms: Floats, sizes: list[int]) -> tuple[Floats, list[int]]:
    """Combinations of the terms that are orthonormal over the rows, and how many there are up to each degree."""
    root = np.linalg.qr(terms / np.sqrt(len(terms)), mode="r")
    basis, ranks = np.zeros((terms.shape[1], 0)), [0]
    for first, last in itertools.pairwise(sizes):
        new = np.eye(terms.shape[1])[:, first:last]
        new -= basis @ ((root @ basis).T @ (root @ new))
        _, lengths, turn = np.linalg.svd(root @ new, full_matrices=False)
        basis = np.hstack([basis, new @ turn[lengths > 1e-4].T / lengths[lengths > 1e-4]])
        ranks.append(basis.shape[1])
    return basis, ranks


def _contrasts(rows: Floats, owner: NDArray[np.int64]) -> list[Floats]:
    """The units' first rows, and the differences of their blocks of each size, each less their mean."""
    blocks = [rows[np.diff(owner, prepend=-1) != 0]]
    while len(rows):
        place = np.arange(len(owner)) - np.searchsorted(owner, owner)
        first = np.flatnonzero((place[:-1] % 2 == 0) & (owner[1:] == owner[:-1]))
        blocks.append(rows[first + 1] - rows[first])
        rows, owner = (rows[first + 1] + rows[first]) / 2, owner[first]
    return [block - block.mean(axis=0) for block in blocks if len(block) > 2]


def _weighted(grams: Floats, counts: Floats) -> tuple[float, Floats]:
    """Schwarz's criterion and the coefficients, from each block's Gram matrix with the signal last."""
    variances, shift = grams[:, -1, -1] / counts, np.zeros(grams.shape[1] - 1)
    floor = 1e-10 * variances.max() + 1e-300
    for _ in range(6):
        total = np.tensordot(1 / (variances + floor), grams, 1)
        inverse = np.linalg.pinv(total[:-1, :-1], 1e-10, hermitian=True) if len(shift) else np.zeros((0, 0))
        shift = inverse @ total[:-1, -1]
        both = np.append(shift, -1)
        # The second part keeps a small block from being fitted exactly.
        variances = (
            np.maximum(both @ grams @ both, 0) + np.sum(grams[:, :-1, :-1] * inverse, axis=(1, 2))
        ) / counts
    return float(counts @ np.log(variances + floor) + len(shift) * np.log(counts.sum() + 20)), shift


def _gain(X: Floats, y: Floats, owner: NDArray[np.int64], ranks: list[int]) -> Floats:
    """How a reading follows the mean of its neighbours more in some conditions than in others."""
    index, sums = np.arange(len(y)), np.append(0, np.cumsum(y))
    reach = np.minimum(
        index - np.searchsorted(owner, owner), np.searchsorted(owner, owner, "right") - 1 - index
    )
    index, reach = index[reach > 1], reach[reach > 1].clip(max=8)
    around = (sums[index + reach + 1] - sums[index - reach] - y[index]) / (2 * reach)
    design = np.column_stack([np.ones(len(index)), X[index, : ranks[-1]]]) * around[:, None]
    best = (np.inf, np.zeros(0))
    for rank in ranks if len(index) > 20 * ranks[-1] else []:
        fit = np.linalg.lstsq(design[:, : rank + 1], y[index])[0]
        misfit = np.mean((y[index] - design[:, : rank + 1] @ fit) ** 2) + 1e-300
        criterion = len(index) * np.log(misfit) + rank * np.log(len(index))
        if criterion < best[0] and (not rank or fit[0] > 0.3):
            best = (criterion, fit[1:] / (fit[0] or 1))
    return best[1]


def _cover(scaled: Floats) -> tuple[Floats, float]:
    """A few rows, each the farthest from those before, and how far any row is from them."""
    scaled = scaled[:: math.ceil(len(scaled) / _MOST_ROWS)]
    seen: list[Floats] = []
    distance = np.full(len(scaled), np.inf)
    while len(seen) < _MOST_SEEN and distance.max() > _NEAR / 3:
        seen.append(scaled[np.argmax(distance)])
        distance = np.minimum(distance, np.abs(scaled - seen[-1]).max(axis=1))
    return np.round(seen, 3), round(float(distance.max()), 3)
