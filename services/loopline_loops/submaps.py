"""Neighbouring keyframes joined by odometry, in a level frame at one of them."""

import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration
from loopline_shared.pointcloud.visibility import FreeSpace
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.corrected_up import corrected_up
from loopline_shared.store.keyframe_log import KeyframeLog

_BEHIND = 4  # keyframes before the newest that join its submap
_AROUND = 5  # keyframes on each side of an old one
_RADIUS = 70.0  # metres, for a ground vehicle
_STREET_CELL = 0.7  # metres, the coarsest detail for a ground vehicle
_AERIAL_CELL = 0.23  # metres for each unit of range scale: half a degree, as far points lie apart
_LARGEST_CELL = 2.0  # metres; the voxel map has no room for more
_BIN_DEGREES = 3.0  # of free space; wider than the 2 degrees between the beams of a 16-beam LiDAR
_ABOVE_GROUND = 0.4  # metres above the lowest point near it, from which a point counts as upright


@dataclass
class Submap:
    points: Array  # in the level frame
    intensity: Array
    ranges: Array  # from where each was seen
    own_points: Array  # the central keyframe's
    level_from_lidar: Array
    scale: float  # the median range, in metres
    sideways: Array  # level, across the way travelled
    neighbours: Sequence[tuple[Array, Array]] = ()  # each other keyframe's origin and points, in the level frame
    range_scale: float = 1.0  # the central keyframe's

    @classmethod
    def of_cloud(cls, points: Array, intensity: Array | None = None) -> "Submap":
        """One level cloud, seen from its origin."""
        points = np.ascontiguousarray(points, np.float32)
        ranges = np.linalg.norm(points, axis=1)
        values = np.zeros(len(points), np.float32) if intensity is None else intensity
        return cls(points, values, ranges, points, np.eye(4), float(np.median(ranges)), np.array([0.0, 1.0, 0.0]))

    @property
    def cell(self) -> float:
        """The size of detail that matters in this scene."""
        largest = min(max(_STREET_CELL, _AERIAL_CELL * self.range_scale), _LARGEST_CELL)
        return min(max(self.scale / 25, 0.2), largest)

    @cached_property
    def upright(self) -> Array:
        """The points that are not ground, which is all that tells one place from another."""
        side = 2 * round(64 * self.range_scale)
        cells = np.clip(self.points[:, :2] / np.float32(2) + side // 2, 0, side - 1).astype(np.int32)
        index = cells[:, 0] * side + cells[:, 1]
        lowest = np.full(side * side, np.inf, np.float32)
        np.minimum.at(lowest, index, np.ascontiguousarray(self.points[:, 2]))
        return np.compress(self.points[:, 2] > lowest[index] + _ABOVE_GROUND, self.points, axis=0)

    @cached_property
    def reflectance(self) -> Array:
        """Along a featureless passage incidence follows range, so range alone calibrates."""
        return IntensityCalibration().reflectance(self.intensity, self.ranges, np.ones(len(self.ranges)))

    @cached_property
    def voxels(self) -> VoxelMap:
        finest = level_of(self.cell)
        voxels = VoxelMap(range(finest, finest + 4), 1 << 16)
        voxels.insert(self.points.astype(np.float64), spread=downsample(self.points, self.cell, 0.0, 1e4))
        return voxels

    @cached_property
    def free_space(self) -> FreeSpace:
        return FreeSpace(self.own_points, _BIN_DEGREES)

    def is_transient(self, points: Array) -> Array:
        """Which of these points (N x 3, level frame) a keyframe of this same visit saw through, as it does traffic."""
        found = self.free_space.test(points, self.cell)[0]
        for origin, free_space in self._neighbours_free_space if len(points) else ():
            found |= free_space.test(points - origin, self.cell)[0]
        return found

    @cached_property
    def _neighbours_free_space(self) -> list[tuple[Array, FreeSpace]]:
        return [(origin, FreeSpace(points - origin, _BIN_DEGREES)) for origin, points in self.neighbours]


class Submaps:
    def __init__(self, log: KeyframeLog, clouds: CloudCache) -> None:
        self._log, self._clouds = log, clouds

    def behind(self, node: int) -> Submap:
        """Uses nothing later than `node`, so it is the same whenever and wherever it is built."""
        rank = self._log.rank[node]
        return self._join(node, self._log.run_of(node)[max(rank - _BEHIND, 0) : rank], node)

    def around(self, node: int, before: int, newest: int | None = None) -> Submap:
        """Joins the nodes below `before`, and is levelled by what its run knew of gravity at node `newest`."""
        rank = self._log.rank[node]
        neighbours = self._log.run_of(node)[max(rank - _AROUND, 0) : rank + _AROUND + 1]
        return self._join(node, [other for other in neighbours if node != other < before], newest or node)

    def _join(self, node: int, others: Sequence[int], newest: int) -> Submap:
        level_from_lidar, range_scale = self._levelling(node, newest), self._log[node].range_scale
        level_from_odom = level_from_lidar @ invert(self._log[node].odom_from_lidar)
        clouds = self._clouds.get([node, *others])
        poses = [(level_from_odom @ self._log[each].odom_from_lidar).astype(np.float32) for each in (node, *others)]
        parts = [(pose[:3, :3] @ cloud.points.T + pose[:3, 3:]).T for cloud, pose in zip(clouds, poses, strict=True)]
        points = np.ascontiguousarray(np.concatenate(parts))
        ranges = np.concatenate([np.sqrt(np.einsum("ij,ij->i", cloud.points, cloud.points)) for cloud in clouds])
        scale = float(np.median(ranges[::20])) if len(ranges) else 1.0
        kept = downsample(points, min(max(scale / 50, 0.1), 0.35), 0.0, _RADIUS * range_scale)
        intensity = np.concatenate([cloud.intensity for cloud in clouds])
        sideways = np.cross(UP, poses[min(1, len(others))][:3, 3])
        sideways = sideways / np.linalg.norm(sideways) if np.linalg.norm(sideways) > 0.3 else np.array([0.0, 1.0, 0.0])
        neighbours = [(pose[:3, 3], part) for pose, part in zip(poses[1:], parts[1:], strict=True)]
        points, intensity, ranges = points.take(kept, axis=0), intensity[kept], ranges[kept]
        return Submap(points, intensity, ranges, parts[0], level_from_lidar, scale, sideways, neighbours, range_scale)

    def _levelling(self, node: int, newest: int) -> Array:
        """level_from_lidar: by gravity; without an IMU by the ground; else by how odometry began."""
        keyframe, run = self._log[node], self._log.run_of(node)
        known = run[: bisect.bisect_right(run, newest)]
        if keyframe.up is not None and keyframe.up_epoch == self._log[known[-1]].up_epoch:
            up = keyframe.up
        elif (odom_up := corrected_up(self._log, known)) is not None:
            up = odom_up @ keyframe.odom_from_lidar[:3, :3]
        else:
            up = keyframe.odom_from_lidar[2, :3] if keyframe.ground is None else keyframe.ground[:3]
        return make_pose(rotation_between(up, UP))
