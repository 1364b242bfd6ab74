"""Aligns two submaps without an initial guess."""

import numpy as np

from loopline_loops.alignment.correspondences import find_correspondences
from loopline_loops.alignment.pdsm import PoseHypothesis, distinct, find_walls, match_by_votes, match_by_walls
from loopline_loops.alignment.thresholds import COARSE
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between
from loopline_shared.pointcloud.ground import dominant_plane, find_ground


def align_coarsely(old: Submap, new: Submap) -> list[PoseHypothesis]:
    """Returns poses between the two level frames, the likeliest first."""
    cell = (old.cell + new.cell) / 2
    tolerance = COARSE.tolerance * cell
    old_height, new_height = _heights_above_ground(old, new)
    old_cloud = old.upright + np.float32(old_height) * UP.astype(np.float32)
    new_cloud = new.upright + np.float32(new_height) * UP.astype(np.float32)

    pairs = find_correspondences(old_cloud, new_cloud, cell)
    found = match_by_walls(pairs, find_walls(old_cloud, cell), find_walls(new_cloud, cell), tolerance)
    if not found or found[0].votes < COARSE.convincing_share * len(pairs.old):
        found = distinct(found + match_by_votes(pairs, tolerance), tolerance)

    old_from_ground = invert(make_pose(None, UP * old_height))
    ground_from_new = make_pose(None, UP * new_height)
    return [PoseHypothesis(votes, old_from_ground @ pose @ ground_from_new) for votes, pose in found]


def _heights_above_ground(old: Submap, new: Submap) -> tuple[float, float]:
    """Returns both sensors' heights in metres, or zeros unless both see the ground.

    The ground's tilt is not used, because gravity levels better than a patch of ground.
    """
    old_ground, new_ground = _ground_of(old), _ground_of(new)
    if old_ground is None or new_ground is None:
        return 0.0, 0.0
    return old_ground[3], new_ground[3]


def _ground_of(submap: Submap) -> Array | None:
    """Returns the ground plane (4,) in the level frame. From the air no ground is near, so all points are searched."""
    plane = find_ground(submap.points, UP)
    if plane is None and submap.range_scale > 1:
        return find_ground(submap.points, UP, np.inf)
    return plane


def level_by_ground(points: Array) -> Array:
    """Returns level_from_cloud (4, 4) for `points` (N, 3), in metres in any attitude.

    The cloud's largest plane is taken for the ground, with the rest above it.
    """
    found = dominant_plane(points, COARSE.ground_tolerance, trials=COARSE.ground_draws)
    if found is None:
        return np.eye(4)
    plane = found[0]
    plane = plane * np.sign(np.mean(points @ plane[:3] + plane[3]))
    rotation = rotation_between(plane[:3], UP)
    centre = np.median(points, axis=0)
    sensor = centre - plane[:3] * (plane[:3] @ centre + plane[3] - COARSE.sensor_height)
    return make_pose(rotation, -rotation @ sensor)
