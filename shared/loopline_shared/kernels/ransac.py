"""Finds the plane that most points lie on. A plane is a unit normal n and an offset d, with n.p + d the height."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot, eigenvalues, eigenvector, plus_square, step
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.voxels import put, triple, xyz


@kernel
def best_plane(points: Array, draws: Array, tolerance: float, up: Triple, least_cosine: float) -> tuple[Array, int]:
    """Tries planes through three of (N, 3) points. Returns the fit to the best one's inliers, and their count.

    draws: (3, trials), from 0 to 1, which choose the three for each trial.
    up: a unit vector, to which the normal's cosine must be at least `least_cosine`.
    """
    flat = points.ravel()
    best, is_inlier, most = np.zeros(len(points), np.bool_), np.empty(len(points), np.bool_), 0
    for trial in range(draws.shape[1]):
        corner = triple(points, int(draws[0, trial] * len(points)), 0)
        second, third = int(draws[1, trial] * len(points)), int(draws[2, trial] * len(points))
        normal = cross(step(triple(points, second, 0), corner, -1.0), step(triple(points, third, 0), corner, -1.0))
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
    return _fitted(points, best), most


@kernel
def _fitted(points: Array, is_inlier: Array) -> Array:
    """Returns the least-squares plane of the inliers. Its normal is zero if they have none."""
    count, centre = 1e-300, (0.0, 0.0, 0.0)
    for index in range(len(points)):
        weight = np.float64(is_inlier[index])
        count, centre = count + weight, step(centre, triple(points, index, 0), weight)
    centre, scatter = step((0.0, 0.0, 0.0), centre, 1 / count), (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    for index in range(len(points)):
        if is_inlier[index]:
            scatter = plus_square(scatter, step(triple(points, index, 0), centre, -1.0))
    normal, plane = eigenvector(scatter, eigenvalues(scatter)[0]), np.empty(4)
    plane[0], plane[1], plane[2], plane[3] = normal[0], normal[1], normal[2], -dot(normal, centre)
    return plane


@kernel
def low_and_near(points: Array, stride: int, up: Triple, depth: float, radius: float) -> Array:
    """Returns (M, 3) float64: those of every `stride`th point that are `depth` below the origin, within `radius`."""
    chosen, count = np.empty((len(points) // stride + 2, 3)), 0
    for index in range(0, len(points), stride):
        point = triple(points, index, 0)
        put(chosen, count, 0, point, 1.0)
        count += (dot(point, up) < -depth) & (dot(point, point) < radius * radius)
    return chosen[:count]
