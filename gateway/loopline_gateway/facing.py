"""Finds the way that a robot faces from how it moves, since its LiDAR may be mounted in any direction."""

import numpy as np

from loopline_gateway.thresholds import FACING
from loopline_shared.arrays import Array
from loopline_shared.store.keyframe_log import KeyframeLog


def forward_axis(log: KeyframeLog, run_id: str) -> Array | None:
    """Returns the unit vector (3,), in the LiDAR frame, along which a run mostly travels; None if there is none."""
    nodes = np.array(log.runs.get(run_id, [])[-FACING.keyframes :], np.int64)
    poses = log.column("odom_from_lidar", nodes)
    follows = np.flatnonzero(np.diff(log.column("index", nodes)) == 1)  # pruning leaves gaps
    before, after = poses[follows], poses[follows + 1]
    steps = (after[:, :3, 3] - before[:, :3, 3]) * (1, 1, 0)  # a drone that climbs does not face up
    # On a curve, a step points halfway between the headings at its ends.
    total = np.einsum("nij,ni->j", before[:, :3, :3] + after[:, :3, :3], steps) / 2
    length = np.linalg.norm(total)
    is_clear = length >= max(FACING.least_travel, FACING.least_share * np.linalg.norm(steps, axis=1).sum())
    return total / length if is_clear else None
