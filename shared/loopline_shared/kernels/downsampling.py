"""Downsamples a cloud to the first point in each grid cell, without a branch that depends on the data."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.thresholds import HASHING

_BIAS = np.float32(1 << 17)  # makes cell numbers positive, so that a cast rounds them down


@kernel
def downsample(points: Array, cell: float, min_range: float, max_range: float) -> Array:
    """Returns the indices of the points to keep, rising.

    `points` is (N, 3), in metres, in any frame; ranges count from that frame's origin. Points that are outside the
    range limits, or not finite, are dropped. A cell is marked by one bit at its hash. Fewer than 2 % of cells find
    their bit taken, and lose their point.
    """
    bits = HASHING.least_hash_bits
    while 1 << bits < HASHING.bits_per_point * len(points):
        bits += 1
    flat = points.reshape(-1)
    hashes = np.empty(len(points), np.uint32)
    scale = np.float32(1 / cell)
    nearest, farthest = np.float32(min_range**2), np.float32(max_range**2)
    for index in range(len(points)):
        x, y, z = flat[3 * index], flat[3 * index + 1], flat[3 * index + 2]
        mixed = np.uint32(np.int32(x * scale + _BIAS) * 0x1E35A7BD + np.int32(y * scale + _BIAS) * 0x2C1B3C6D)
        mixed = np.uint32(mixed + np.int32(z * scale + _BIAS) * 0x297A2D39)
        mixed = np.uint32(np.uint32(mixed ^ (mixed >> 15)) * np.uint32(0x85EBCA6B))
        squared = x * x + y * y + z * z
        hashes[index] = mixed >> (32 - bits) if (squared >= nearest) & (squared <= farthest) else 0
    # Most points share the cell of the one before. Dropping those first spares the table its slowest reads.
    kept, candidates, previous = np.empty(len(points) + 1, np.uint32), np.uint64(0), np.uint32(0)
    for index in range(len(points)):
        kept[candidates] = index
        candidates += np.uint64(hashes[index] != previous)  # a branch here would often be mispredicted
        previous = hashes[index]
    seen = np.zeros(1 << (bits - 5), np.uint32)
    seen[0] = 1  # hash 0 stands for a dropped point
    count = np.uint64(0)
    for candidate in range(candidates):
        point = kept[count] = kept[candidate]
        word, bit = np.uint64(hashes[point] >> 5), np.uint32(1 << (hashes[point] & 31))
        count += np.uint64(seen[word] & bit == 0)
        seen[word] |= bit
    return kept[:count].astype(np.int64)
