"""Finds the plane that most points lie on. A plane is a unit normal n and an offset d, with n.p + d the height."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import triple, xyz


@leaf
def _from(point: Triple, origin: Triple) -> Triple:
    return point[0] - origin[0], point[1] - origin[1], point[2] - origin[2]


@kernel
def best_inliers(points: Array, draws: Array, tolerance: float, up: Triple, least_cosine: float) -> Array:
    """Returns which of (N, 3) points lie within `tolerance` of the best plane through three of them.

    draws: (3, trials), from 0 to 1, which choose the three for each trial.
    up: a unit vector, to which the normal's cosine must be at least `least_cosine`.
    """
    flat = points.ravel()
    best, is_inlier, most = np.zeros(len(points), np.bool_), np.empty(len(points), np.bool_), 0
    for trial in range(draws.shape[1]):
        corner = triple(points, int(draws[0, trial] * len(points)), 0)
        second, third = int(draws[1, trial] * len(points)), int(draws[2, trial] * len(points))
        normal = cross(_from(triple(points, second, 0), corner), _from(triple(points, third, 0), corner))
        length = math.sqrt(dot(normal, normal))
        if not (length > tolerance**2 and abs(dot(normal, up)) >= least_cosine * length):
            continue
        count, offset = 0, dot(normal, corner)
        for index in range(len(points)):
            is_near = abs(dot(normal, xyz(flat, index)) - offset) < tolerance * length
            is_inlier[index] = is_near
            count += is_near
        if count > most:
            best, is_inlier, most = is_inlier, best, count
    return best
