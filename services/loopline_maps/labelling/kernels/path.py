"""Finds the points that lie near a path."""

import math

from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel


@kernel
def mark_near(points: Array, samples: Array, spacing: float, box: Array, radius: float, is_near: Array) -> None:
    """Fills `is_near` (N) with whether each of `points` (N, 3) is within `radius` of one of `samples` (M, 3).

    Successive samples are at most `spacing` apart, and `box` (2, 3) holds their least and greatest coordinates. All
    are in metres, in one frame.
    """
    for index in range(len(points)):
        x, y, z = points[index, 0], points[index, 1], points[index, 2]
        outside = max(box[0, 0] - x, x - box[1, 0], box[0, 1] - y, y - box[1, 1], box[0, 2] - z, z - box[1, 2])
        is_near[index] = False
        at = 0 if outside < radius else len(samples)
        while at < len(samples):
            gap = math.sqrt((samples[at, 0] - x) ** 2 + (samples[at, 1] - y) ** 2 + (samples[at, 2] - z) ** 2) - radius
            if not gap >= 0:
                is_near[index] = gap < 0
                break
            at += 1 + int(min(gap / spacing, len(samples)))  # the samples between cannot close that gap
