"""Matches points to the voxels that hold nothing but a thin upright (equation 15a of docs/estimator.md)."""

import math

import numpy as np

from loopline_odometry.kernels.thresholds import POLE
from loopline_shared.arrays import Array
from loopline_shared.kernels import voxels as v
from loopline_shared.kernels.cells import find_slots
from loopline_shared.kernels.eigen import Triple, cross, dot, eigenvalues, eigenvector, step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import locate_all, mean_and_scatter, put, triple


@leaf
def _line_of(rows: Array, slot: int) -> tuple[Triple, Triple, float, float]:
    """Gives a voxel's centroid, its main axis, and the variances along and across that."""
    squares = triple(rows, slot, v.SQUARES) + triple(rows, slot, v.SQUARES + 3)
    centroid, scatter = mean_and_scatter(np.float64(rows[slot, v.COUNT]), triple(rows, slot, v.SUM), squares)
    _, across, along = eigenvalues(scatter)
    return centroid, eigenvector(scatter, along), along, across


@kernel
def match_poles(keys: Array, rows: Array, points: Array, level: int, oldest: float, pose: Array) -> tuple[Array, Array]:
    """Gives two planes that cross in its pole for each of N x 3 world points that is on one.

    The table and `oldest` are as in the shared kernels/voxels.py, and `pose` is 3 x 4 world_from_lidar.
    Gives the points' M indices, each twice, and M rows as of match_planes.
    """
    wanted, local_points = locate_all(points, level)
    slots, indices = np.empty(len(points), np.int64), np.empty(2 * len(points), np.int64)
    matches, count = np.empty((2 * len(points), v.MATCH_ROW)), 0
    find_slots(keys, wanted, slots)
    for index in range(len(points)):
        slot, point = slots[index], triple(points, index, 0)
        ray = step(point, (pose[0, 3], pose[1, 3], pose[2, 3]), -1.0)
        if slot < 0 or dot(ray, ray) > POLE.longest_range**2:
            continue
        if rows[slot, v.COUNT] < POLE.fewest_points or rows[slot, v.LAST_SEEN] < oldest:
            continue
        if rows[slot, v.VARIANCE] > 0 and rows[slot, v.ASPECT] < POLE.slenderness:  # which spares most of the fits
            continue
        centroid, axis, along, across = _line_of(rows, slot)
        is_thin = across < POLE.thickest**2 and along > max(POLE.slenderness * across, POLE.shortest**2)
        if not is_thin or abs(dot(axis, (pose[0, 2], pose[1, 2], pose[2, 2]))) < POLE.upright:
            continue
        sideways = cross(axis, ray)
        sideways = step((0.0, 0.0, 0.0), sideways, 1 / math.sqrt(dot(sideways, sideways) + 1e-12))
        on_axis = step(step(point, triple(local_points, index, 0), -1.0), centroid, 1.0)
        for normal in (sideways, cross(sideways, axis)):
            put(matches, count, 0, normal, 1.0)
            matches[count, v.MATCH_OFFSET] = dot(normal, on_axis)
            matches[count, v.MATCH_VARIANCE] = max(across, 0.0) + POLE.noise**2
            indices[count] = index
            count += 1
    return indices[:count], matches[:count]
