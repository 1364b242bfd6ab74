"""Finds planes by RANSAC. A plane is (4,): a unit normal n and an offset d, where n.p + d is p's height above it."""

from functools import cache

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, rotation_between
from loopline_shared.kernels.ransac import best_plane, low_and_near
from loopline_shared.pointcloud.thresholds import GROUND_PLANE, RANSAC


def fit_plane(points: Array) -> Array:
    """Returns the least-squares plane of `points`, (N, 3), in metres."""
    centre = np.full(len(points), 1 / len(points)) @ points  # several times faster than their mean
    centred = points - centre
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    return np.append(normal, -normal @ centre)


def dominant_plane(
    points: Array, tolerance: float, up: Array | None = None, least_cosine: float = 0.0, trials: int = RANSAC.hypotheses
) -> tuple[Array, float] | None:
    """Returns the plane with the most inliers and their share of the points, or None. The seed is fixed.

    points: (N, 3), metres, in any frame.
    tolerance: metres within which a point is an inlier.
    up: (3,), a unit vector in the same frame. If it is given, the normal's cosine to it is at least `least_cosine`.
    trials: how many RANSAC hypotheses to score.
    """
    if len(points) < RANSAC.fewest_points:
        return None
    sample = points[:: max(len(points) // RANSAC.sample_points, 1)].astype(np.float64, order="C")
    x, y, z = (UP if up is None else up).tolist()
    cosine = 0.0 if up is None else float(least_cosine)
    plane, inliers = best_plane(sample, _draws(trials), float(tolerance), (x, y, z), cosine)
    if inliers < RANSAC.fewest_inliers or not plane[:3] @ plane[:3] > 0.5:
        return None
    if up is not None and plane[:3] @ up < 0:
        plane = -plane
    return plane, inliers / len(sample)


def find_ground(
    points: Array, up: Array, radius: float = GROUND_PLANE.radius, least_cosine: float = GROUND_PLANE.least_cosine
) -> Array | None:
    """Returns the plane under the sensor, if many of the near and low points lie on one.

    `points` is (N, 3), in metres from the sensor, and `up` is (3,), the unit vertical in the same frame.
    """
    stride, (x, y, z) = max(len(points) // GROUND_PLANE.sample_points, 1), up.tolist()
    low = low_and_near(
        np.asfortranarray(points, np.float32), stride, (x, y, z), GROUND_PLANE.least_depth, float(radius)
    )
    found = dominant_plane(low, GROUND_PLANE.tolerance, up, least_cosine)
    if found is None:
        return None
    plane, share = found
    sensor_height = plane[3]
    return plane if share > GROUND_PLANE.least_share and sensor_height > 0 else None


def open_ground(points: Array, up: Array) -> Array:
    """Returns the near and low points, (M, 3), that have nothing just above them. The feet of walls tilt a plane.

    The arguments are those of find_ground.
    """
    near = points[np.einsum("ij,ij->i", points, points) < GROUND_PLANE.radius**2]
    level = near @ rotation_between(up, UP).T
    is_below = level[:, 2] < GROUND_PLANE.headroom
    near, level = near.compress(is_below, axis=0), level.compress(is_below, axis=0)
    side = int(2 * GROUND_PLANE.radius / GROUND_PLANE.column) + 4  # with a margin for the neighbours
    rows, columns = ((level[:, :2] + GROUND_PLANE.radius) / GROUND_PLANE.column).astype(int).T + 1
    cells, tops = rows * side + columns, np.full(side * side, -np.inf)
    np.maximum.at(tops, cells, level[:, 2])
    around = (np.arange(-1, 2)[:, None] * side + np.arange(-1, 2)).reshape(-1, 1)
    is_open = tops.take(cells + around).max(axis=0) < level[:, 2] + GROUND_PLANE.least_obstacle
    return near[is_open & (level[:, 2] < -GROUND_PLANE.least_depth)]


def refined_plane(plane: Array, points: Array) -> Array:
    """Fits a plane again to those of `points`, (N, 3), that lie ever closer to it."""
    for tolerance in GROUND_PLANE.refining_tolerances:
        inliers = points.compress(np.abs(points @ plane[:3] + plane[3]) < tolerance, axis=0)
        if len(inliers) >= RANSAC.fewest_points:
            fitted = fit_plane(inliers)
            plane = fitted if fitted[:3] @ plane[:3] > 0 else -fitted
    return plane


@cache
def _draws(trials: int) -> Array:
    return np.random.default_rng(0).random((3, trials))
