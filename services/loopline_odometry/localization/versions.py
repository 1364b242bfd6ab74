"""Carries a pose over from one version of a map to the next, so that it does not jump."""

import math

import numpy as np

from loopline_odometry.localization.map_filter import MapBelief
from loopline_odometry.localization.thresholds import MATCHING, STATUS
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import from_row, invert, make_pose, rotation_exp, rotation_log, transform
from loopline_shared.messages.map_tiles import TileIndex


def carried_over(belief: MapBelief, old: TileIndex, new: TileIndex) -> MapBelief:
    """Moves a belief as the nearest anchor that both versions have has moved."""
    _, old_rows, new_rows = np.intersect1d(old.anchor_nodes, new.anchor_nodes, return_indices=True)
    new_from_old = invert(new.map_from_tiles) @ old.map_from_tiles
    if len(old_rows):
        before, after = old.anchor_poses.reshape(-1, 7)[old_rows], new.anchor_poses.reshape(-1, 7)[new_rows]
        nearest = np.linalg.norm(before[:, :3] - belief.position, axis=1).argmin()
        new_from_old = from_row(after[nearest]) @ invert(from_row(before[nearest]))
    moved = belief._replace(map_from_odom=new_from_old @ belief.map_from_odom)
    return moved.widened(STATUS.swap_sigma, STATUS.swap_sigma / MATCHING.typical_range)


def slewed(shown: Array, target: Array, origin: Array, seconds: float) -> Array | None:
    """Moves a 4 x 4 map_from_odom slowly towards another, as seen from `origin` of the odom frame.

    Gives None once it is there, or if it is too far away to follow.
    """
    position = transform(shown, origin)
    translation, rotation = transform(target, origin) - position, rotation_log(target[:3, :3] @ shown[:3, :3].T)
    distance = math.hypot(*translation) + MATCHING.typical_range * math.hypot(*rotation)
    if not STATUS.slew_speed * seconds < distance < STATUS.most_slew:
        return None
    share = STATUS.slew_speed * seconds / distance
    turned = rotation_exp(share * rotation) @ shown[:3, :3]
    return make_pose(turned, position + share * translation - turned @ origin)
