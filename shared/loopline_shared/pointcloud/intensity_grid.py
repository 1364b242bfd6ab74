"""Mean reflectance in the cells of a hashed grid. Its memory is fixed."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import aligned_zeros
from loopline_shared.kernels.intensity_grid import CELL_ROW, interpolate, splat

CELL = 0.25  # metres
VALUE, GRADIENT, FILL = 0, slice(1, 4), 4  # columns of a reading


class IntensityGrid:
    def __init__(self, capacity: int = 1 << 18, horizon: float = math.inf) -> None:
        """Cells that go unseen while `odometer` advances by `horizon` are forgotten."""
        self.odometer, self._horizon = 0.0, horizon
        self._keys, self._cells = aligned_zeros((capacity,), np.int64), aligned_zeros((capacity, CELL_ROW), np.float32)

    def clear(self) -> None:
        self._keys[:] = 0

    def insert(self, points: Array, values: Array) -> None:
        splat(self._keys, self._cells, points, values, CELL, self.odometer, self.odometer - self._horizon)

    def read(self, points: Array) -> Array:
        return interpolate(self._keys, self._cells, points, CELL, self.odometer - self._horizon)


def correlation(a: Array, b: Array) -> float:
    if len(a) < 2:
        return 0.0
    a, b = a - a.mean(), b - b.mean()
    return float(a @ b / np.sqrt((a @ a) * (b @ b) + 1e-12))
