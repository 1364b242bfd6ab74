"""Point-to-plane residuals against a voxel map whose voxels follow the scale of the scene."""

import math

import numpy as np

from loopline_odometry.kernels.sweeps import penalise_thick_planes
from loopline_odometry.local_map.interface import LinearSystem, Residuals, SearchWidth, linear_system_of
from loopline_odometry.local_map.moving_surfaces import MovingSurfaces
from loopline_odometry.local_map.thresholds import PLANES
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of, size_of


class PlaneMap:
    """A local map of planes. A third of a sweep's points are matched, and all of them fill the map."""

    def __init__(self, budget: int) -> None:
        levels = range(PLANES.first_level, PLANES.first_level + PLANES.levels)
        self.voxels = VoxelMap(levels, PLANES.capacity, PLANES.horizon)
        self._wanted_matches = budget * PLANES.matched_share
        self.clear()

    def clear(self) -> None:
        self.voxels.clear()
        self.moving_surfaces = MovingSurfaces()
        self._downsampler = AdaptiveDownsampler.for_matching()
        self._scale = 0.0  # metres: the finest voxel that the scene has lately called for

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        return Sweep.of(scan, kept)

    def set_sweep(self, sweep: Sweep) -> None:
        wanted = min(self._wanted_matches, PLANES.most_matched_share * len(sweep.points))
        self._matched_indices = self._downsampler.downsample(sweep.points, wanted)
        self._sweep = sweep.subset(self._matched_indices)
        excess = len(self._matched_indices) / (PLANES.matched_share * len(sweep.points))
        self._sparseness = max(excess, 1.0) ** PLANES.sparseness_exponent
        self._has_tight_prior: bool | None = None  # which the first search shows
        self._matches = self._static_matches = np.zeros(0)

    def linearise(self, poses: Array, search: SearchWidth) -> LinearSystem:
        return linear_system_of(len(self._matched_indices), self.residuals(poses, search))

    def residuals(self, poses: Array, search: SearchWidth) -> list[Residuals]:
        """Gives each kind of feature's residuals, for the arguments of `linearise`. Subclasses add kinds."""
        placed = self._sweep.place(poses)
        if self._has_tight_prior is None:
            self._has_tight_prior = search.translation < PLANES.narrow_search
        if search.rematch:
            self._match(placed.points, search)
        return [point_to_plane(placed, self._static_matches, search)]

    def find_moving_surfaces(self, placed: PlacedSweep, up: Array | None) -> float:
        matched = placed.subset(self._matched_indices)
        return self.moving_surfaces.update(matched, self._matches, size_of(self.voxels.levels[0]), up)

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        self._adapt_voxel_size()
        self.voxels.odometer = odometer
        self.voxels.insert(placed.points, self._matched_indices)

    def _match(self, points: Array, search: SearchWidth) -> None:
        """Finds a plane for each of N x 3 world points. Dust counts for little, and moving surfaces for nothing."""
        self._matches = self.voxels.match(points, search.translation)
        if self._has_tight_prior and search.translation < PLANES.narrow_search:
            sigma, per_metre = PLANES.solid_sigma, PLANES.solid_sigma_per_metre
            penalise_thick_planes(self._matches, self._sweep.points, sigma, per_metre, PLANES.diffuse_penalty)
        self._static_matches = self.moving_surfaces.left_out(points, self._matches)

    def _adapt_voxel_size(self) -> None:
        """Makes the finest voxel as large as the matched points are apart, or larger for a sparse scan.

        The size changes slowly, so a level at a time, and two of the three levels are always well filled.
        """
        wanted = max(self._downsampler.cell * self._sparseness, PLANES.smallest_voxel)
        is_first = not self._scale
        self._scale = wanted if is_first else self._scale * (wanted / self._scale) ** PLANES.scale_adaptation
        if is_first or abs(math.log2(self._scale / size_of(self.voxels.levels[0]))) > PLANES.level_hysteresis:
            finest = level_of(self._scale)
            self.voxels.levels = range(finest, finest + PLANES.levels)


def point_to_plane(placed: PlacedSweep, matches: Array, search: SearchWidth) -> Residuals:
    """Gives the residuals of points against their rows of `matches` (equations 12 to 14 of docs/estimator.md)."""
    return plane_rows(
        placed.points,
        placed.times,
        placed.origin,
        matches,
        search.translation,
        search.rotation,
    )


def solid_variance(ranges: Array) -> Array:
    """Gives the largest variance, in square metres, that a solid surface's plane has at each of N ranges."""
    return (PLANES.solid_sigma + PLANES.solid_sigma_per_metre * ranges) ** 2
