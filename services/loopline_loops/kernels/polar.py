"""Builds polar grids around a viewpoint, and compares them at every yaw."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel

# The shape of a stored scan context.
RINGS = 20
SECTORS = 60


@kernel
def polar_maxima(points: Array, values: Array, x: float, y: float, radius: float) -> Array:
    """Returns (RINGS, SECTORS): the greatest of `values` (N,) in each bin around (x, y), or 0 where it is empty.

    `points` (N, 3), `x`, `y` and `radius` are in metres in a level frame.
    """
    grid = np.zeros((RINGS, SECTORS), np.float32)
    for index in range(len(points)):
        dx, dy = points[index, 0] - x, points[index, 1] - y
        ring = int(math.sqrt(dx * dx + dy * dy) * RINGS / radius)
        if ring < RINGS:
            sector = int((math.atan2(dy, dx) + math.pi) * SECTORS / (2 * math.pi)) % SECTORS
            grid[ring, sector] = max(grid[ring, sector], values[index])
    return grid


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
