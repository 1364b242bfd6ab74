"""Ground points, edge points and plane patches (Chen et al.)."""

import numpy as np

from loopline_odometry.local_map.interface import Residuals, SearchWidth
from loopline_odometry.preprocessing.downsampling import AdaptiveDownsampler
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_odometry.preprocessing.thresholds import SWEEP
from loopline_odometry.variants.features.closest_points import PatchMap
from loopline_odometry.variants.features.edges import EdgePlaneMap
from loopline_odometry.variants.features.thresholds import PATCHES
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import PLANE, GroupingThresholds, find_features, on_ground


class PrimitiveMap(EdgePlaneMap):
    """A local map that matches ground and edge points one by one, and other flat points as patches.

    A sweep's features are the indices of those three, and then the patch of each of the last.
    """

    def __init__(self, budget: int, reflectance: str, plane_factors: bool) -> None:
        super().__init__(budget, reflectance)
        self._plane_factors = plane_factors
        self._up = UP  # in the LiDAR frame, from the last ground plane
        self._upright_downsampler = AdaptiveDownsampler(PATCHES.smallest_cell, PATCHES.largest_cell)

    def clear(self) -> None:
        super().clear()
        self._patches = PatchMap()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        sweep = super().prepare(scan, kept)
        flat, edges = sweep.features
        is_ground, plane = on_ground(sweep.points[flat], self._up)
        if plane is not None:
            self._up = plane[:3]
        upright = flat[~is_ground]
        patches = self._find_patches(sweep.points, upright) if self._plane_factors else (upright[:0], upright[:0])
        # A scan without lines has no edges, and patches alone do not constrain it.
        is_enough = is_ground.sum() >= SWEEP.fewest_points and len(edges) > 0
        return sweep._replace(features=(flat[is_ground] if is_enough else flat, edges, *patches))

    def set_sweep(self, sweep: Sweep) -> None:
        super().set_sweep(sweep)
        self._members = sweep.features[2]
        self._patches.set_sweep(sweep.subset(self._members), sweep.features[3])

    def residuals(self, poses: Array, search: SearchWidth) -> list[Residuals]:
        return [
            *super().residuals(poses, search),
            self._patches.residuals(poses, search),
        ]

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        super().insert(placed, odometer)
        self._patches.insert(placed.subset(self._members), odometer)

    def _find_patches(self, points: Array, upright: Array) -> tuple[Array, Array]:
        """Gives the indices of the points that lie in patches, and the patch that each is in."""
        points = points[upright]
        self._upright_downsampler.downsample(points, min(PATCHES.upright_points, PATCHES.upright_share * len(points)))
        found = find_features(
            points, np.zeros(len(points), bool), self._up, self._upright_downsampler.cell, GroupingThresholds()
        )
        found = found.take(np.flatnonzero((found.kinds == PLANE) & (found.group_sizes >= PATCHES.fewest_points)))
        return upright[found.chosen], np.unique(found.groups, return_inverse=True)[1]
