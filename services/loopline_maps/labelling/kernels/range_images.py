"""Builds a scan's image of free space and tests points against it, as `FreeSpace` does in plain NumPy.

An image is (rows, 2 * rows) float32, by elevation and azimuth. Points are (N, 3) float32, in metres, in level axes.
"""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

_PI = np.float32(math.pi)
_HALF_PI = np.float32(math.pi / 2)
_TINY = np.float32(1e-30)
_NAN, _INFINITY = np.float32(math.nan), np.float32(math.inf)
# atan(t) / t on [0, 1] as a polynomial in t^2, from a least-squares fit. It is as good as float32.
_C0, _C1, _C2, _C3, _C4, _C5, _C6, _C7 = np.array(
    [0.99999925, -0.33329538, 0.19943078, -0.13892024, 0.09601612, -0.05538107, 0.0215088, -0.00396013], np.float32
)


@leaf
def _angle(y: float, x: float) -> float:
    """Returns atan2(y, x) without a library call, so that a loop over points can vectorize."""
    t = min(abs(x), abs(y)) / (max(abs(x), abs(y)) + _TINY)
    s = t * t
    angle = t * (_C0 + s * (_C1 + s * (_C2 + s * (_C3 + s * (_C4 + s * (_C5 + s * (_C6 + s * _C7)))))))
    angle = _HALF_PI - angle if abs(y) > abs(x) else angle
    angle = _PI - angle if x < 0 else angle
    return -angle if y < 0 else angle


@kernel
def locate(coordinates: Array, offset: Array, rows: int, bins: Array, ranges: Array) -> None:
    """Fills `bins` (N, int32) and `ranges` (N) with each point's flat index in an image, and its range in metres.

    `coordinates` (3 N) are the flattened points. Adding `offset` (3) counts them from the image's sensor.
    """
    east, north, up = offset[0], offset[1], offset[2]
    scale, last_row, last_column = np.float32(rows / math.pi), np.float32(rows - 1), np.float32(2 * rows - 1)
    for index in range(len(bins)):
        x, y, z = coordinates[3 * index] + east, coordinates[3 * index + 1] + north, coordinates[3 * index + 2] + up
        horizontal = x * x + y * y
        row = (_angle(z, np.sqrt(horizontal)) + _HALF_PI) * scale
        column = (_angle(y, x) + _PI) * scale
        # In this form a NaN lands in the image too.
        row, column = row if row < last_row else last_row, column if column < last_column else last_column
        bins[index] = np.int32(row) * np.int32(2 * rows) + np.int32(column)
        ranges[index] = np.sqrt(horizontal + z * z)


@kernel
def fill_free_space(bins: Array, ranges: Array, image: Array, beside: Array) -> None:
    """Fills `image` with the metres of free space, or NaN, from a scan's located points. `beside` is scratch."""
    rows, columns = image.shape
    nearest = image.reshape(-1)
    for index in range(len(nearest)):
        nearest[index] = _INFINITY
    for index in range(len(bins)):
        at = np.uint32(bins[index])
        nearest[at] = min(nearest[at], ranges[index])
    for row in range(rows):
        own, spread = image[row], beside[row]
        for column in range(columns - 2):
            spread[column + 1] = min(own[column], own[column + 1], own[column + 2])
        spread[0] = min(own[-1], own[0], own[1])
        spread[-1] = min(own[-2], own[-1], own[0])
    for row in range(rows):
        below, level, above, free = beside[row - 1], beside[row], beside[(row + 1) % rows], image[row]
        for column in range(columns):
            upper = min(level[column], above[column])
            free[column] = min(upper, below[column]) if max(upper, below[column]) < _INFINITY else _NAN


@kernel
def add_views(free_to: Array, bins: Array, ranges: Array, margin: float, tolerance: float, counts: Array) -> None:
    """Counts in `counts` (2, N) the located points that the flat image `free_to` saw through, and saw or saw through.

    A beam must go past a point by `margin` metres and `tolerance` times its range.
    """
    fixed, relative = np.float32(margin), np.float32(tolerance)
    seen_through, in_view = counts[0], counts[1]
    for index in range(len(bins)):
        beyond, allowed = free_to[np.uint32(bins[index])] - ranges[index], fixed + relative * ranges[index]
        seen_through[index] += beyond > allowed
        in_view[index] += beyond > -allowed
