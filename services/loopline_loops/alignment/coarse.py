"""Alignment with no initial guess."""

import numpy as np

from loopline_loops.alignment.correspondences import find_pairs
from loopline_loops.alignment.pdsm import Hypothesis, distinct, find_walls, match_by_votes, match_by_walls
from loopline_loops.submaps import Submap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP, invert, make_pose, rotation_between
from loopline_shared.pointcloud.ground import dominant_plane, find_ground

_CONVINCING = 0.04  # the share of pairs at which the walls' answer needs no second opinion


def align_coarsely(old: Submap, new: Submap) -> list[Hypothesis]:
    """Poses between the two level frames, the likeliest first."""
    cell, grounds = (old.cell + new.cell) / 2, [_ground_of(submap) for submap in (old, new)]
    # Gravity levels better than a patch of ground, so only the ground's height is used.
    heights = [0.0, 0.0] if grounds[0] is None or grounds[1] is None else [grounds[0][3], grounds[1][3]]
    clouds = [
        submap.upright + np.float32(height) * UP.astype(np.float32)
        for submap, height in zip((old, new), heights, strict=True)
    ]
    pairs, tolerance = find_pairs(clouds[0], clouds[1], cell), 1.3 * cell
    found = match_by_walls(pairs, find_walls(clouds[0], cell), find_walls(clouds[1], cell), tolerance)
    if not found or found[0].votes < _CONVINCING * len(pairs.old):
        found = distinct(found + match_by_votes(pairs, tolerance), tolerance)
    lifts = [make_pose(None, UP * height) for height in heights]
    return [Hypothesis(votes, invert(lifts[0]) @ pose @ lifts[1]) for votes, pose in found]


def _ground_of(submap: Submap) -> Array | None:
    """From the air, no ground is near, and all that is seen is searched."""
    plane = find_ground(submap.points, UP)
    return find_ground(submap.points, UP, np.inf) if plane is None and submap.range_scale > 1 else plane


def stand_on_ground(points: Array) -> Array:
    """level_from_cloud for a cloud in any attitude: its largest plane is the ground, with the rest above it."""
    found = dominant_plane(points, 0.15, trials=400)
    if found is None:
        return np.eye(4)
    plane = found[0] * np.sign(np.mean(points @ found[0][:3] + found[0][3]))
    rotation, centre = rotation_between(plane[:3], UP), np.median(points, axis=0)
    above_centre = centre - plane[:3] * (plane[:3] @ centre + plane[3] - 1.5)  # about where a sensor would be
    return make_pose(rotation, -rotation @ above_centre)
