"""Tracks a 2D scanner as planar motion."""

import numpy as np

from loopline_odometry.local_map.interface import Residuals, SearchWidth
from loopline_odometry.local_map.planes import PlaneMap, point_to_plane
from loopline_odometry.local_map.thresholds import PLANAR
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE
from loopline_shared.pointcloud.voxel_map import size_of

_GOLDEN_ANGLE = 2.4  # radians between anchors, so that every part of the sweep has some on each side


class PlanarMap(PlaneMap):
    """Takes what the scanner sees for upright walls, and holds the scanner in the plane of its first sweep.

    It does so by anchors: virtual points round the sensor that are matched to that plane.
    """

    def clear(self) -> None:
        super().clear()
        self._anchor_matches = np.zeros((PLANAR.anchors, MATCH_ROW))
        self._random = np.random.default_rng(0)

    def set_sweep(self, sweep: Sweep) -> None:
        super().set_sweep(sweep)
        angles = np.arange(PLANAR.anchors) * _GOLDEN_ANGLE
        circle = np.column_stack([np.cos(angles), np.sin(angles), np.zeros_like(angles)]).astype(np.float32)
        times = np.linspace(-sweep.span, 0, PLANAR.anchors, dtype=np.float32)
        self._anchors = Sweep(sweep.stamp, PLANAR.anchor_radius * circle, times, np.zeros_like(times), sweep.span)

    def residuals(self, poses: Array, search: SearchWidth) -> list[Residuals]:
        anchors = self._anchors.place(poses)
        in_plane = point_to_plane(anchors, self._anchor_matches, search._replace(rotation=0.0))
        return [*super().residuals(poses, search), in_plane]

    def insert(self, placed: PlacedSweep, odometer: float) -> None:
        if not self._anchor_matches.any():
            normal = placed.poses[-1, :, 2]
            self._anchor_matches[:, :3] = normal
            self._anchor_matches[:, MATCH_OFFSET] = normal @ placed.origin
            self._anchor_matches[:, MATCH_VARIANCE] = PLANAR.anchor_sigma**2
        self._adapt_voxel_size()
        self.voxels.odometer = odometer
        points = np.tile(placed.points, (PLANAR.copies, 1))
        for level in self.voxels.levels:
            heights = self._random.uniform(-0.5, 0.5, (len(points), 1)) * size_of(level)
            self.voxels.insert_at(level, points + heights * self._anchor_matches[0, :3])
