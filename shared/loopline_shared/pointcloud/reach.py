"""How far a keyframe's points are worth using. Ranges on the server are set for a ground vehicle, and scale by this."""

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.limits import GROUND_REACH, LONGEST_REACH

_NEAREST = 5  # percentile of range that is the nearest surface: 4 to 7 m on KITTI and NCLT, 17 m on a motorway
_PAST_NEAREST = 2.5  # times that; from the air, it takes in the ground to 66 degrees from straight down
_PAST_MEDIAN = 1.25  # times the median range, so that a mast close to a drone does not hide the ground
_OPEN_ROAD = 80.0  # metres that these do not reach for a car on a real motorway, whose map stays as sharp as any


def reach_of(points: Array) -> float:
    """Metres, for one scan's thinned points (N x 3, LiDAR frame). It grows only when all that is seen is far away."""
    some = points[:: max(len(points) // 500, 1)]
    if not len(some):
        return GROUND_REACH
    ranges = np.sort(np.linalg.norm(some, axis=1))
    reach = max(_PAST_NEAREST * ranges[len(ranges) * _NEAREST // 100], _PAST_MEDIAN * ranges[len(ranges) // 2])
    return min(float(reach), LONGEST_REACH) if reach > _OPEN_ROAD else GROUND_REACH
