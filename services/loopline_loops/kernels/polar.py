"""Builds polar grids around a viewpoint, and compares them at every yaw."""

import math
from typing import Any

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import xyz

# The shape of a stored scan context.
RINGS = 20
SECTORS = 60

_QUADRANT = SECTORS // 4
_EDGE_SLOPES = tuple(np.float32(math.tan(edge * 2 * math.pi / SECTORS)) for edge in range(1, _QUADRANT))


@leaf
def _sector(x: Any, y: Any) -> int:
    """Returns a direction's sector, counted from -x towards -y. Unlike an arctangent, comparisons vectorize."""
    steeper = 0
    for edge in range(_QUADRANT - 1):
        steeper += abs(y) > abs(x) * _EDGE_SLOPES[edge]
    in_half = steeper if (x < 0) == (y < 0) else 2 * _QUADRANT - 1 - steeper
    return in_half if y < 0 else in_half + 2 * _QUADRANT


@kernel
def polar_maxima(points: Array, values: Array, x: float, y: float, radius: float) -> Array:
    """Returns (RINGS, SECTORS): the greatest of `values` (N,) in each bin around (x, y), or 0 where it is empty.

    `points` (N, 3), `x`, `y` and `radius` are in metres in a level frame.
    """
    flat, bins = points.reshape(-1), np.empty(len(points), np.uint16)
    rings_per_metre = np.float32(RINGS / radius)
    for index in range(len(points)):
        point = xyz(flat, index)
        dx, dy = point[0] - np.float32(x), point[1] - np.float32(y)
        rings = math.sqrt(dx * dx + dy * dy) * rings_per_metre
        bins[index] = np.int32(rings if rings < RINGS else np.float32(RINGS)) * SECTORS + _sector(dx, dy)
    grid = np.zeros((RINGS + 1) * SECTORS, np.float32)  # the last ring takes all that lies beyond
    for index in range(len(points)):
        grid[bins[index]] = max(grid[bins[index]], values[index])
    return grid.reshape(-1, SECTORS)[:RINGS]


@kernel
def column_distances(old: Array, new: Array) -> Array:
    """Returns (SECTORS,): for each circular shift of `old`'s columns, the mean cosine distance from `new`'s.

    Both are (rings, SECTORS). Only the columns that both have filled count.
    """
    # The columns are normalised, and the old ones are stored twice so that a circular shift is a slice.
    a, b = np.zeros((len(old), 2 * SECTORS), np.float32), np.zeros((len(new), SECTORS), np.float32)
    filled_a, filled_b = np.zeros(2 * SECTORS, np.float32), np.zeros(SECTORS, np.float32)
    for sector in range(SECTORS):
        length_a = length_b = 0.0
        for ring in range(len(old)):
            length_a += float(old[ring, sector]) ** 2
            length_b += float(new[ring, sector]) ** 2
        filled_a[sector] = filled_a[sector + SECTORS] = length_a > 0
        filled_b[sector] = length_b > 0
        for ring in range(len(old)):
            a[ring, sector] = a[ring, sector + SECTORS] = old[ring, sector] / math.sqrt(length_a + 1e-12)
            b[ring, sector] = new[ring, sector] / math.sqrt(length_b + 1e-12)
    cosines, counts = np.zeros(SECTORS, np.float32), np.zeros(SECTORS, np.float32)
    for sector in range(SECTORS):
        both = filled_a[sector:]
        for shift in range(SECTORS):
            counts[shift] += both[shift] * filled_b[sector]
        for ring in range(len(old)):
            row, value = a[ring, sector:], b[ring, sector]
            for shift in range(SECTORS):
                cosines[shift] += row[shift] * value
    for shift in range(SECTORS):
        cosines[shift] = 1 - cosines[shift] / max(counts[shift], 1.0)
    return cosines
