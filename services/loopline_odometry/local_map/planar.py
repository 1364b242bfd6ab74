"""Tracks a 2D scanner as planar motion."""

import numpy as np

from loopline_odometry.local_map.interface import SearchWidth
from loopline_odometry.local_map.planes import PlaneMap
from loopline_odometry.preprocessing.sweep import PlacedSweep, Sweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import plane_rows
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_ROW, MATCH_VARIANCE
from loopline_shared.pointcloud.voxel_map import size_of

_FLAT = 0.005  # metres of spread in z, within which all points are of one scan plane
_FEWEST_POINTS = 30
_ANCHORS = 128  # points round the sensor that are held to the plane; about as many as face one wall
_ANCHOR_RADIUS = 2.0  # metres
_ANCHOR_SIGMA = 0.03  # metres, which lets a robot rock on its wheels
_COPIES = 2  # of each point, at other heights


def is_planar(points: Array) -> bool:
    """Whether N x 3 points in the LiDAR frame come from a 2D scanner."""
    heights = points[np.isfinite(points[:, 2]), 2]
    return len(heights) >= _FEWEST_POINTS and float(np.ptp(heights)) < _FLAT and abs(float(heights[0])) < 0.5


class PlanarMap(PlaneMap):
    """Takes what the scanner sees for upright walls, and holds the scanner in the plane of its first sweep."""

    def clear(self) -> None:
        super().clear()
        self._plane, self._heights = np.zeros((_ANCHORS, MATCH_ROW)), np.random.default_rng(0)

    def begin(self, sweep: Sweep) -> None:
        super().begin(sweep)
        angles = np.arange(_ANCHORS) * 2.4  # the golden angle, so that every part of the sweep has some on each side
        points = _ANCHOR_RADIUS * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]).astype(np.float32)
        times = np.linspace(-sweep.span, 0, _ANCHORS, dtype=np.float32)
        self._anchors = Sweep(sweep.stamp, points, times, times, sweep.span)

    def rows(self, poses: Array, beam_intrinsics: Array, search: SearchWidth) -> list[tuple[Array, Array]]:
        anchors = self._anchors.place(poses, beam_intrinsics)
        in_plane = plane_rows(
            anchors.points,
            anchors.times,
            anchors.beam_jacobians[:0],
            anchors.origin,
            beam_intrinsics,
            self._plane,
            search.shift,
            0.0,
        )
        return [*super().rows(poses, beam_intrinsics, search), in_plane]

    def learn(self, placed: PlacedSweep, odometer: float) -> None:
        if not self._plane.any():
            normal = placed.poses[-1, :, 2]
            self._plane[:, :3], self._plane[:, MATCH_OFFSET] = normal, normal @ placed.origin
            self._plane[:, MATCH_VARIANCE] = _ANCHOR_SIGMA**2
        self._follow_scale()
        self.voxels.odometer = odometer
        points = np.tile(placed.points, (_COPIES, 1))
        for level in self.voxels.levels:
            heights = self._heights.uniform(-0.5, 0.5, (len(points), 1)) * size_of(level)
            self.voxels.insert_at(level, points + heights * self._plane[0, :3])
