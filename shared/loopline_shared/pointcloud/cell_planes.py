"""Planes fitted to the points of each grid cell, in plain NumPy, for work that runs once and not for every scan."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array


class CellPlanes(NamedTuple):
    """One row for each cell."""

    counts: Array
    centres: Array  # metres
    variances: Array  # square metres along each axis, rising
    axes: Array  # in columns; the first is the normal


def cells_of(points: Array, size: float) -> Array:
    """Numbers the occupied cells from 0, and gives each of the N x 3 points its cell's number."""
    keys = np.floor(points / size).astype(np.int64) @ [1, 1 << 21, 1 << 42]
    return np.unique(keys, return_inverse=True)[1]


def cell_means(values: Array, cells: Array) -> Array:
    """The mean of the rows of `values` in each cell."""
    counts = np.maximum(np.bincount(cells), 1)
    return np.stack([np.bincount(cells, column) for column in values.T], axis=1) / counts[:, None]


def fit_cell_planes(points: Array, cells: Array) -> CellPlanes:
    """`points` is N x 3, and `cells` holds each one's cell."""
    counts, centres = np.maximum(np.bincount(cells), 1), cell_means(points, cells)
    away = (points - centres[cells]).T
    scatter = np.zeros((len(counts), 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        scatter[:, i, j] = np.bincount(cells, away[i] * away[j]) / counts
    return CellPlanes(counts, centres, *np.linalg.eigh(scatter))
