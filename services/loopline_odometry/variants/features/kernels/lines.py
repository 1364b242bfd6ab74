"""Curvature along a scan line, as in LOAM."""

import math

import numpy as np

from loopline_odometry.variants.features.kernels.thresholds import FEATURES
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel


@kernel
def curvature(points: Array, intensity: Array) -> tuple[Array, Array]:
    """Gives each point's metres from its neighbours' mean, and the relative step in intensity across it.

    The N x 3 points and their N intensities are in the order of their scan lines.
    """
    reach = FEATURES.neighbours
    curvatures, steps = np.zeros(len(points), np.float32), np.zeros(len(points), np.float32)
    for index in range(reach, len(points) - reach):
        x = y = z = before = after = 0.0
        for offset in range(1, reach + 1):
            x += points[index - offset, 0] + points[index + offset, 0] - 2 * points[index, 0]
            y += points[index - offset, 1] + points[index + offset, 1] - 2 * points[index, 1]
            z += points[index - offset, 2] + points[index + offset, 2] - 2 * points[index, 2]
            before += intensity[index - offset]
            after += intensity[index + offset - 1]
        curvatures[index] = math.sqrt(x * x + y * y + z * z) / (2 * reach)
        steps[index] = abs(after - before) / (after + before + FEATURES.intensity_floor * reach)
    return curvatures, steps


@kernel
def incidence(points: Array) -> Array:
    """Gives the cosine of each point's incidence, as far as its scan line shows: the sine between ray and line."""
    reach = FEATURES.neighbours
    cosines = np.ones(len(points), np.float32)
    for index in range(reach, len(points) - reach):
        along = line = ray = 0.0
        for axis in range(3):
            step = points[index + reach, axis] - points[index - reach, axis]
            along += step * points[index, axis]
            line += step * step
            ray += points[index, axis] ** 2
        if along * along < line * ray:
            cosines[index] = math.sqrt(1 - along * along / (line * ray))
    return cosines


@kernel
def reflectance_steps(intensity: Array, usual: Array, step: float, least_intensity_step: float) -> Array:
    """Gives the step in intensity over `usual` across each of N points, as a share of the least that counts.

    That least is `step` of the sum of both sides, and more where the returns are so faint that noise would pass.
    """
    reach = FEATURES.neighbours
    reflectance, steps = intensity / usual, np.zeros(len(intensity), np.float32)
    for index in range(reach, len(intensity) - reach):
        before = after = 0.0
        for offset in range(reach):
            before += reflectance[index - offset - 1]
            after += reflectance[index + offset]
        steps[index] = abs(after - before) / (step * (after + before) + reach * least_intensity_step / usual[index])
    return steps


@kernel
def peaks(scores: Array, ranges: Array) -> Array:
    """Gives the indices of local maxima above 1. One just behind something nearer is only its shadow, and left out."""
    reach = FEATURES.neighbours
    found, count = np.empty(len(scores), np.int64), 0
    for index in range(reach, len(scores) - reach):
        if scores[index] > 1:
            is_edge = True
            for other in range(index - reach, index + reach + 1):
                is_beside = ranges[other] < FEATURES.farther_share * ranges[index] + FEATURES.range_gap
                is_clear = ranges[other] > FEATURES.nearer_share * ranges[index] - FEATURES.range_gap
                is_edge &= is_clear and not (is_beside and scores[other] > scores[index])
            found[count] = index
            count += is_edge
    return found[:count]
