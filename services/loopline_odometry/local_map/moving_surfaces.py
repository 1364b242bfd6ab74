"""Finds surfaces that move, such as lorries creeping off in a queue, so that they do not drag the pose along.

A robust kernel cannot: a slow surface stays within it, and the map takes in each new place. But while the IMU holds
the pose, all points of such a surface miss their planes on the same side, and the background does not.
"""

import numpy as np

from loopline_odometry.kernels.moving_surfaces import (
    PATCH_AGE,
    PATCH_NORMAL,
    PATCH_ROW,
    background,
    moved_patches,
    near_patches,
)
from loopline_odometry.local_map.thresholds import MOVING
from loopline_odometry.preprocessing.sweep import PlacedSweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.voxels import MATCH_VARIANCE

_FULL_MATRIX = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # from the six entries of a symmetric one


class MovingSurfaces:
    """Keeps the patches that have lately moved. It is true if there are any."""

    def __init__(self) -> None:
        self._patches = np.zeros((0, PATCH_ROW))
        self._patch_size = MOVING.largest_patch

    def __bool__(self) -> bool:
        return bool(len(self._patches))

    def update(self, placed: PlacedSweep, matches: Array, voxel: float, up: Array | None) -> float:
        """Gives the sigmas by which the background misses its planes in one direction, and notes what has moved.

        `placed` holds the matched points at the final pose, with a row of `matches` for each. `voxel` is the finest
        voxel's side in metres. `up` is a unit vector in the world, or None if the pose is too uncertain to tell.
        """
        if self:
            self._patches[:, PATCH_AGE] += 1
            self._patches = self._patches[self._patches[:, PATCH_AGE] < MOVING.memory]
        self._patch_size = min(MOVING.patch_voxels * voxel, MOVING.largest_patch)
        points, origin = placed.points, placed.origin
        scatter, width, offset = background(points, matches, origin, MOVING.foreground, MOVING.offset_prior)
        if width <= MOVING.street_width:
            return 0.0
        if up is not None and len(moved := moved_patches(points, matches, origin, self._patch_size, MOVING.foreground)):
            normals = moved[:, PATCH_NORMAL : PATCH_NORMAL + 3]
            # With no background to constrain the pose, a patch is likelier to show a wrong IMU than a moving scene.
            facing = ((normals @ np.array(scatter)[_FULL_MATRIX]) * normals).sum(axis=1)
            is_credible = (facing > MOVING.background_points) & (np.abs(normals @ up) < MOVING.upright)
            self._patches = np.concatenate([moved[is_credible], self._patches])[: MOVING.most_patches]
        return offset

    def left_out(self, points: Array, matches: Array) -> Array:
        """Gives the matches of N x 3 world points, without those on or beside a surface that has moved."""
        if not self:
            return matches
        matches = matches.copy()
        matches[near_patches(points, matches, self._patches, self._patch_size), MATCH_VARIANCE] = np.inf
        return matches
