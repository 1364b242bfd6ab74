"""Finds the vertical of a run whose extrinsic rotation proved wrong, so that its odom frame may not be level."""

import bisect
import math
from collections.abc import Sequence
from itertools import islice

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.thresholds import CORRECTED_UP


def corrected_up(log: KeyframeLog, nodes: Sequence[int]) -> Array | None:
    """Returns the unit vertical, (3,), in the odom frame, or None while the z axis is close enough.

    It uses the newest `up_epoch` among `nodes`, which are a run's first.
    """
    end = len(nodes)
    while end:
        epoch = log[nodes[end - 1]].up_epoch
        if epoch == log[nodes[0]].up_epoch:
            break
        start = bisect.bisect_left(nodes, epoch, hi=end - 1, key=lambda node: log[node].up_epoch)
        up = _most_certain_up(log, nodes[start:end])
        if up is not None:
            return up if up @ UP < math.cos(CORRECTED_UP.level_enough) else None
        end = start
    return None


def _most_certain_up(log: KeyframeLog, nodes: Sequence[int]) -> Array | None:
    """Returns the vertical of least sigma among an epoch's first keyframes, in the odom frame."""
    with_up = (log[node] for node in nodes if log[node].up is not None)
    best = min(islice(with_up, CORRECTED_UP.settling_keyframes), key=lambda keyframe: keyframe.up_sigma, default=None)
    if best is None or best.up is None:
        return None
    return best.odom_from_lidar[:3, :3] @ best.up
