"""Joins neighbouring keyframes into submaps.

A submap's level frame has its origin at the central keyframe's LiDAR, and its z axis against gravity.
"""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from loopline_loops.kernels.clouds import place_points, take_points
from loopline_loops.thresholds import SUBMAP
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.pointcloud.intensity_calibration import IntensityCalibration
from loopline_shared.pointcloud.visibility import FreeSpace
from loopline_shared.pointcloud.voxel_map import VoxelMap, level_of, size_of
from loopline_shared.store.cloud_cache import CloudCache
from loopline_shared.store.corrected_up import corrected_up
from loopline_shared.store.keyframe_log import KeyframeLog

ANY_RANGE = 1e4  # metres; as the limit of `downsample`, it drops no point


@dataclass
class Submap:
    """Holds the points of a few neighbouring keyframes, joined by odometry in the level frame of one of them."""

    points: Array  # (N, 3) metres in the level frame, downsampled
    intensity: Array  # (N,) from 0 to 1
    ranges: Array  # (N,) metres from where each point was seen
    own_points: Array  # (M, 3) metres in the level frame: the central keyframe's
    level_from_lidar: Array  # (4, 4) for the central keyframe
    scale: float  # the median range, in metres
    sideways: Array  # (3,) horizontal unit vector in the level frame, across the direction of travel
    neighbours: Sequence[tuple[Array, Array]] = ()  # each other keyframe's origin (3,) and points (K, 3), level frame
    range_scale: float = 1.0  # the central keyframe's
    spacing: float = 0.0  # metres: to which `points` are downsampled

    @classmethod
    def of_cloud(cls, points: Array, intensity: Array | None = None) -> "Submap":
        """Makes a submap of `points` (N, 3), in metres in a level frame at the sensor, and their `intensity` (N,)."""
        points = np.ascontiguousarray(points, np.float32)
        ranges = np.linalg.norm(points, axis=1)
        return cls(
            points=points,
            intensity=np.zeros(len(points), np.float32) if intensity is None else intensity,
            ranges=ranges,
            own_points=points,
            level_from_lidar=np.eye(4),
            scale=float(np.median(ranges)),
            sideways=np.array([0.0, 1.0, 0.0]),
        )

    @property
    def cell(self) -> float:
        """Returns the size, in metres, of the detail that matters in this scene."""
        largest = min(max(SUBMAP.street_cell, SUBMAP.aerial_cell * self.range_scale), SUBMAP.most_cell)
        return min(max(self.scale / SUBMAP.cells_per_range, SUBMAP.least_cell), largest)

    @property
    def is_open(self) -> bool:
        """Tells a street from a room. There are only two classes, so that two visits to a place seldom differ."""
        return self.scale > SUBMAP.open_scene_range

    @cached_property
    def upright(self) -> Array:
        """Returns the points (K, 3) that are not ground, since only they tell one place from another."""
        side = 2 * round(SUBMAP.ground_half_cells * self.range_scale)
        cells = np.clip(self.points / np.float32(SUBMAP.ground_cell) + side // 2, 0, side - 1).astype(np.int32)
        index = cells[:, 0] * side + cells[:, 1]
        lowest = np.full(side * side, np.inf, np.float32)
        np.minimum.at(lowest, index, np.ascontiguousarray(self.points[:, 2]))
        return take_points(self.points, np.flatnonzero(self.points[:, 2] > lowest.take(index) + SUBMAP.above_ground))

    @cached_property
    def reflectance(self) -> Array:
        """Returns the intensity (N,) calibrated by range alone, since in a bare corridor incidence follows range."""
        return IntensityCalibration().reflectance(self.intensity, self.ranges, np.ones(len(self.ranges)))

    @cached_property
    def voxels(self) -> VoxelMap:
        finest = level_of(self.cell)
        voxels = VoxelMap(range(finest, finest + SUBMAP.voxel_levels), SUBMAP.voxel_capacity)
        if size_of(finest) > SUBMAP.least_voxel_spacings * self.spacing:
            voxels.insert_at(finest, self.points.astype(np.float64))
        spread = take_points(self.points, downsample(self.points, self.cell, 0.0, ANY_RANGE)).astype(np.float64)
        for level in voxels.levels[1:]:
            voxels.insert_at(level, spread)
        return voxels

    @cached_property
    def free_space(self) -> FreeSpace:
        """Returns the space that the central keyframe's beams went through."""
        return FreeSpace(self.own_points, SUBMAP.free_space_bin)

    def is_transient(self, points: Array) -> Array:
        """Marks (K,) the `points` (K, 3), in metres in the level frame, that one of its own keyframes saw through."""
        seen_through = self.free_space.test(points, self.cell)[0]
        if len(points):  # else the neighbours' free space need not be built
            for origin, free_space in self._neighbours_free_space:
                seen_through |= free_space.test(points - origin, self.cell)[0]
        return seen_through

    @cached_property
    def _neighbours_free_space(self) -> list[tuple[Array, FreeSpace]]:
        return [(origin, FreeSpace(points - origin, SUBMAP.free_space_bin)) for origin, points in self.neighbours]


class Submaps:
    """Builds the submaps of one map's keyframes."""

    def __init__(self, log: KeyframeLog, clouds: CloudCache) -> None:
        self._log = log
        self._clouds = clouds

    def behind(self, node: int) -> Submap:
        """Joins a node with those before it, so that the result is the same whenever and wherever it is built."""
        return self._join(node, self._log.neighbours(node, range(-SUBMAP.keyframes_behind, 0)), node)

    def around(self, node: int, before: int, newest: int | None = None) -> Submap:
        """Joins a node with its neighbours below `before`, levelled by what its run knew of gravity at `newest`."""
        others, wider = (
            [each for each in self._log.neighbours(node, range(-most, most + 1)) if each != node and each < before]
            for most in (SUBMAP.keyframes_around, SUBMAP.thinned_around)
        )
        if len(wider) < SUBMAP.thinned_around:
            others = wider
        return self._join(node, others, newest or node)

    def _join(self, node: int, others: Sequence[int], newest: int) -> Submap:
        nodes = [node, *others]
        level_from_lidar = self._level_from_lidar(node, newest)
        level_from_odom = level_from_lidar @ invert(self._log.odom(node))
        clouds = self._clouds.get(nodes)
        poses = [(level_from_odom @ self._log.odom(each)).astype(np.float32) for each in nodes]
        bounds = list(accumulate((len(cloud.points) for cloud in clouds), initial=0))
        points, ranges = np.empty((bounds[-1], 3), np.float32), np.empty(bounds[-1], np.float32)
        parts = [points[first:end] for first, end in pairwise(bounds)]
        for cloud, pose, (first, end) in zip(clouds, poses, pairwise(bounds), strict=True):
            place_points(cloud.points, pose, points[first:end], ranges[first:end])

        scale = float(np.median(ranges[:: SUBMAP.range_stride])) if len(ranges) else 1.0
        range_scale = self._log[node].range_scale
        spacing = min(max(scale / SUBMAP.spacings_per_range, SUBMAP.least_spacing), SUBMAP.most_spacing)
        kept = downsample(points, spacing, 0.0, SUBMAP.radius * range_scale)
        return Submap(
            points=take_points(points, kept),
            intensity=np.concatenate([cloud.intensity for cloud in clouds]).take(kept),
            ranges=ranges.take(kept),
            own_points=parts[0],
            level_from_lidar=level_from_lidar,
            scale=scale,
            sideways=_sideways(poses[1 if others else 0][:3, 3]),
            neighbours=[(pose[:3, 3], part) for pose, part in zip(poses[1:], parts[1:], strict=True)],
            range_scale=range_scale,
            spacing=spacing,
        )

    def _level_from_lidar(self, node: int, newest: int) -> Array:
        """Returns a rotation (4, 4) that levels by gravity, else by the ground plane, else by the odom frame."""
        keyframe = self._log[node]
        run = self._log.run_of(node)
        known = run[bisect.bisect_right(run, newest) - 1]
        if keyframe.up is not None and keyframe.up_epoch == self._log.up_epoch(known):
            up = keyframe.up
        elif (odom_up := corrected_up(self._log, known)) is not None:
            up = odom_up @ keyframe.odom_from_lidar[:3, :3]
        elif keyframe.ground is not None:
            up = keyframe.ground[:3]
        else:
            up = keyframe.odom_from_lidar[2, :3]
        return make_pose(rotation_between(up, UP))


def _sideways(neighbour: Array) -> Array:
    """Returns the horizontal unit vector (3,) across the way to `neighbour` (3,), in metres in the level frame."""
    x, y, _ = neighbour.tolist()
    length = math.hypot(x, y)
    return np.array([-y, x, 0.0]) / length if length > SUBMAP.least_baseline else np.array([0.0, 1.0, 0.0])
