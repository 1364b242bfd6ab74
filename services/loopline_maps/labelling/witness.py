"""One keyframe's cloud as evidence about the points of its neighbours."""

from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.visibility import Backdrop, FreeSpace

_BACKDROP_DEGREES = 3.0  # bins that hold several beams of a 16-beam LiDAR, so that one gets past the dust
_FLOATING = 0.5  # metres in front of the scan's own backdrop; more than a surface's relief within a bin


class Witness:
    def __init__(self, points: Array, origin: Array) -> None:
        """`points` (N x 3) count from `origin`, the sensor. Both are in the axes of the run's level frame."""
        self.points, self.origin = points, origin

    def from_origin(self, points: Array, origin: Array) -> Array:
        """Points that count from another origin, as this sensor sees them."""
        return points + (origin - self.origin).astype(np.float32)

    @cached_property
    def ranges(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->i", self.points, self.points))

    @cached_property
    def free_space(self) -> FreeSpace:
        return FreeSpace(self.points)

    @cached_property
    def backdrop(self) -> Backdrop:
        return Backdrop(self.points, _BACKDROP_DEGREES)

    @cached_property
    def is_floating(self) -> Array:
        """Which of its points its own beams passed on all sides: dust, but also wires and leaves."""
        return self.backdrop.test(self.points, _FLOATING)[0]

    def has_return(self, points: Array, radius: float) -> Array:
        """Which points (N x 3, from this sensor) have one of its own within `radius` metres."""
        return np.isfinite(self._tree.query(points, distance_upper_bound=radius)[0])

    def chance_of_return(self, points: Array, radius: float) -> Array:
        """How many of its floating points would lie that near, were they spread evenly at each range."""
        metres = np.minimum(np.linalg.norm(points, axis=1).astype(int), len(self._floating_density) - 1)
        return self._floating_density[metres] * (4 / 3 * np.pi * radius**3)

    @cached_property
    def _tree(self) -> cKDTree:
        return cKDTree(self.points, balanced_tree=False)

    @cached_property
    def _floating_density(self) -> Array:
        """Floating points in a cubic metre, for each whole metre of range."""
        counts = np.bincount(self.ranges[self.is_floating].astype(int), minlength=1)
        volumes = np.diff(np.arange(len(counts) + 1) ** 3) / 3 * self.backdrop.solid_angle
        return np.append(counts / np.maximum(volumes, 1e-3), 0.0)
