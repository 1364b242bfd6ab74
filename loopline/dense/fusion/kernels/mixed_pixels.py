"""Finds the returns of a beam that fell on an edge and on what lies behind it."""

import math

import numpy as np

from loopline.dense.fusion.kernels.thresholds import MIXED
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import dot
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.voxels import triple, xyz


@kernel
def find_mixed_pixels(points: Array) -> Array:
    """Flags each of (N, 3) points, in the LiDAR frame, that lies far behind one neighbour and far before the other.

    Neighbours follow each other at one elevation, so the points may come by rings or by columns. A wire or a pole lies
    before both of its neighbours, and is not flagged.
    """
    is_mixed = np.zeros(len(points), np.bool_)
    previous = np.full(MIXED.rings, -1, np.int64)  # by ring, as are the next two
    ranges, jumps = np.zeros(MIXED.rings), np.zeros(MIXED.rings)
    flat, distances, rings = points.ravel(), np.empty(len(points)), np.empty(len(points), np.uint32)
    for index in range(len(points)):  # a loop of its own, which vectorizes
        point = xyz(flat, index)
        distances[index] = distance = math.sqrt(dot(point, point))
        rings[index] = max(min(int((point[2] / distance + 1) * (MIXED.rings / 2)), MIXED.rings - 1), 0)
    for index in range(len(points)):
        distance, ring = distances[index], rings[index]
        before, jump = previous[ring], distance - ranges[ring]
        if before < 0 or abs(jump) < MIXED.least_jump:
            jump = 0.0
        else:
            point, other = triple(points, index, 0), triple(points, before, 0)
            angle = abs(point[0] * other[1] - point[1] * other[0]) / (distance * ranges[ring])
            rise = abs(point[2] / distance - other[2] / ranges[ring])
            is_neighbour = rise < angle < MIXED.widest_angle and dot(point, other) > 0
            if not is_neighbour or abs(jump) < MIXED.slope * angle * min(distance, ranges[ring]):
                jump = 0.0
            is_mixed[before] = jump * jumps[ring] > 0
        previous[ring], ranges[ring], jumps[ring] = index, distance, jump
    return is_mixed
