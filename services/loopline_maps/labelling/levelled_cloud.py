"""Prepares a keyframe's cloud for visibility tests on the points of its neighbours."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from loopline_maps.labelling.kernels.range_images import add_views, fill_free_space, locate
from loopline_maps.labelling.thresholds import AIRBORNE, CHANGES
from loopline_shared.arrays import Array
from loopline_shared.pointcloud.cell_planes import cell_keys
from loopline_shared.pointcloud.thresholds import VISIBILITY
from loopline_shared.pointcloud.visibility import Backdrop

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

_ROWS = round(180 / VISIBILITY.bin_degrees)  # of an image of free space


class LevelledCloud:
    """Holds a keyframe's points in gravity-aligned axes, and builds range images and a k-d tree of them on demand."""

    def __init__(self, points: Array, origin: Array) -> None:
        """`points` (N x 3) count from the sensor, at `origin` (3) in the run's level frame. Both are metres."""
        self.points, self.origin = np.ascontiguousarray(points, np.float32), origin

    def offset_of(self, origin: Array) -> Array:
        """Returns where another `origin` (3, metres, level frame) lies from this sensor."""
        return (origin - self.origin).astype(np.float32)

    def from_origin(self, points: Array, origin: Array) -> Array:
        """Takes points (N x 3, metres) that count from another `origin` (3), and counts them from this sensor."""
        return points + self.offset_of(origin)

    @cached_property
    def ranges(self) -> Array:
        return self._located[1]

    def count_views(self, points: Array, others: Sequence["LevelledCloud"], margin: float) -> Array:
        """Counts (2 x N) the `others` that saw through each point by `margin` metres, and that saw or saw through it.

        `points` are N x 3 float32, in metres from this sensor.
        """
        counts = np.zeros((2, len(points)), np.int32)
        coordinates, bins, ranges = points.reshape(-1), np.empty(len(points), np.int32), np.empty(len(points), "f4")
        for other in others:
            locate(coordinates, other.offset_of(self.origin), _ROWS, bins, ranges)
            add_views(other._free_to, bins, ranges, margin, VISIBILITY.range_tolerance, counts)
        return counts

    @cached_property
    def _located(self) -> tuple[Array, Array]:
        bins, ranges = np.empty(len(self.points), np.int32), np.empty(len(self.points), np.float32)
        locate(self.points.reshape(-1), np.zeros(3, np.float32), _ROWS, bins, ranges)
        return bins, ranges

    @cached_property
    def _free_to(self) -> Array:
        image = np.empty((_ROWS, 2 * _ROWS), np.float32)
        fill_free_space(*self._located, image, np.empty_like(image))
        return image.reshape(-1)

    @cached_property
    def backdrop(self) -> Backdrop:
        return Backdrop(self.points, AIRBORNE.backdrop_degrees)

    @cached_property
    def is_floating(self) -> Array:
        """Tells which of its points its own beams passed on all sides: dust, but also wires and leaves."""
        return self.backdrop.test(self.points, AIRBORNE.floating_gap)[0]

    @cached_property
    def cells(self) -> Array:
        """Returns a key (N) for each point's cell, in a grid that all clouds of one frame share."""
        return cell_keys(self.points + self.origin, CHANGES.cell)

    def has_cell(self, cells: Array) -> Array:
        """Tells which of these keys (N) its own points have."""
        return self._sorted_cells[np.searchsorted(self._sorted_cells, cells)] == cells

    @cached_property
    def _sorted_cells(self) -> Array:
        return np.append(np.sort(self.cells), np.iinfo(np.int64).max)

    def has_return(self, points: Array, radius: float) -> Array:
        """Tells which points (N x 3, metres from this sensor) have one of its own within `radius` metres."""
        return np.isfinite(self._tree.query(points, distance_upper_bound=radius)[0])

    def chance_of_return(self, points: Array, radius: float) -> Array:
        """Returns how many of its floating points are expected within `radius` metres of each point.

        `points` are N x 3, in metres from this sensor. Floating points are taken to be spread evenly at each range.
        """
        metres = np.minimum(np.linalg.norm(points, axis=1).astype(int), len(self._floating_density) - 1)
        return self._floating_density[metres] * (4 / 3 * np.pi * radius**3)

    @cached_property
    def _tree(self) -> "cKDTree":
        from scipy.spatial import cKDTree  # slow to import, and needed only in dust or weather

        return cKDTree(self.points, balanced_tree=False)

    @cached_property
    def _floating_density(self) -> Array:
        """Returns the floating points per cubic metre, for each whole metre of range."""
        counts = np.bincount(self.ranges[self.is_floating].astype(int), minlength=1)
        volumes = np.diff(np.arange(len(counts) + 1) ** 3) / 3 * self.backdrop.solid_angle
        return np.append(counts / np.maximum(volumes, 1e-3), 0.0)
