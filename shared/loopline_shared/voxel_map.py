"""A map of planes in hashed voxels of several sizes. Its memory is fixed."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels import voxels
from loopline_shared.kernels.cells import aligned_zeros


def level_of(size: float) -> int:
    """The level whose voxels are nearest to this size."""
    return min(max(round(math.log2(size / voxels.FINEST_SIZE)), 0), 6)


def size_of(level: int) -> float:
    return voxels.FINEST_SIZE * 2**level


class VoxelMap:
    def __init__(self, levels: range, capacity: int = 1 << 18, horizon: float = math.inf) -> None:
        """Voxels that go unseen while `odometer` advances by `horizon` are forgotten."""
        self.levels = levels
        self.odometer = 0.0
        self._horizon = horizon
        self._keys = aligned_zeros((capacity,), np.int64)
        self._rows = aligned_zeros((capacity, voxels.ROW), np.float32)

    def clear(self) -> None:
        self._keys[:] = 0

    def insert(self, points: Array, lifts: Array | None = None, elevation: float = 0.0) -> None:
        lifts = np.zeros(points.shape, np.float32) if lifts is None else lifts
        for level in self.levels:
            voxels.insert_points(self._keys, self._rows, points, lifts, elevation, level, self.odometer, self._oldest)

    def match(self, points: Array, levels: range | None = None) -> Array:
        levels = levels or self.levels
        matches = np.empty((len(points), voxels.MATCH_ROW))
        voxels.match_planes(self._keys, self._rows, points, levels[0], levels[-1], self._oldest, matches)
        return matches

    @property
    def _oldest(self) -> float:
        return self.odometer - self._horizon
