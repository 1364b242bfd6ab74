"""A hashed grid of mean intensities, read by trilinear interpolation over the cells that are filled."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key, find_slots, slot_for_writing
from loopline_shared.kernels.eigen import dot
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.residuals import ROW, write_row
from loopline_shared.kernels.voxels import put, triple

WEIGHT, TOTAL, TOUCHED = 0, 1, 2
CELL_ROW = 4
_MOST_WEIGHT = 30.0  # then a cell is frozen, so that it cannot follow a drifting pose
_SURE_WEIGHT = 0.3  # a cell with this much counts half


@kernel
def _corners(keys: Array, points: Array, cell: float) -> tuple[Array, Array, Array]:
    """The keys and slots of the eight cells around each point, and its place between them."""
    wanted, slots = np.empty(8 * len(points), np.int64), np.empty(8 * len(points), np.int64)
    shares = np.empty((len(points), 3))
    for index in range(len(points)):
        u, v, w = points[index, 0] / cell, points[index, 1] / cell, points[index, 2] / cell
        i, j, k = math.floor(u), math.floor(v), math.floor(w)
        put(shares, index, 0, (u - i, v - j, w - k), 1.0)
        for corner in range(8):
            wanted[8 * index + corner] = cell_key(i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2), 0)
    find_slots(keys, wanted, slots)
    return wanted, slots, shares


@kernel
def splat(keys: Array, cells: Array, points: Array, values: Array, cell: float, now: float, oldest: float) -> None:
    """Shares each value among the cells around its point."""
    wanted, slots, shares = _corners(keys, points, cell)
    for index in range(len(points)):
        u, v, w = triple(shares, index, 0)
        for corner in range(8):
            weight = (u if corner & 1 else 1 - u) * (v if corner & 2 else 1 - v) * (w if corner & 4 else 1 - w)
            slot = slot_for_writing(keys, wanted[8 * index + corner], slots[8 * index + corner], cells, TOUCHED, oldest)
            cells[slot, TOUCHED] = now
            if cells[slot, WEIGHT] < _MOST_WEIGHT:
                cells[slot, WEIGHT] += weight
                cells[slot, TOTAL] += weight * values[index]


@kernel
def interpolate(keys: Array, cells: Array, points: Array, cell: float, oldest: float) -> Array:
    """For each point: the value, its gradient, and the share of the cells around it that is filled."""
    _, slots, shares = _corners(keys, points, cell)
    result = np.zeros((len(points), 5))
    sums = np.empty((2, 4))  # of weights and of weighted values, each with its gradient
    for index in range(len(points)):
        u, v, w = triple(shares, index, 0)
        sums[:] = 0
        for corner in range(8):
            slot = slots[8 * index + corner]
            if slot < 0 or cells[slot, TOUCHED] < oldest or cells[slot, WEIGHT] <= 0:
                continue
            a, da = (u, 1.0) if corner & 1 else (1 - u, -1.0)
            b, db = (v, 1.0) if corner & 2 else (1 - v, -1.0)
            c, dc = (w, 1.0) if corner & 4 else (1 - w, -1.0)
            sureness = cells[slot, WEIGHT] / (cells[slot, WEIGHT] + _SURE_WEIGHT)
            value = cells[slot, TOTAL] / cells[slot, WEIGHT]
            terms = (a * b * c, da * b * c, a * db * c, a * b * dc)
            for k in range(4):
                sums[0, k] += sureness * terms[k]
                sums[1, k] += sureness * terms[k] * value
        if sums[0, 0] > 1e-6:
            result[index, 0], result[index, 4] = sums[1, 0] / sums[0, 0], sums[0, 0]
            for k in range(1, 4):
                result[index, k] = (sums[1, k] - result[index, 0] * sums[0, k]) / (sums[0, 0] * cell)
    return result


@kernel
def intensity_rows(points: Array, times: Array, origin: Array, gradients: Array, errors: Array, sigma: float) -> Array:
    rows = np.empty((len(points), ROW), np.float32)
    for index in range(len(points)):
        lever = (points[index, 0] - origin[0], points[index, 1] - origin[1], points[index, 2] - origin[2])
        scale = 1 / math.sqrt(sigma**2 + errors[index] ** 2 / 9)  # Cauchy
        scale /= math.sqrt(1 + dot(lever, lever) / 400)
        write_row(rows, index, triple(gradients, index, 0), lever, times[index], (0.0, 0.0, 0.0), errors[index], scale)
    return rows
