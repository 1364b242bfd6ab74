"""Keeps the first point in each grid cell, in one pass."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.cells import EMPTY, cell_key, scatter
from loopline_shared.kernels.jit import kernel


@kernel
def thin(points: Array, cell: float, min_range: float, max_range: float) -> Array:
    """Indices of the kept points, rising. Points outside the range limits, or not finite, are dropped."""
    size = 1 << 14
    seen = np.zeros(size, np.int64)
    kept = np.empty(len(points), np.int64)
    count, previous, scale = 0, EMPTY, 1.0 / cell
    for index in range(len(points)):
        x, y, z = points[index, 0], points[index, 1], points[index, 2]
        if not min_range**2 <= x * x + y * y + z * z <= max_range**2:
            continue
        key = cell_key(math.floor(x * scale), math.floor(y * scale), math.floor(z * scale), 0)
        if key == previous:
            continue
        previous = key
        slot = scatter(key, size)
        while seen[slot] != key and seen[slot] != EMPTY:
            slot = (slot + 1) & (size - 1)
        if seen[slot] == EMPTY:
            seen[slot], kept[count] = key, index
            count += 1
            if 2 * count > size:
                seen = _grown(seen)
                size = len(seen)
    return kept[:count]


@kernel
def _grown(seen: Array) -> Array:
    larger = np.zeros(4 * len(seen), np.int64)
    for key in seen:
        if key != EMPTY:
            slot = scatter(key, len(larger))
            while larger[slot] != EMPTY:
                slot = (slot + 1) & (len(larger) - 1)
            larger[slot] = key
    return larger
