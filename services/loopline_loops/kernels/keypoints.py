"""Computes local shape descriptors in level clouds, and finds the most similar ones."""

import math

import numpy as np

from loopline_loops.kernels.thresholds import KERNELS
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple
from loopline_shared.kernels.jit import kernel, leaf

_RINGS = KERNELS.spin_rings
_LAYERS = KERNELS.spin_layers
LENGTH = _RINGS * _LAYERS + 2


@leaf
def _spin_bins(xs: Array, ys: Array, zs: Array, centre: Triple, radius: float, bins: Array) -> int:
    """Begins `bins` with the bin of each point that falls into the spin image, and returns how many do."""
    rings_per_metre, layers_per_metre = np.float32(_RINGS / radius), np.float32(_LAYERS / radius)
    for index in range(len(xs)):  # without a branch, so that it vectorizes
        dx, dy = xs[index] - centre[0], ys[index] - centre[1]
        ring = math.sqrt(dx * dx + dy * dy) * rings_per_metre
        layer = (zs[index] - centre[2]) * layers_per_metre + np.float32(_LAYERS / 2)
        is_inside = (ring < _RINGS) & (layer >= 0) & (layer < _LAYERS)
        bins[index] = np.int32(ring) * _LAYERS + np.int32(layer) if is_inside else -1
    count = 0
    for index in range(len(xs)):
        found = bins[index]
        bins[np.uint64(count)] = found
        count += found >= 0
    return count


@kernel
def describe_keypoints(keypoints: Array, cloud: Array, radius: float) -> Array:
    """Returns (K, LENGTH): each keypoint's spin image about the vertical, followed by its own height.

    `keypoints` (K, 3) and `cloud` (N, 3) are in metres in a level frame whose z counts from the ground. `cloud` is
    sorted by x.
    """
    descriptors = np.zeros((len(keypoints), LENGTH), np.float32)
    xs, ys, zs = cloud[:, 0].copy(), cloud[:, 1].copy(), cloud[:, 2].copy()
    bins = np.empty(len(cloud), np.int32)
    for index in range(len(keypoints)):
        x, y, z = keypoints[index, 0], keypoints[index, 1], keypoints[index, 2]
        first, end = np.searchsorted(xs, x - radius), np.searchsorted(xs, x + radius)
        total = _spin_bins(xs[first:end], ys[first:end], zs[first:end], (x, y, z), radius, bins)
        for each in bins[:total]:
            descriptors[index, each] += 1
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
