"""Finds surfaces that move, such as lorries creeping off in a queue, so that they do not drag the pose along.

A robust kernel cannot: a slow surface stays within it, and the map learns each new place. But while the IMU holds the
pose, all points of such a surface miss their planes on the same side, and the background does not.
"""

import numpy as np

from loopline_odometry.kernels.movers import (
    PATCH_AGE,
    PATCH_NORMAL,
    PATCH_ROW,
    background,
    moved_patches,
    near_patches,
    sigmas_off_planes,
)
from loopline_shared.arrays import Array
from loopline_shared.kernels.voxels import MATCH_VARIANCE

_PATCH_VOXELS = 4.0  # a patch's side, in finest voxels; outdoors that is about a vehicle's end
_LARGEST_PATCH = 3.0  # metres
_MEMORY = 10  # scans for which a surface is left out after it was last seen to move
_MOST_PATCHES = 60
_FOREGROUND = 20.0  # metres, beyond which traffic fills little of the view
_WITNESSES = 3.0  # points of the background that must face a patch's way, to hold the pose without it
_PRIOR = 5.0 * np.eye(3)  # points' worth: a direction that little of the background faces shows no shift


class Movers:
    """The patches that have lately moved."""

    def __init__(self) -> None:
        self._patches, self._size = np.zeros((0, PATCH_ROW)), _LARGEST_PATCH

    def review(self, points: Array, matches: Array, origin: Array, aim: Array, voxel: float, is_sure: bool) -> float:
        """Notes what has moved if the prediction `is_sure`. Gives how far the background has shifted, in sigmas.

        `points` are N x 3 in the world, placed by the final pose; `matches` are their planes.
        """
        sigmas, self._size = sigmas_off_planes(points, matches, aim), min(_PATCH_VOXELS * voxel, _LARGEST_PATCH)
        self._patches[:, PATCH_AGE] += 1
        patches = self._patches[self._patches[:, PATCH_AGE] < _MEMORY]
        scatter, pull = background(points, matches, sigmas, origin, _FOREGROUND)
        if is_sure:
            moved = moved_patches(points, matches, sigmas, origin, self._size, _FOREGROUND)
            # With nothing behind it to hold the pose, a patch is likelier to show a wrong IMU than a moving scene.
            normals = moved[:, PATCH_NORMAL : PATCH_NORMAL + 3]
            patches = np.concatenate([moved[((normals @ scatter) * normals).sum(axis=1) > _WITNESSES], patches])
        self._patches, shift = patches[:_MOST_PATCHES], np.linalg.solve(scatter + _PRIOR, pull)
        return float(np.sqrt(shift @ shift))

    def __bool__(self) -> bool:
        return bool(len(self._patches))

    def left_out(self, points: Array, matches: Array) -> Array:
        """The matches, without those on or beside a surface that has moved."""
        if not self:
            return matches
        matches = matches.copy()
        matches[near_patches(points, matches, self._patches, self._size), MATCH_VARIANCE] = np.inf
        return matches
