"""A map of planes in hashed voxels of several sizes. Its memory is fixed."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels import voxels
from loopline_shared.kernels.cells import aligned_zeros

_COARSEST_START = 4  # keys have room for levels 0 to 6
_NO_BEAM_JACOBIANS = np.zeros((0, voxels.BEAM_JACOBIAN_ROW), np.float32)


def level_of(size: float) -> int:
    """The level whose voxels are nearest to this size."""
    return min(max(round(math.log2(size / voxels.FINEST_SIZE)), 0), _COARSEST_START)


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

    def insert(self, points: Array, beam_jacobians: Array = _NO_BEAM_JACOBIANS, spread: Array | None = None) -> None:
        """`spread` picks points that are farther apart; they are enough for all but the finest level."""
        everything = np.arange(len(points))
        for level in self.levels:
            chosen = everything if spread is None or level == self.levels[0] else spread
            voxels.insert_points(
                self._keys, self._rows, points, beam_jacobians, chosen, level, self.odometer, self._oldest
            )

    def insert_at(self, level: int, points: Array) -> None:
        everything = np.arange(len(points))
        voxels.insert_points(
            self._keys, self._rows, points, _NO_BEAM_JACOBIANS, everything, level, self.odometer, self._oldest
        )

    def match(self, points: Array, width: float = 0.0) -> Array:
        """Voxels that are small beside `width`, the error in the points' places, are passed over."""
        finest = min(max(level_of(max(3 * width, 1e-3)), self.levels[0]), self.levels[-1])
        return voxels.match_planes(self._keys, self._rows, points, finest, self.levels[-1], self._oldest)

    def counts(self, points: Array, level: int) -> Array:
        return voxels.count_points(self._keys, self._rows, points, level)

    @property
    def _oldest(self) -> float:
        return self.odometer - self._horizon
