"""The height of the ground under a keyframe's points."""

import numpy as np
from scipy import ndimage

from loopline_shared.arrays import Array

_HALF_SIDE = 64  # cells each way; they are a metre wide for a ground vehicle


def ground_under(points: Array, seen: Array, plane: Array | None, range_scale: float) -> Array:
    """The lowest of `seen` in each cell; but under a car or a crown that is not the ground, and the cells around know.

    Points (N x 3) and the ground plane are in level axes from the sensor. Cells and their steps grow by `range_scale`.
    """
    lowest = np.full(4 * _HALF_SIDE**2, np.inf, np.float32)
    np.minimum.at(lowest, _cells(seen, range_scale), np.ascontiguousarray(seen[:, 2]))
    around = ndimage.minimum_filter(lowest.reshape(2 * _HALF_SIDE, -1), 3).ravel()
    wider = ndimage.minimum_filter(lowest.reshape(2 * _HALF_SIDE, -1), 7).ravel()
    cells = _cells(points, range_scale)
    ground = np.where(lowest[cells] > around[cells] + 0.2 * range_scale, around[cells], lowest[cells])
    ground = np.where(ground > wider[cells] + 0.6 * range_scale, wider[cells], ground)
    if plane is None or plane[2] < 0.5:
        return ground
    flat = -(points[:, :2] @ plane[:2] + plane[3]) / plane[2]
    return np.where(ground > flat + 0.3 + 0.06 * np.hypot(points[:, 0], points[:, 1]), flat, ground)


def _cells(points: Array, size: float) -> Array:
    cells = np.clip(points[:, :2] / np.float32(size) + _HALF_SIDE, 0, 2 * _HALF_SIDE - 1).astype(np.int32)
    return cells[:, 0] * (2 * _HALF_SIDE) + cells[:, 1]
