"""Sums whitened rows, and measures the 3 x 3 blocks of the sums (equations 15, 18 and 19 of docs/estimator.md)."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Symmetric, Triple, dot, eigenvalues
from loopline_shared.kernels.jit import kernel, leaf

_BATCH = 256  # rows: few enough to stay in the first cache, and for float32 to hold their sum


@kernel
def sum_of_squares(rows: Array) -> Array:
    """Returns the (C, C) float64 product of (N, C) float32 rows with themselves."""
    columns = rows.shape[1]
    total, lines = np.zeros((columns, columns)), np.empty((columns, _BATCH), np.float32)
    for first in range(0, len(rows), _BATCH):
        count = min(len(rows) - first, _BATCH)
        for column in range(columns):
            for index in range(count):
                lines[column, index] = rows[np.uint64(first + index), column]
            for index in range(count, _BATCH):
                lines[column, np.uint64(index)] = 0
            for other in range(column + 1):
                partial = np.float32(0)
                for index in range(_BATCH):
                    partial += lines[column, index] * lines[other, index]
                total[column, other] += partial
                total[other, column] = total[column, other]
    return total


@leaf
def block_at(matrix: Array, first: int, ridge: float) -> Symmetric:
    """Reads the symmetric block that begins at row and column `first`, with `ridge` added to its diagonal."""
    x, y, z = np.uint64(first), np.uint64(first + 1), np.uint64(first + 2)
    return matrix[x, x] + ridge, matrix[x, y], matrix[x, z], matrix[y, y] + ridge, matrix[y, z], matrix[z, z] + ridge


@kernel
def least_share(matrix: Array, first: int) -> float:
    """Returns the smallest eigenvalue of the block at `first` over its largest."""
    smallest, _, largest = eigenvalues(block_at(matrix, first, 0.0))
    return smallest / (largest + 1e-300)


@leaf
def whitening(matrix: Symmetric) -> tuple[Triple, Triple, Triple]:
    """Returns the rows of the inverse of a positive definite matrix's Cholesky factor."""
    xx, xy, xz, yy, yz, zz = matrix
    a = 1 / math.sqrt(xx)
    b = 1 / math.sqrt(yy - (xy * a) ** 2)
    below = (yz - xy * xz * a * a) * b
    c = 1 / math.sqrt(zz - (xz * a) ** 2 - below * below)
    second = (-xy * a * a * b, b, 0.0)
    return (a, 0.0, 0.0), second, (-c * (xz * a * a + below * second[0]), -c * below * b, c)


@leaf
def _times(matrix: Symmetric, vector: Triple) -> Triple:
    xx, xy, xz, yy, yz, zz = matrix
    return dot((xx, xy, xz), vector), dot((xy, yy, yz), vector), dot((xz, yz, zz), vector)


@kernel
def measure_fitness(scatter: Array, prior: float) -> tuple[float, float, float]:
    """Returns the trace of the agreeing normals' scatter, the score and the worst fit (equation 19).

    `scatter` is (6, 6): the matched normals' block, and then the agreeing ones'. `prior` is added to both diagonals.
    """
    agreeing = block_at(scatter, 3, prior)
    x, y, z = whitening(block_at(scatter, 0, prior))
    by_x, by_y, by_z = _times(agreeing, x), _times(agreeing, y), _times(agreeing, z)
    worst_fit = eigenvalues((dot(x, by_x), dot(y, by_x), dot(z, by_x), dot(y, by_y), dot(z, by_y), dot(z, by_z)))[0]
    first, second, third = whitening(agreeing)
    return scatter[3, 3] + scatter[4, 4] + scatter[5, 5], (first[0] * second[1] * third[2]) ** (-2 / 3), worst_fit
