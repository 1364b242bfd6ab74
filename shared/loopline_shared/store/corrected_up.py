"""Which way is up in a run whose IMU turned out to be mounted otherwise, so that its odom frame may not be level."""

import bisect
import math
from collections.abc import Sequence
from itertools import islice

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.store.keyframe_log import KeyframeLog

_SETTLING = 20  # keyframes with an `up` in which the filter finds gravity again; on KITTI it is within 2 degrees in 3
_LEVEL_ENOUGH = math.radians(5)  # of tilt; about what a road's own slope adds


def corrected_up(log: KeyframeLog, nodes: Sequence[int]) -> Array | None:
    """Up in the odom frame, by the newest epoch among a run's first `nodes`; None while the z axis will do."""
    end = len(nodes)
    while end and (epoch := log[nodes[end - 1]].up_epoch) != log[nodes[0]].up_epoch:
        start = bisect.bisect_left(nodes, epoch, hi=end - 1, key=lambda node: log[node].up_epoch)
        keyframes = (log[node] for node in nodes[start:end])
        ups = ((each.up_sigma, each.odom_from_lidar[:3, :3] @ each.up) for each in keyframes if each.up is not None)
        if best := min(islice(ups, _SETTLING), key=lambda pair: pair[0], default=None):
            return best[1] if best[1] @ UP < math.cos(_LEVEL_ENOUGH) else None
        end = start
    return None
