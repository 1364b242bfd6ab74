"""Estimates the height of the ground under a keyframe's points."""

import numpy as np
from scipy import ndimage

from loopline_maps.labelling.thresholds import TERRAIN
from loopline_shared.arrays import Array


def ground_under(points: Array, seen: Array, plane: Array | None, range_scale: float) -> Array:
    """Returns the ground's z (N) under `points` (N x 3): that of the lowest of `seen` (M x 3) in the same cell.

    Under a car or a tree that is not the ground, so a cell far above its neighbours, or above the keyframe's ground
    `plane` (4: normal and offset), takes their height. All are in metres from the sensor, in level axes. Cells and the
    steps between them grow by `range_scale`.
    """
    side = 2 * TERRAIN.half_side
    lowest = np.full(side**2, np.inf, np.float32)
    np.minimum.at(lowest, _cells(seen, range_scale), np.ascontiguousarray(seen[:, 2]))
    cells = _cells(points, range_scale)
    ground = lowest[cells]
    for window, step in ((TERRAIN.near_window, TERRAIN.near_step), (TERRAIN.wide_window, TERRAIN.wide_step)):
        around = ndimage.minimum_filter(lowest.reshape(side, side), window).ravel()[cells]
        ground = np.where(ground > around + step * range_scale, around, ground)
    if plane is None or plane[2] < TERRAIN.least_plane_cosine:
        return ground
    on_plane = -(points[:, :2] @ plane[:2] + plane[3]) / plane[2]
    highest = on_plane + TERRAIN.plane_step + TERRAIN.plane_slope * np.hypot(points[:, 0], points[:, 1])
    return np.where(ground > highest, on_plane, ground)


def _cells(points: Array, size: float) -> Array:
    """Returns the flat index of the cell of each point (N x 3, metres from the sensor, level axes)."""
    cells = np.clip(points[:, :2] / np.float32(size) + TERRAIN.half_side, 0, 2 * TERRAIN.half_side - 1).astype(np.int32)
    return cells[:, 0] * (2 * TERRAIN.half_side) + cells[:, 1]
