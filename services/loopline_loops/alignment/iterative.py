"""The aligners that need an initial guess: features against a submap, ICP, and ICP with intensity.

Each takes `guesses` of old_from_new (4, 4) between the level frames, and returns one such pose for each.
"""

import numpy as np

from loopline_loops.alignment.thresholds import ITERATIVE
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, fit_rigidly, make_pose, rotation_exp, transform
from loopline_shared.pointcloud.features.groups import LINE, GroupingThresholds, find_features, on_ground, tree_of
from loopline_shared.registration.feature_residuals import joined, to_nearest_lines, to_nearest_planes


def by_features(old: Submap, new: Submap, guesses: list[Array]) -> list[Array]:
    """Registers the new keyframe's edge and plane points against the old submap (Pan et al.)."""
    points, kinds = _feature_points(new)
    on_planes = np.flatnonzero(kinds < LINE)
    on_edges = np.flatnonzero(kinds == LINE)
    times = np.zeros(len(points), np.float32)
    target = tree_of(old.points)
    poses = []
    for pose in guesses:
        for width in ITERATIVE.widths:
            moved = transform(pose, points)
            origin = pose[:3, 3].copy()
            radius = ITERATIVE.feature_search_radius + ITERATIVE.search_widths * width
            matches = joined(
                to_nearest_planes(moved, on_planes, target, radius), to_nearest_lines(moved, on_edges, target, radius)
            )
            pose = damped_step(pose, matches.rows(moved, times, origin, width, 0.0)[0])
        poses.append(pose)
    return poses


def by_icp(old: Submap, new: Submap, guesses: list[Array], *, with_intensity: bool = False) -> list[Array]:
    """Registers point to point. With intensity, a point's partner is the nearest in position and reflectance."""
    if with_intensity and old.intensity.any() and new.intensity.any():
        old_reflectance = ITERATIVE.metres_per_reflectance * old.reflectance
        new_reflectance = ITERATIVE.metres_per_reflectance * new.reflectance
    else:
        old_reflectance = np.zeros(len(old.points))
        new_reflectance = np.zeros(len(new.points))
    target = tree_of(np.column_stack([old.points, old_reflectance]))
    stride = len(new.points) // ITERATIVE.points + 1
    points = new.points[::stride].astype(np.float64)
    poses = []
    for pose in guesses:
        for width in np.repeat(ITERATIVE.widths[:-1], ITERATIVE.icp_steps):
            queries = np.column_stack([transform(pose, points), new_reflectance[::stride]])
            distances, nearest = target.query(queries, distance_upper_bound=ITERATIVE.search_widths * width + old.cell)
            paired = distances < np.inf
            if paired.sum() < ITERATIVE.least_icp_pairs:
                break
            pose = fit_rigidly(old.points[nearest[paired]].astype(np.float64), points[paired])
        poses.append(pose)
    return poses


def _feature_points(submap: Submap) -> tuple[Array, Array]:
    """Returns a sample (N, 3) of the central keyframe's plane and edge points in the level frame, and their kinds."""
    own = np.ascontiguousarray(submap.own_points)
    features = find_features(own, on_ground(own, UP)[0], UP, ITERATIVE.feature_cell * submap.cell, GroupingThresholds())
    features = features.take(np.flatnonzero(features.kinds <= LINE))
    count = len(features.kinds)
    features = features.take(np.arange(0, count, count // ITERATIVE.points + 1))
    return own[features.chosen].astype(np.float64), features.kinds


def damped_step(pose: Array, rows: Array) -> Array:
    """Returns `pose` (4, 4) after one Levenberg-Marquardt step, for the `rows` (N, ROW) that plane_rows gave at it."""
    jacobian, residuals = rows[:, :6].astype(np.float64), rows[:, -1]
    hessian = jacobian.T @ jacobian
    damped = hessian + ITERATIVE.damping * np.diag(hessian.diagonal()) + np.eye(6)
    step = -np.linalg.solve(damped, jacobian.T @ residuals)
    return make_pose(rotation_exp(step[:3]) @ pose[:3, :3], pose[:3, 3] + step[3:])
