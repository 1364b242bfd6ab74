"""Voxel downsampling to a point budget."""

from loopline_odometry.preprocessing.thresholds import SWEEP
from loopline_shared.arrays import Array
from loopline_shared.kernels.downsampling import downsample


class AdaptiveDownsampler:
    """Adapts its cell from cloud to cloud, so that a corridor and a motorway yield about as many points."""

    def __init__(self, smallest: float, largest: float, min_range: float = 0.0, max_range: float = 1e4) -> None:
        """The cell stays between `smallest` and `largest`. All four are in metres."""
        self.cell = SWEEP.first_cell
        self._smallest, self._largest = smallest, largest
        self._min_range, self._max_range = min_range, max_range
        self._passes = SWEEP.first_passes

    @classmethod
    def for_matching(cls) -> "AdaptiveDownsampler":
        """Makes one that picks the points to match from a sweep."""
        return cls(SWEEP.smallest_matching_cell, SWEEP.largest_matching_cell)

    def downsample(self, points: Array, wanted: float) -> Array:
        """Gives the indices of about `wanted` of N x 3 points, which are in metres in the LiDAR frame."""
        for _ in range(self._passes):
            kept = downsample(points, self.cell, self._min_range, self._max_range)
            if len(kept) >= min(SWEEP.fewest_cells, wanted / 4) > 0:
                # Points lie on surfaces, so their count goes with the inverse square of the cell.
                self.cell = min(max(self.cell * (len(kept) / wanted) ** 0.5, self._smallest), self._largest)
                self._passes = 1
        return kept
