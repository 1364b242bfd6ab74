"""Tells a 2D scanner from a 3D one."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.pointcloud.thresholds import SCAN_PLANE


def is_planar(points: Array) -> bool:
    """Says whether N x 3 points in the LiDAR frame come from a 2D scanner."""
    heights = points[np.isfinite(points[:, 2]), 2]
    if len(heights) < SCAN_PLANE.fewest_points:
        return False
    return float(np.ptp(heights)) < SCAN_PLANE.flatness and abs(float(heights[0])) < SCAN_PLANE.farthest_plane
