"""Keeps the map of reflectance that intensity residuals are measured against (equation 16 of docs/estimator.md)."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import aligned_zeros
from loopline_shared.kernels.intensity_grid import CELL_ROW, interpolate, splat
from loopline_shared.pointcloud.thresholds import INTENSITY_GRID

CELL = INTENSITY_GRID.cell  # metres

# The columns of a reading.
VALUE = 0  # log reflectance
GRADIENT = slice(1, 4)  # per metre, along the map's axes
FILL = 4  # the filled share of the cells around the point


class IntensityGrid:
    """Holds the mean log reflectance of each cell of a hashed grid, in fixed memory. It is not thread-safe.

    Every `points` argument is (N, 3), in metres, in the map's frame.
    """

    def __init__(self, capacity: int = 1 << 18, horizon: float = math.inf) -> None:
        """Makes room for `capacity` cells, a power of two. One unseen for `horizon` metres of travel is forgotten."""
        self.odometer = 0.0  # metres of travel; the owner advances it
        self._horizon = horizon
        self._keys = aligned_zeros((capacity,), np.int64)
        self._cells = aligned_zeros((capacity, CELL_ROW), np.float32)

    def clear(self) -> None:
        self._keys[:] = 0

    def insert(self, points: Array, values: Array) -> None:
        """Adds the points' log reflectances, (N,)."""
        splat(self._keys, self._cells, points, values, CELL, self.odometer, self.odometer - self._horizon)

    def read(self, points: Array) -> Array:
        """Interpolates the grid at the points, and returns (N, 5) with the columns VALUE, GRADIENT and FILL."""
        return interpolate(self._keys, self._cells, points, CELL, self.odometer - self._horizon)


def correlation(a: Array, b: Array) -> float:
    """Returns the Pearson correlation of two (N,) arrays, or 0 for fewer than two values."""
    if len(a) < 2:
        return 0.0
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12))
