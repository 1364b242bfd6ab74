"""Fits a plane to the points of each grid cell, in plain NumPy, for work that does not run on every scan."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array


class CellPlanes(NamedTuple):
    """Holds the principal components of the points in each of C cells."""

    counts: Array  # (C,): points in the cell
    centres: Array  # (C, 3), metres, in the points' frame
    variances: Array  # (C, 3), square metres along each axis, rising
    axes: Array  # (C, 3, 3): unit vectors in columns, of which the first is the normal


def cell_keys(points: Array, size: float) -> Array:
    """Returns a key, (N,), for the cell of each of `points`, (N, 3), in metres. Clouds in one frame share the keys."""
    return np.floor(points / size).astype(np.int64) @ [1, 1 << 21, 1 << 42]


def cells_of(points: Array, size: float) -> Array:
    """Numbers the occupied cells from 0, and returns the number, (N,), for each of `points`, (N, 3), in metres."""
    return np.unique(cell_keys(points, size), return_inverse=True)[1]


def cell_means(values: Array, cells: Array) -> Array:
    """Returns the mean of `values`, (N, K), in each cell, as (C, K). `cells` is (N,), from cells_of."""
    counts = np.maximum(np.bincount(cells), 1)
    return np.stack([np.bincount(cells, column) for column in values.T], axis=1) / counts[:, None]


def fit_cell_planes(points: Array, cells: Array) -> CellPlanes:
    """Fits the planes. `points` is (N, 3), in metres, in any frame, and `cells` is (N,), from cells_of."""
    counts = np.maximum(np.bincount(cells), 1)
    centres = cell_means(points, cells)
    centred = (points - centres[cells]).T
    scatter = np.zeros((len(counts), 3, 3))
    for i, j in zip(*np.tril_indices(3), strict=True):
        scatter[:, i, j] = np.bincount(cells, centred[i] * centred[j]) / counts
    variances, axes = np.linalg.eigh(scatter)
    return CellPlanes(counts, centres, variances, axes)
