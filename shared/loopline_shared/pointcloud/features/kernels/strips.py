"""Finds nearest neighbours among points that lie in strips across y, each strip sorted by x."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

# An entry packs a squared distance, in steps of the squared reach, above a point's index, so min and max sort both.
_STEPS = 1 << 30
_INDEX_BITS = 32


@leaf
def _first_beyond(points: Array, low: int, high: int, x: float) -> int:
    while low < high:
        middle = (low + high) >> 1
        is_before = points[middle, 0] < x
        low = middle + 1 if is_before else low
        high = high if is_before else middle
    return low


@kernel
def nearest_in_strips(
    strips: tuple[Array, Array, Array, float, float], queries: Array, reach: float, slots: tuple[int, ...]
) -> Array:
    """Returns (Q, K) indices of each query's nearest points, nearest first, with N where none is within reach.

    strips: the sorted points, (N, 3); their original indices, (N,); the row at which each strip starts, (S + 1,); the
        lowest y; and a strip's height.
    queries: (Q, 3), in the frame and unit of the points.
    slots: any tuple of length K. The compiler knows a tuple's length, and then unrolls the sorting.
    """
    points, indices, starts, bottom, height = strips
    found = np.full((len(queries), len(slots)), len(points))
    best = np.empty(len(slots), np.int64)
    step = reach * reach / _STEPS
    for row in range(len(queries)):
        x, y, z = queries[row, 0], queries[row, 1], queries[row, 2]
        if not abs(x) + abs(y) + abs(z) < 1e9:
            continue
        level = (y - bottom) / height
        best[:] = (_STEPS << _INDEX_BITS) + len(points)
        side = 1 if level % 1 > 0.5 else -1
        for visit in range(2 * int(reach / height) + 3):  # outwards, on alternate sides
            strip = math.floor(level) + (side if visit & 1 else -side) * ((visit + 1) >> 1)
            room = (best[-1] >> _INDEX_BITS) * step - (height * max(strip - level, level - strip - 1, 0.0)) ** 2
            if room <= 0:
                break
            if not 0 <= strip < len(starts) - 1:
                continue
            width, end = math.sqrt(room), starts[strip + 1]
            for at in range(np.uint64(_first_beyond(points, starts[strip], end, x - width)), np.uint64(end)):
                if points[at, 0] > x + width:
                    break
                square = (points[at, 0] - x) ** 2 + (points[at, 1] - y) ** 2 + (points[at, 2] - z) ** 2
                entry = (int(min(square / step, 1.5 * _STEPS)) << _INDEX_BITS) + indices[at]
                for slot in range(len(slots)):
                    best[slot], entry = min(best[slot], entry), max(best[slot], entry)
        for slot in range(len(slots)):
            found[row, slot] = best[slot] & ((1 << _INDEX_BITS) - 1)
    return found
