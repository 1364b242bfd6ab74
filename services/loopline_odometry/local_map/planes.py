"""Points against the planes of a local voxel map whose voxels follow the scale of the scene."""

import math

import numpy as np

from loopline_odometry.local_map.interface import LinearSystem, SearchWidth, linear_system_of
from loopline_odometry.local_map.movers import Movers
from loopline_odometry.preprocessing.sweep import AdaptiveDownsampler, PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.kernels.voxels import MATCH_VARIANCE
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of, size_of

HORIZON = 150.0  # metres of travel after which an unseen voxel has drifted too far to be trusted
_LEVELS = 3
_SMALLEST_VOXEL = 0.25  # metres; in a smaller one, range noise hides the plane
_MATCHED_SHARE, _MOST_MATCHED_SHARE = 0.33, 0.6  # of the point budget, and of a scan that falls short of it
# Near the sensor a real surface gives a thin plane. A thick one there is dust or spray, which travels with the rig.
_THICKEST, _THICKEST_A_METRE = 0.03, 0.012  # metres of sigma, and more for each metre of range
_THICK_PENALTY = 100.0  # times its variance
_THIN_FROM = 0.05  # metres of doubt in the pose, within which coarse planes are no longer needed to pull it in


def thickest_surface(ranges: Array) -> Array:
    """The largest variance that a solid surface's plane has at each range."""
    return (_THICKEST + _THICKEST_A_METRE * ranges) ** 2


class PlaneMap:
    def __init__(self, budget: int) -> None:
        self.voxels = VoxelMap(range(2, 2 + _LEVELS), 1 << 18, HORIZON)
        self._wanted = budget * _MATCHED_SHARE
        self.clear()

    def clear(self) -> None:
        self.voxels.clear()
        self._spacing = AdaptiveDownsampler(0.1, 2.5)
        self._scale = 0.0
        self.movers = Movers()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return Sweep.of(scan, kept)

    def begin(self, sweep: Sweep) -> None:
        self._spread = self._spacing.downsample(
            sweep.points, min(self._wanted, _MOST_MATCHED_SHARE * len(sweep.points))
        )
        self._sweep = sweep.subset(self._spread)
        # The finest voxel is as large as the matched points are apart; a sparse scan needs larger ones to fill them.
        self._sparseness = max(len(self._spread) / (_MATCHED_SHARE * len(sweep.points)), 1.0) ** 0.8
        self._thickest = thickest_surface(np.sqrt(np.einsum("ij,ij->i", self._sweep.points, self._sweep.points)))
        self._is_sure: bool | None = None  # of the prediction, which the first search shows
        self._matches = self._static = np.zeros(0)

    def linearise(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> LinearSystem:
        return linear_system_of(len(self._spread), self.rows(poses, beam_intrinsics, search))

    def rows(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> list[tuple[Array, Array]]:
        placed = self._sweep.place(poses, beam_intrinsics)
        self._is_sure = search.shift < _THIN_FROM if self._is_sure is None else self._is_sure
        if search.rematch:
            self._matches = self.voxels.match(placed.points, search.shift)
            if self._is_sure and search.shift < _THIN_FROM:
                variances = self._matches[:, MATCH_VARIANCE]
                variances[variances > self._thickest] *= _THICK_PENALTY
            self._static = self.movers.left_out(placed.points, self._matches)
        return [plane_rows(*placed[:5], self._static, search.shift, search.turn)]

    def review_motion(self, placed: PlacedSweep, up: Array | None) -> float:
        return self.movers.review(placed.subset(self._spread), self._matches, size_of(self.voxels.levels[0]), up)

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        self._follow_scale()
        self.voxels.odometer = odometer
        self.voxels.insert(placed.points, placed.beam_jacobians, self._spread)

    def _follow_scale(self) -> None:
        """Slowly, and a level at a time, so that two of the three levels are always well filled."""
        wanted, is_first = max(self._spacing.cell * self._sparseness, _SMALLEST_VOXEL), not self._scale
        self._scale = wanted if is_first else self._scale * (wanted / self._scale) ** 0.08
        if is_first or abs(math.log2(self._scale / size_of(self.voxels.levels[0]))) > 0.65:
            finest = level_of(self._scale)
            self.voxels.levels = range(finest, finest + _LEVELS)
