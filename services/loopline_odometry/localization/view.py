"""What the robot sees, in its odom frame, and how well the map explains that at some map_from_odom."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from loopline_odometry.estimate import Estimate
from loopline_odometry.localization.prior_map import PriorMap
from loopline_odometry.localization.thresholds import COMPARISON, MATCHING
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, transform
from loopline_shared.kernels.downsampling import downsample
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_VARIANCE
from loopline_shared.limits import LONGEST_REACH
from loopline_shared.pointcloud.planar import is_planar
from loopline_shared.relocalization.surfaces import is_upright


class OdomScan:
    """Holds one tracked scan. Points are N x 3, in metres in the odom frame, and within `reach` of the sensor."""

    def __init__(self, estimate: Estimate, reach: float) -> None:
        self.motion, self.origin = estimate.motion, estimate.motion.odom_from_lidar[:3, 3]
        self.up = UP if estimate.up is None else estimate.motion.odom_from_lidar[:3, :3] @ estimate.up
        self.reach, self._estimate = reach, estimate
        self._odom_from_world = estimate.motion.odom_from_lidar @ invert(estimate.world_from_lidar)
        self.sample, ranges = self._within_reach(estimate.points[:: len(estimate.points) // MATCHING.points + 1])
        self.median_range = float(np.partition(ranges, len(ranges) // 2)[len(ranges) // 2]) if len(ranges) else 0.0

    @cached_property
    def points(self) -> Array:
        return self._within_reach(self._estimate.points)[0]

    @cached_property
    def is_planar(self) -> bool:
        return is_planar(transform(invert(self.motion.odom_from_lidar), self.sample))

    def _within_reach(self, in_world: Array) -> tuple[Array, Array]:
        points = transform(self._odom_from_world, in_world)
        ranges = _lengths(points - self.origin)
        return points[ranges < self.reach], ranges[ranges < self.reach]


class View(NamedTuple):
    """Holds the upright points of one scan or several, evenly spaced. Ground is left out, since it fits anywhere."""

    scan: OdomScan  # the newest
    points: Array  # N x 3, metres in the odom frame
    origins: Array  # N x 3: where the sensor was for each

    @classmethod
    def of(cls, scans: Sequence[OdomScan]) -> "View":
        newest = scans[-1]
        points = np.concatenate([scan.points for scan in reversed(scans)])
        origins = np.concatenate([np.broadcast_to(scan.origin, scan.points.shape) for scan in reversed(scans)])
        chosen = np.arange(len(points)) if newest.is_planar else np.flatnonzero(is_upright(points - newest.origin))
        spacing = float(np.clip(COMPARISON.spacing * newest.median_range, *COMPARISON.spacings))
        rays = (points[chosen] - newest.origin).astype(np.float32)
        chosen = chosen[downsample(rays, spacing, 0.0, min(COMPARISON.reach_share * newest.reach, LONGEST_REACH))]
        chosen = chosen[:: len(chosen) // COMPARISON.most_points + 1]
        return cls(newest, points[chosen], origins[chosen])

    @property
    def is_empty(self) -> bool:
        return len(self.points) < COMPARISON.fewest_points

    def compare(self, prior: PriorMap, map_from_odom: Array) -> "Comparison":
        """Compares each point with the map, at a 4 x 4 transform."""
        sensor, points = transform(map_from_odom, self.scan.origin), transform(map_from_odom, self.points)
        matches = prior.match(sensor, points)
        has_plane = matches[:, MATCH_VARIANCE] < np.inf
        matches[~has_plane] = 0
        distances = np.abs(np.einsum("ij,ij->i", matches[:, :3], points) - matches[:, MATCH_OFFSET])
        tolerances = COMPARISON.on_plane + COMPARISON.on_plane_per_metre * _lengths(self.points - self.origins)
        is_mapped = has_plane & (distances < tolerances) | prior.are_occupied(sensor, points)
        has_passed = prior.pass_through(sensor, transform(map_from_odom, self.origins), points)
        return Comparison(is_mapped & ~has_passed, has_passed)


class Comparison(NamedTuple):
    """Holds two flags for each of a view's N points."""

    is_explained: Array  # the map has a surface there, and none on the way to it
    has_passed: Array  # its beam went through a surface of the map, which nothing that was added since can cause

    @property
    def explained(self) -> float:
        return float(self.is_explained.sum()) / max(len(self.is_explained), 1)

    @property
    def passed(self) -> float:
        return float(self.has_passed.sum()) / max(len(self.has_passed), 1)


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))
