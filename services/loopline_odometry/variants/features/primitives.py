"""Ground points, edge points and plane patches (Chen et al.)."""

import numpy as np

from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.preprocessing.sweep import FEWEST_POINTS, AdaptiveDownsampler, PlacedSweep, Sweep
from loopline_odometry.variants.features.closest_points import PatchMap
from loopline_odometry.variants.features.edges import EdgePlaneMap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.messages import Scan
from loopline_shared.pointcloud.features.groups import PLANE, Thresholds, find_features, on_ground

_UPRIGHT_POINTS, _SMALLEST_PATCH = 3000, 8


class PrimitiveMap(EdgePlaneMap):
    """Of the flat points, only the ground's are matched one by one. The features go on with the patches."""

    def __init__(self, budget: int, reflectance: str, plane_factors: bool) -> None:
        super().__init__(budget, reflectance)
        self._plane_factors, self._up, self._upright = plane_factors, UP, AdaptiveDownsampler(0.15, 1.0)

    def clear(self) -> None:
        super().clear()
        self._patches = PatchMap()

    def prepare(self, scan: Scan, kept: Array) -> Sweep:
        sweep = super().prepare(scan, kept)
        flat, edges = sweep.features
        is_ground, plane = on_ground(sweep.points[flat], self._up)
        self._up, upright = self._up if plane is None else plane[:3], flat[~is_ground]
        patches = self._find_patches(sweep.points, upright) if self._plane_factors else (upright[:0], upright[:0])
        # A scan without lines has no edges, and patches alone do not hold it.
        is_enough = is_ground.sum() >= FEWEST_POINTS and len(edges) > 0
        return sweep._replace(features=(flat[is_ground] if is_enough else flat, edges, *patches))

    def begin(self, sweep: Sweep) -> None:
        super().begin(sweep)
        self._members = sweep.features[2]
        self._patches.begin(sweep.subset(self._members), sweep.features[3])

    def rows(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> list[tuple[Array, Array]]:
        return [*super().rows(poses, beam_intrinsics, search), self._patches.rows(poses, beam_intrinsics, search)]

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        super().learn(placed, odometer)
        self._patches.learn(placed.subset(self._members), odometer)

    def _find_patches(self, points: Array, upright: Array) -> tuple[Array, Array]:
        """Their points, and the patch that each is in."""
        self._upright.downsample(points := points[upright], min(_UPRIGHT_POINTS, 0.9 * len(points)))
        found = find_features(points, np.zeros(len(points), bool), self._up, self._upright.cell, Thresholds())
        found = found.take(np.flatnonzero((found.kinds == PLANE) & (found.group_sizes >= _SMALLEST_PATCH)))
        return upright[found.chosen], np.unique(found.groups, return_inverse=True)[1]
