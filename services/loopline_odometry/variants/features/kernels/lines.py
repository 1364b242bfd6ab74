"""Roughness along a scan line, as in LOAM."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel

REACH = 5  # neighbours on each side


@kernel
def roughness(points: Array, intensity: Array) -> tuple[Array, Array]:
    """Each point's distance from its neighbours' mean, and the relative step in intensity across it."""
    bends, steps = np.zeros(len(points), np.float32), np.zeros(len(points), np.float32)
    for index in range(REACH, len(points) - REACH):
        x = y = z = before = after = 0.0
        for offset in range(1, REACH + 1):
            x += points[index - offset, 0] + points[index + offset, 0] - 2 * points[index, 0]
            y += points[index - offset, 1] + points[index + offset, 1] - 2 * points[index, 1]
            z += points[index - offset, 2] + points[index + offset, 2] - 2 * points[index, 2]
            before += intensity[index - offset]
            after += intensity[index + offset - 1]
        bends[index] = math.sqrt(x * x + y * y + z * z) / (2 * REACH)
        steps[index] = abs(after - before) / (after + before + 0.1 * REACH)
    return bends, steps


@kernel
def peaks(scores: Array, ranges: Array) -> Array:
    """The local maxima above 1, but for those just behind something nearer: such an edge is only its shadow."""
    found, count = np.empty(len(scores), np.int64), 0
    for index in range(REACH, len(scores) - REACH):
        if scores[index] > 1:
            is_edge = True
            for other in range(index - REACH, index + REACH + 1):
                is_beside = ranges[other] < 1.05 * ranges[index] + 0.3
                is_edge &= ranges[other] > 0.95 * ranges[index] - 0.3 and not (
                    is_beside and scores[other] > scores[index]
                )
            found[count] = index
            count += is_edge
    return found[:count]
