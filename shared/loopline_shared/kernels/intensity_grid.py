"""Keeps mean intensities in a hashed grid, and reads them by trilinear interpolation over the filled cells.

`keys` and `cells` are a table of kernels/cells.py. `points` is (N, 3), in metres, in the map's frame, and `cell` is a
cell's side in metres. `now` and `oldest` are metres of travel, and a cell that was last seen before `oldest` counts as
empty.
"""

import math
from typing import Any

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import cell_key, find_slots, slot_for_writing
from loopline_shared.kernels.eigen import dot, step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.prefetch import prefetch
from loopline_shared.kernels.residuals import ROW, write_row
from loopline_shared.kernels.thresholds import HASHING, INTENSITY_KERNEL
from loopline_shared.kernels.voxels import put, triple

# The columns of a cell's row.
WEIGHT = 0  # the sum of its points' trilinear weights
TOTAL = 1  # the weighted sum of their values
LAST_SEEN = 2  # metres of travel
CELL_ROW = 4


@kernel
def _corners(keys: Array, points: Array, cell: float) -> tuple[Array, Array, Array]:
    """Returns the keys and slots of the eight cells around each point, (8 N,), and its fractional position, (N, 3)."""
    wanted, slots = np.empty(8 * len(points), np.int64), np.empty(8 * len(points), np.int64)
    fractions = np.empty((len(points), 3))
    for index in range(len(points)):
        u, v, w = points[index, 0] / cell, points[index, 1] / cell, points[index, 2] / cell
        i, j, k = math.floor(u), math.floor(v), math.floor(w)
        put(fractions, index, 0, (u - i, v - j, w - k), 1.0)
        for corner in range(8):
            wanted[8 * index + corner] = cell_key(i + (corner & 1), j + (corner >> 1 & 1), k + (corner >> 2), 0)
    find_slots(keys, wanted, slots)
    return wanted, slots, fractions


@leaf
def _prefetch_ahead(cells: Array, slots: Array, at: int) -> None:
    prefetch(cells, slots[np.uint64(min(at + 2 * HASHING.prefetch_distance, len(slots) - 1))] * CELL_ROW)


@kernel
def splat(keys: Array, cells: Array, points: Array, values: Array, cell: float, now: float, oldest: float) -> None:
    """Adds each of `values`, (N,), to the eight cells around its point, with trilinear weights."""
    wanted, slots, fractions = _corners(keys, points, cell)
    for index in range(len(points)):
        u, v, w = triple(fractions, index, 0)
        for corner in range(8):
            weight = (u if corner & 1 else 1 - u) * (v if corner & 2 else 1 - v) * (w if corner & 4 else 1 - w)
            at = 8 * index + corner
            _prefetch_ahead(cells, slots, at)
            slot: Any = np.uint64(slot_for_writing(keys, wanted[at], slots[at], cells, LAST_SEEN, oldest))
            cells[slot, LAST_SEEN] = now
            weight *= cells[slot, WEIGHT] < INTENSITY_KERNEL.most_weight  # a branch would often be mispredicted
            cells[slot, WEIGHT] += weight
            cells[slot, TOTAL] += weight * values[index]


@kernel
def interpolate(keys: Array, cells: Array, points: Array, cell: float, oldest: float) -> Array:
    """Returns (N, 5): each point's value, its gradient per metre, and the filled share of the cells around it."""
    _, slots, fractions = _corners(keys, points, cell)
    result = np.zeros((len(points), 5))
    for index in range(len(points)):
        u, v, w = triple(fractions, index, 0)
        fill = total = 0.0  # the sums of weights and of weighted values
        fill_gradient = total_gradient = (0.0, 0.0, 0.0)
        for corner in range(8):
            _prefetch_ahead(cells, slots, 8 * index + corner)
            slot = slots[8 * index + corner]
            weight, weighted, last_seen = triple(cells, max(slot, 0), 0)
            is_filled = (slot >= 0) & (last_seen >= oldest)
            a, da = (u, 1.0) if corner & 1 else (1 - u, -1.0)
            b, db = (v, 1.0) if corner & 2 else (1 - v, -1.0)
            c, dc = (w, 1.0) if corner & 4 else (1 - w, -1.0)
            share = is_filled / (weight + INTENSITY_KERNEL.half_confidence_weight)
            confidence, confident_value, gradient = (
                weight * share,
                weighted * share,
                (da * b * c, a * db * c, a * b * dc),
            )
            fill, fill_gradient = fill + confidence * a * b * c, step(fill_gradient, gradient, confidence)
            total, total_gradient = total + confident_value * a * b * c, step(total_gradient, gradient, confident_value)
        if fill > 1e-6:
            result[index, 0], result[index, 4] = total / fill, fill
            put(result, index, 1, step(total_gradient, fill_gradient, -total / fill), 1 / (fill * cell))
    return result


@kernel
def intensity_rows(
    points: Array, times: Array, origin: Array, gradients: Array, residuals: Array, sigma: float
) -> Array:
    """Builds a whitened row of kernels/residuals.py for each intensity residual (equation 16 of docs/estimator.md).

    times: (N,), seconds from the end of the sweep.
    origin: (3,), metres, the sensor's position in the map's frame.
    gradients: (N, 3), of the map's log reflectance, per metre, along the map's axes.
    residuals: (N,), in log reflectance, as is `sigma`.
    """
    rows = np.empty((len(points), ROW), np.float32)
    for index in range(len(points)):
        ray = (points[index, 0] - origin[0], points[index, 1] - origin[1], points[index, 2] - origin[2])
        scale = 1 / math.sqrt(sigma**2 + residuals[index] ** 2 / INTENSITY_KERNEL.cauchy_width)  # a Cauchy kernel
        scale /= math.sqrt(1 + dot(ray, ray) / INTENSITY_KERNEL.half_weight_squared_range)
        write_row(rows, index, triple(gradients, index, 0), ray, times[index], residuals[index], scale)
    return rows
