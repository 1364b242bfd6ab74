"""Fits a tile's planes, and puts them into a table that `match_planes` can read.

`keys` and `rows` are a table of kernels/cells.py, with the columns of kernels/voxels.py. Points are (N, 3), in metres.
"""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import EMPTY, claim_slot, find_slot
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.thresholds import VOXELS
from loopline_shared.kernels.voxels import (
    CENTROID,
    COUNT,
    LAST_SEEN,
    NORMAL,
    ROW,
    SQUARES,
    SUM,
    VARIANCE,
    locate,
    plane_of,
    put,
    triple,
)
from loopline_shared.relocalization.kernels.thresholds import MAP_PLANES

SHAPE = 8  # the columns that follow a plane's centroid: its normal, variance, major axis and aspect
MATCHED_COLUMNS = 16  # of a row, which are all that matching reads
_WEIGHT = LAST_SEEN  # while a tile is built: the sum of its points' weights, so that a full bucket drops the lightest
_CENTRE = SQUARES + 6  # 3, likewise: the voxel's centre


@kernel
def add_moments(keys: Array, rows: Array, points: Array, ranges: Array, level: int) -> None:
    """Adds points, which were measured from `ranges` (N,) metres away, to the weighted moments of their voxels."""
    for index in range(len(points)):
        point = triple(points, index, 0)
        key, (x, y, z) = locate(point[0], point[1], point[2], level)
        slot = find_slot(keys, key)
        if slot < 0:
            slot = claim_slot(keys, key, rows, _WEIGHT)
            put(rows, slot, _CENTRE, (point[0] - x, point[1] - y, point[2] - z), 1.0)
        weight = 1 / (1 + (ranges[index] / MAP_PLANES.half_weight_range) ** 2)
        rows[slot, COUNT] += 1
        rows[slot, _WEIGHT] += weight
        for column, value in enumerate((x, y, z, x * x, x * y, x * z, y * y, y * z, z * z)):
            rows[slot, SUM + column] += weight * value


@kernel
def fit_planes(keys: Array, rows: Array, level: int) -> tuple[Array, Array]:
    """Returns the centroids, (P, 3), and the shapes, (P, SHAPE), of the voxels whose points lie on a plane."""
    centroids, shapes = np.empty((len(keys), 3)), np.empty((len(keys), SHAPE), np.float32)
    row, count = np.zeros((1, ROW)), 0
    for slot in range(len(keys)):
        if keys[slot] == EMPTY or rows[slot, COUNT] < VOXELS.fewest_points:
            continue
        row[0, COUNT] = min(rows[slot, COUNT], MAP_PLANES.most_points)
        for column in range(SUM, SQUARES + 6):
            row[0, column] = rows[slot, column] * row[0, COUNT] / rows[slot, _WEIGHT]
        squares = triple(row, 0, SQUARES) + triple(row, 0, SQUARES + 3)
        plane = plane_of(row[0, COUNT], triple(row, 0, SUM), squares, VOXELS.finest_size * (1 << level))
        if plane[VARIANCE] > 0:
            for axis in range(3):
                centroids[count, axis] = rows[slot, _CENTRE + axis] + plane[CENTROID + axis]
            for column in range(SHAPE):
                shapes[count, column] = plane[NORMAL + column]
            count += 1
    return centroids[:count].copy(), shapes[:count].copy()


@kernel
def put_planes(keys: Array, rows: Array, centroids: Array, shapes: Array, levels: Array) -> None:
    """Writes planes into the voxels that hold their centroids. `rows` needs only MATCHED_COLUMNS."""
    for index in range(len(centroids)):
        x, y, z = triple(centroids, index, 0)
        key, local = locate(x, y, z, np.int64(levels[index]))  # type: ignore[arg-type]
        slot = find_slot(keys, key)
        if slot < 0:
            slot = claim_slot(keys, key, rows, LAST_SEEN)
        put(rows, slot, CENTROID, local, 1.0)
        for column in range(SHAPE):
            rows[slot, NORMAL + column] = shapes[index, column]
