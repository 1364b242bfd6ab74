"""Aligners that need a first guess: features against a submap, ICP, and ICP with intensity."""

import numpy as np

from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, fit_rigidly, make_pose, rotation_exp, transform
from loopline_shared.pointcloud.features.groups import LINE, Thresholds, find_features, on_ground, tree_of
from loopline_shared.registration.feature_residuals import joined, to_nearest_lines, to_nearest_planes

_WIDTHS = (1.5, 1.5, 1.0, 0.7, 0.5, 0.3, 0.15, 0.05)  # metres
_POINTS, _ICP_STEPS = 600, 3
_METRES_PER_REFLECTANCE = 1.0


def by_features(old: Submap, new: Submap, guesses: list[Array]) -> list[Array]:
    """The new keyframe's edge and plane points against the old submap, by damped least squares (Pan et al.)."""
    own = np.ascontiguousarray(new.own_points)
    found = find_features(own, on_ground(own, UP)[0], UP, 1.5 * new.cell, Thresholds())
    found = found.take(np.flatnonzero(found.kinds <= LINE))
    found = found.take(np.arange(0, len(found.kinds), len(found.kinds) // _POINTS + 1))
    points, times, target = (
        own[found.chosen].astype(np.float64),
        np.zeros(len(found.kinds), np.float32),
        tree_of(old.points),
    )
    flat, edges, poses = np.flatnonzero(found.kinds < LINE), np.flatnonzero(found.kinds == LINE), []
    for pose in guesses:
        for width in _WIDTHS:
            placed, origin, reach = transform(pose, points), pose[:3, 3].copy(), 1 + 2 * width
            ties = joined(
                to_nearest_planes(placed, flat, target, reach), to_nearest_lines(placed, edges, target, reach)
            )
            rows = ties.rows(placed, times, origin, width, 0.0)[0].astype(np.float64)
            normal = rows[:, :6].T @ rows[:, :6]
            step = -np.linalg.solve(normal + 1e-3 * np.diag(normal.diagonal()) + np.eye(6), rows[:, :6].T @ rows[:, -1])
            pose = make_pose(rotation_exp(step[:3]) @ pose[:3, :3], origin + step[3:])
        poses.append(pose)
    return poses


def by_icp(old: Submap, new: Submap, guesses: list[Array], *, with_intensity: bool = False) -> list[Array]:
    """Point to point. With intensity, a point's partner is the nearest in place and reflectance together."""
    is_painted = with_intensity and old.intensity.any() and new.intensity.any()
    theirs, ours = (
        _METRES_PER_REFLECTANCE * each.reflectance if is_painted else np.zeros(len(each.points)) for each in (old, new)
    )
    some = slice(None, None, len(new.points) // _POINTS + 1)
    target, points, poses = tree_of(np.column_stack([old.points, theirs])), new.points[some].astype(np.float64), []
    for pose in guesses:
        for width in np.repeat(_WIDTHS[:-1], _ICP_STEPS):
            places = np.column_stack([transform(pose, points), ours[some]])
            distances, nearest = target.query(places, distance_upper_bound=2 * width + old.cell)
            if (paired := distances < np.inf).sum() < 10:
                break
            pose = fit_rigidly(old.points[nearest[paired]].astype(np.float64), points[paired])
        poses.append(pose)
    return poses
