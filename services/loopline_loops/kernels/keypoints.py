"""Computes local shape descriptors in level clouds, and finds the most similar ones."""

import math

import numpy as np

from loopline_loops.kernels.thresholds import KERNELS
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel

_RINGS = KERNELS.spin_rings
_LAYERS = KERNELS.spin_layers
LENGTH = _RINGS * _LAYERS + 2


@kernel
def describe_keypoints(keypoints: Array, cloud: Array, radius: float) -> Array:
    """Returns (K, LENGTH): each keypoint's spin image about the vertical, followed by its own height.

    `keypoints` (K, 3) and `cloud` (N, 3) are in metres in a level frame whose z counts from the ground. `cloud` is
    sorted by x.
    """
    descriptors = np.zeros((len(keypoints), LENGTH), np.float32)
    xs = cloud[:, 0].copy()
    for index in range(len(keypoints)):
        x, y, z = keypoints[index, 0], keypoints[index, 1], keypoints[index, 2]
        total = 0
        for other in range(np.searchsorted(xs, x - radius), np.searchsorted(xs, x + radius)):
            squared = (cloud[other, 0] - x) ** 2 + (cloud[other, 1] - y) ** 2
            layer = math.floor((cloud[other, 2] - z) / radius * _LAYERS + _LAYERS / 2)
            if squared < radius**2 and 0 <= layer < _LAYERS:
                descriptors[index, min(int(math.sqrt(squared) / radius * _RINGS), _RINGS - 1) * _LAYERS + layer] += 1
                total += 1
        for column in range(LENGTH):  # roots of shares, so that the point density matters little
            descriptors[index, column] = math.sqrt(descriptors[index, column] / max(total, 1))
        descriptors[index, LENGTH - 1] = z / radius * KERNELS.height_weight
    return descriptors


@kernel
def nearest_rows(distances: Array, count: int) -> Array:
    """Returns (N, count): the columns of the smallest values in each row of `distances` (N, M), smallest first."""
    nearest = np.zeros((len(distances), count), np.int64)
    best = np.empty(count, np.float32)
    for row in range(len(distances)):
        best[:] = np.inf
        for column in range(distances.shape[1]):
            place = count
            while place > 0 and distances[row, column] < best[place - 1]:
                place -= 1
                if place + 1 < count:
                    best[place + 1], nearest[row, place + 1] = best[place], nearest[row, place]
            if place < count:
                best[place], nearest[row, place] = distances[row, column], column
    return nearest
