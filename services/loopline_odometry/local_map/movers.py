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
from loopline_odometry.preprocessing.sweep import PlacedSweep
from loopline_shared.arrays import Array
from loopline_shared.kernels.voxels import MATCH_VARIANCE

_PATCH_VOXELS = 4.0  # a patch's side, in finest voxels; outdoors that is about a vehicle's end
_LARGEST_PATCH = 3.0  # metres
_MEMORY = 10  # scans for which a surface is left out after it was last seen to move
_MOST_PATCHES = 60
_FOREGROUND = 20.0  # metres, beyond which traffic fills little of the view
_STREET_WIDTH = 3.0  # metres that a background spreads across its main direction; the far end of a corridor is none
_UPRIGHT = 0.5  # the largest cosine of a patch's normal with up. Ground that seems to move shows errors of aim
_WITNESSES = 3.0  # points of the background that must face a patch's way, to hold the pose without it
_PRIOR = 5.0 * np.eye(3)  # points' worth: a direction that little of the background faces shows no shift


class Movers:
    """The patches that have lately moved."""

    def __init__(self) -> None:
        self._patches, self._size = np.zeros((0, PATCH_ROW)), _LARGEST_PATCH

    def review(self, placed: PlacedSweep, matches: Array, voxel: float, up: Array | None) -> float:
        """Gives how far the background has shifted, in sigmas. Notes what has moved, if it is given `up`.

        `placed` are the matched points at the final pose, and `voxel` is the finest voxel's side in metres.
        """
        points, origin = placed.points, placed.origin
        self._patches[:, PATCH_AGE] += 1
        self._patches = self._patches[self._patches[:, PATCH_AGE] < _MEMORY]
        sigmas, self._size = (
            sigmas_off_planes(points, matches, placed.beam_intrinsics),
            min(_PATCH_VOXELS * voxel, _LARGEST_PATCH),
        )
        scatter, pull, spread = background(points, matches, sigmas, origin, _FOREGROUND)
        if np.linalg.eigvalsh(spread)[1] <= _STREET_WIDTH**2 * scatter.trace():
            return 0.0
        if up is not None:
            moved = moved_patches(points, matches, sigmas, origin, self._size, _FOREGROUND)
            normals = moved[:, PATCH_NORMAL : PATCH_NORMAL + 3]
            # With nothing behind it to hold the pose, a patch is likelier to show a wrong IMU than a moving scene.
            is_backed = ((normals @ scatter) * normals).sum(axis=1) > _WITNESSES
            is_upright = np.abs(normals @ up) < _UPRIGHT
            self._patches = np.concatenate([moved[is_backed & is_upright], self._patches])[:_MOST_PATCHES]
        return float(np.linalg.norm(np.linalg.solve(scatter + _PRIOR, pull)))

    def __bool__(self) -> bool:
        return bool(len(self._patches))

    def left_out(self, points: Array, matches: Array) -> Array:
        """The matches, without those on or beside a surface that has moved."""
        if not self:
            return matches
        matches = matches.copy()
        matches[near_patches(points, matches, self._patches, self._size), MATCH_VARIANCE] = np.inf
        return matches
