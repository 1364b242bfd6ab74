"""Counts, dilates and closes on a grid of cells. Positions are x along columns and y along rows, in cells."""

import math

import numpy as np
from scipy import ndimage

from loopline_shared.arrays import Array


def is_inside(positions: Array, shape: tuple[int, ...]) -> Array:
    """Tells which `positions` (N x 2 or more) are on a grid of `shape`."""
    x, y = positions[:, 0], positions[:, 1]
    return (x >= 0) & (x < shape[1]) & (y >= 0) & (y < shape[0])


def cells_of(positions: Array) -> tuple[Array, Array]:
    """Returns the rows and the columns (N each) of `positions` (N x 2 or more), which are on the grid."""
    return positions[:, 1].astype(int), positions[:, 0].astype(int)


def marked(positions: Array, shape: tuple[int, ...]) -> Array:
    """Tells which cells of a grid of `shape` hold one of `positions` (N x 2 or more), which are on it."""
    is_marked = np.zeros(shape, bool)
    is_marked[cells_of(positions)] = True
    return is_marked


def sum_around(values: Array, window: int) -> Array:
    """Returns the sum of `values` (H x W) in the square of `window` cells around each."""
    ones = np.ones(window)
    across = ndimage.correlate1d(values.astype(np.float32), ones, axis=1, mode="constant")
    return ndimage.correlate1d(across, ones, axis=0, mode="constant")


def dilated(is_marked: Array, radius: float) -> Array:
    """Tells which cells (H x W, or layers of them) are within `radius` cells of a marked one, faster than SciPy."""
    squared = round(radius**2, 6)  # 0.3 / 0.1 is just under 3
    is_near, wide, half = np.zeros_like(is_marked), is_marked.copy(), 0
    for offset in range(math.isqrt(int(squared)), -1, -1):
        while (half + 1) ** 2 + offset**2 <= squared:
            half += 1
            wide[:, half:] |= is_marked[:, :-half]
            wide[:, :-half] |= is_marked[:, half:]
        is_near[offset:] |= wide[: len(wide) - offset]
        is_near[: len(wide) - offset] |= wide[offset:]
    return is_near


def closed(is_marked: Array, radius: float) -> Array:
    """Adds the cells (H x W) that no disc of `radius` cells covers without a marked one. Outlines do not grow."""
    return ~dilated(~dilated(is_marked, radius), radius)
