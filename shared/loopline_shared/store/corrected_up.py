"""Finds the vertical of a run whose extrinsic rotation proved wrong, so that its odom frame may not be level."""

import bisect
import math
from collections.abc import Iterable
from itertools import islice

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import UP
from loopline_shared.store.keyframe_log import KeyframeLog
from loopline_shared.store.thresholds import CORRECTED_UP


def corrected_up(log: KeyframeLog, newest: int) -> Array | None:
    """Returns the unit vertical, (3,), in the odom frame, or None while the z axis is close enough.

    It uses the newest `up_epoch` that the run had up to its node `newest`.
    """
    nodes, end = log.run_of(newest), log.rank(newest) + 1
    while end:
        epoch = log.up_epoch(nodes[end - 1])
        if epoch == log.records[log.run_id(newest)].first_epoch:
            break
        start = bisect.bisect_left(nodes, epoch, hi=end - 1, key=log.up_epoch)
        up = _most_certain_up(log, (nodes[rank] for rank in range(start, end)))
        if up is not None:
            return up if up @ UP < math.cos(CORRECTED_UP.level_enough) else None
        end = start
    return None


def _most_certain_up(log: KeyframeLog, nodes: Iterable[int]) -> Array | None:
    """Returns the vertical of least sigma among an epoch's first keyframes, in the odom frame."""
    with_up = (log[node] for node in nodes if log[node].up is not None)
    best = min(islice(with_up, CORRECTED_UP.settling_keyframes), key=lambda keyframe: keyframe.up_sigma, default=None)
    if best is None or best.up is None:
        return None
    return best.odom_from_lidar[:3, :3] @ best.up
