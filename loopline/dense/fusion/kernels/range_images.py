"""Keeps the free space of a scan as a range image, and asks such images about points.

An image is (rows, IMAGE.columns) uint8: the free range in steps of IMAGE.step, or 0 where nothing is known.
"""

import math

import numpy as np

from loopline.dense.fusion.kernels.thresholds import IMAGE
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel, leaf

NO_RETURN = 255


@leaf
def _project(points: Array, lidar_from_points: Array, pixels: Array, ranges: Array) -> None:
    """Fills in the flat pixel and the range of (3, N) float32 points. Columns are even along |x| + |y| = 1."""
    m, one, tiny = lidar_from_points, np.float32(1), np.float32(1e-6)
    half_rows, quarter_columns = np.float32(IMAGE.rows / 2), np.float32(IMAGE.columns / 4)
    a, b, c, d, e, f = m[0, 0], m[0, 1], m[0, 2], m[0, 3], m[1, 0], m[1, 1]
    g, h, i, j, k, n = m[1, 2], m[1, 3], m[2, 0], m[2, 1], m[2, 2], m[2, 3]
    for index in range(points.shape[1]):
        u, v, w = points[0, index], points[1, index], points[2, index]
        x, y, z = a * u + b * v + c * w + d, e * u + f * v + g * w + h, i * u + j * v + k * w + n
        distance = np.sqrt(x * x + y * y + z * z) + tiny
        quarters = one + one + np.float32(math.copysign(one - x / (abs(x) + abs(y) + tiny), y))
        row = min(np.int32((z / distance + one) * half_rows), np.int32(IMAGE.rows - 1))
        pixels[index] = row * IMAGE.columns + min(np.int32(quarters * quarter_columns), np.int32(IMAGE.columns - 1))
        ranges[index] = distance


@kernel
def nearest_returns(points: Array, lidar_from_points: Array) -> Array:
    """Returns the nearest of (3, N) float32 points in each pixel and in those left and right of it; 255 for none."""
    pixels, ranges = np.empty(points.shape[1], np.int32), np.empty(points.shape[1], np.float32)
    _project(points, lidar_from_points, pixels, ranges)
    image = np.full(IMAGE.rows * IMAGE.columns, NO_RETURN, np.uint8)
    for index in range(len(pixels)):
        row, steps = pixels[index] // IMAGE.columns, min(int(ranges[index] / IMAGE.step), NO_RETURN - 1)
        for side in range(-1, 2):
            pixel = row * IMAGE.columns + (pixels[index] + side) % IMAGE.columns
            image[pixel] = min(image[pixel], steps)
    return image.reshape(IMAGE.rows, IMAGE.columns)


@kernel
def free_ranges(nearest: Array) -> Array:
    """Returns the image in which a pixel has the least of its own return and of the next one above and below.

    Without a return on both sides nothing is known. So the ground, between two beams that graze it, is never free.
    """
    image = nearest.copy()
    for is_upwards in (True, False):
        last, age = np.zeros(IMAGE.columns, np.uint8), np.zeros(IMAGE.columns, np.uint8)
        for step in range(len(image)):
            row = step if is_upwards else len(image) - 1 - step
            own, free = nearest[row], image[row]
            for column in range(IMAGE.columns):
                free[column] = min(free[column], last[column])
                is_return = own[column] != NO_RETURN
                age[column] = np.uint8(0) if is_return else np.uint8(age[column] + 1)
                kept = last[column] if age[column] < IMAGE.widest_gap else np.uint8(0)
                last[column] = own[column] if is_return else kept
    return image


@kernel
def add_votes(
    votes: Array, points: Array, image: Array, first_row: int, lidar_from_points: Array, margin: float, reach: float
) -> None:
    """Counts in `votes`, (2, N), whether a scan saw through each of (3, N) float32 points, and whether it saw it.

    Both are by `margin`, and only for points within `reach`, in metres. The image's first row is all zeros.
    """
    pixels, ranges = np.empty(points.shape[1], np.int32), np.empty(points.shape[1], np.float32)
    _project(points, lidar_from_points, pixels, ranges)
    flat, free = image.reshape(-1), np.empty(len(pixels), np.uint8)
    for index in range(len(pixels)):
        pixel = np.uint64(pixels[index] - first_row * IMAGE.columns)
        free[index] = flat[pixel if pixel < np.uint64(len(flat)) else np.uint64(0)]
    through, seen, near, far = votes[0], votes[1], np.float32(margin), np.float32(reach)
    for index in range(len(pixels)):
        beyond = np.float32(free[index]) * np.float32(IMAGE.step) - ranges[index]
        through[index] += (ranges[index] < far) & (beyond > near)
        seen[index] += (ranges[index] < far) & (abs(beyond) <= near)
