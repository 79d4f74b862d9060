"""Determinants and inverses of small matrices of formulas, by cofactors: traced code cannot choose a pivot."""

import functools

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hac.errors import InputError

LARGEST = 6
Formulas = NDArray[np.object_]


def det(a: ArrayLike) -> object:
    matrix = _square(a)

    @functools.cache
    def minor(columns: tuple[int, ...]) -> object:
        if not columns:
            return 1.0
        row = matrix[len(matrix) - len(columns)]
        return sum((-1) ** k * row[j] * minor(columns[:k] + columns[k + 1 :]) for k, j in enumerate(columns))

    return minor(tuple(range(len(matrix))))


def inv(a: ArrayLike) -> Formulas:
    matrix = np.asarray(a, object)
    if all(isinstance(entry, int | float | np.number) for entry in matrix.flat):
        return np.linalg.inv(matrix.astype(float)).astype(object)
    cofactors = np.empty(_square(a).shape, object)
    for i, j in np.ndindex(matrix.shape):
        cofactors[j, i] = det(np.delete(np.delete(matrix, i, 0), j, 1))
        cofactors[j, i] *= (-1) ** (i + j)
    return cofactors / np.array(det(matrix), object)


def solve(a: ArrayLike, b: ArrayLike) -> Formulas:
    return inv(a) @ np.asarray(b, object)


def _square(a: ArrayLike) -> Formulas:
    matrix = np.asarray(a, object)
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1] or len(matrix) > LARGEST:
        raise InputError(
            f"a matrix of quantities must be square, with at most {LARGEST} rows, to be inverted"
        )
    return matrix
