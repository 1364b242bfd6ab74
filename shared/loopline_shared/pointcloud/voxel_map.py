"""Keeps a map of planes in hashed voxels of several sizes (equation 11 of docs/estimator.md)."""

import math
from collections.abc import Sequence

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels import voxels
from loopline_shared.kernels.cells import aligned_zeros
from loopline_shared.kernels.thresholds import VOXELS
from loopline_shared.pointcloud.thresholds import VOXEL_MAP

_COARSEST_START = 4  # keys have room for levels 0 to 6


def level_of(size: float) -> int:
    """Returns the level whose voxels are nearest to this size in metres."""
    return min(max(round(math.log2(size / VOXELS.finest_size)), 0), _COARSEST_START)


def size_of(level: int) -> float:
    """Returns the side of a level's voxels, in metres."""
    return VOXELS.finest_size * 2**level


def finest_level(width: float, levels: Sequence[int]) -> int:
    """Returns the finest of the rising `levels` whose voxels are not small beside an error of `width` metres."""
    least_size = max(VOXEL_MAP.size_in_errors * width, 1e-3)
    return min(max(level_of(least_size), levels[0]), levels[-1])


class VoxelMap:
    """Holds a plane for each voxel at each of `levels`, in fixed memory. It is not thread-safe.

    Every `points` argument is (N, 3) float64, in metres, in the map's frame.
    """

    def __init__(self, levels: range, capacity: int = 1 << 18, horizon: float = math.inf) -> None:
        """Makes room for `capacity` voxels, a power of two. One unseen for `horizon` metres of travel is forgotten."""
        self.levels = levels
        self.odometer = 0.0  # metres of travel; the owner advances it
        self._horizon = horizon
        table = aligned_zeros((capacity * (2 + voxels.ROW),), np.float32)  # in one, so that the keys get huge pages too
        self._rows = table[: capacity * voxels.ROW].reshape(capacity, voxels.ROW)
        self._keys = table[capacity * voxels.ROW :].view(np.int64)

    def clear(self) -> None:
        self._keys[:] = 0

    def insert(self, points: Array, spread: Array | None = None) -> None:
        """Adds points to every level.

        spread: (M,), the indices of a sparser subset, which is enough for all levels but the finest.
        """
        self.insert_at(self.levels[0], points)
        sparser = points if spread is None else points.take(spread, axis=0)
        for level in self.levels[1:]:
            self.insert_at(level, sparser)

    def insert_at(self, level: int, points: Array) -> None:
        """Adds points to one level."""
        grown = voxels.insert_points(self._keys, self._rows, points, level, self.odometer, self._oldest)
        voxels.refit_planes(self._rows, grown, size_of(level))

    def match(self, points: Array, width: float = 0.0) -> Array:
        """Returns each point's plane, as (N, MATCH_ROW); see kernels/voxels.py.

        `width` is the expected error of the points, in metres. Voxels that are small beside it are skipped.
        """
        finest = finest_level(width, self.levels)
        return voxels.match_planes(self._keys, self._rows, points, finest, self.levels[-1], self._oldest)

    def counts(self, points: Array, level: int) -> Array:
        """Returns how many points each point's voxel holds at this level, (N,)."""
        return voxels.count_points(self._keys, self._rows, points, level)

    @property
    def table(self) -> tuple[Array, Array, float]:
        """Returns the keys, the rows and `oldest` of kernels/voxels.py, for another kernel to read."""
        return self._keys, self._rows, self._oldest

    @property
    def _oldest(self) -> float:
        return self.odometer - self._horizon
