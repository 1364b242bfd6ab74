"""Moves and picks the points of clouds, each (N, 3) float32 in metres. NumPy is slow on such short rows."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.voxels import xyz


@kernel
def place_points(points: Array, pose: Array, placed: Array, ranges: Array) -> None:
    """Fills `placed` (N, 3) with the `points` moved by `pose` (4, 4), and `ranges` (N,) with their former lengths."""
    source, target = points.reshape(-1), placed.reshape(-1)
    xx, xy, xz, xt = pose[0, 0], pose[0, 1], pose[0, 2], pose[0, 3]
    yx, yy, yz, yt = pose[1, 0], pose[1, 1], pose[1, 2], pose[1, 3]
    zx, zy, zz, zt = pose[2, 0], pose[2, 1], pose[2, 2], pose[2, 3]
    for index in range(len(points)):
        x, y, z = xyz(source, index)
        target[3 * index] = xx * x + xy * y + xz * z + xt
        target[3 * index + 1] = yx * x + yy * y + yz * z + yt
        target[3 * index + 2] = zx * x + zy * y + zz * z + zt
        ranges[index] = math.sqrt(x * x + y * y + z * z)


def take_points(points: Array, chosen: Array) -> Array:
    """Returns the points (M, 3) whose indices are `chosen` (M,)."""
    # An array from a cached kernel has a copy of its dtype, on which np.minimum.at is many times slower.
    taken = np.empty((len(chosen), 3), np.float32)
    _copy_points(points, chosen, taken)
    return taken


@kernel
def _copy_points(points: Array, chosen: Array, taken: Array) -> None:
    source, target = points.reshape(-1), taken.reshape(-1)
    for index in range(len(chosen)):
        target[3 * index], target[3 * index + 1], target[3 * index + 2] = xyz(source, chosen[index])
