"""Picks a sweep's points out of a scan, and weighs their matches."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import dot
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.prefetch import prefetch
from loopline_shared.kernels.voxels import MATCH_VARIANCE, xyz

_AHEAD = 32  # points for which memory is asked before they are read


@kernel
def take_points(points: Array, times: Array, intensity: Array, kept: Array) -> tuple[Array, Array, Array, float]:
    """Gives the `kept` rows of N x 3 points and of their N times and intensities, and the earliest time or else 0.

    A time or an intensity that is not finite becomes 0, and so do all if its array is empty.
    """
    taken, flat = np.empty((len(kept), 3), np.float32), points.ravel()
    taken_times, taken_intensity = np.zeros(len(kept), np.float32), np.zeros(len(kept), np.float32)
    for index in range(len(kept)):
        ahead, source = kept[np.uint64(min(index + _AHEAD, len(kept) - 1))], np.uint64(kept[index])
        prefetch(flat, 3 * ahead)
        prefetch(times, ahead)
        prefetch(intensity, ahead)
        taken[index, 0], taken[index, 1], taken[index, 2] = xyz(flat, kept[index])
        if len(times):
            taken_times[index] = times[source]
        if len(intensity):
            taken_intensity[index] = intensity[source]
    earliest = np.float32(0)
    for index in range(len(kept)):
        time = taken_times[index] = taken_times[index] if math.isfinite(taken_times[index]) else np.float32(0)
        taken_intensity[index] = taken_intensity[index] if math.isfinite(taken_intensity[index]) else np.float32(0)
        earliest = min(earliest, time)
    return taken, taken_times, taken_intensity, float(earliest)


@kernel
def penalise_thick_planes(matches: Array, points: Array, sigma: float, sigma_per_metre: float, factor: float) -> None:
    """Multiplies by `factor` each variance of N `matches` that exceeds what a solid surface has at that point's range.

    `points` are N x 3 in the LiDAR frame. A solid surface's sigma in metres grows linearly with the range.
    """
    flat = points.ravel()
    for index in range(len(points)):
        point, variance = xyz(flat, index), matches[index, MATCH_VARIANCE]
        is_thick = variance > (sigma + sigma_per_metre * math.sqrt(dot(point, point))) ** 2
        matches[index, MATCH_VARIANCE] = variance * (1 + (factor - 1) * is_thick)
