"""Finds a keyframe's reach, the range to which its points are used. The server's ranges scale with it."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.limits import GROUND_REACH, LONGEST_REACH
from loopline_shared.pointcloud.thresholds import REACH


def reach_of(points: Array) -> float:
    """Returns the reach in metres, which exceeds a ground vehicle's only when all that is seen is far away.

    `points` is one downsampled scan, (N, 3), in metres, in the LiDAR frame.
    """
    sample = points[:: max(len(points) // REACH.sample_points, 1)]
    if not len(sample):
        return GROUND_REACH
    ranges = np.sort(np.sqrt(np.einsum("ij,ij->i", sample, sample)))
    nearest = ranges[len(ranges) * REACH.nearest_percentile // 100]
    median = ranges[len(ranges) // 2]
    reach = max(REACH.past_nearest * nearest, REACH.past_median * median)
    return min(float(reach), LONGEST_REACH) if reach > REACH.open_road else GROUND_REACH
