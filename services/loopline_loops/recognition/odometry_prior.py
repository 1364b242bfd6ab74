"""Predicts the pose between two keyframes of a run from odometry alone."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from loopline_loops.recognition.prefix_index import PrefixIndex
from loopline_loops.recognition.thresholds import PLACE_SEARCH
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.relocalization.drift import widened_by_drift
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog

_AXIS_WEIGHTS = np.array([1.0, 1.0, PLACE_SEARCH.height_weight])


class ExpectedPose(NamedTuple):
    """Holds the pose prior between an old keyframe a and a new keyframe b."""

    a_from_b: Array  # (4, 4) between their LiDAR frames
    covariance: Array  # (6, 6) in b's frame: rotation (rad), then translation (m)


class OdometryPrior:
    """Tells which keyframes of a run are near by odometry, and how uncertain the pose between two of them is."""

    def __init__(self, log: KeyframeLog) -> None:
        self._log = log
        self._positions: dict[str, PrefixIndex] = {}  # by run
        self._summed: list[Array] = []  # each node's covariance (6, 6) since its run began, in the odom frame

    def catch_up(self) -> None:
        """Takes in the keyframes that the log has gained."""
        for node in range(len(self._summed), len(self._log)):
            keyframe = self._log[node]
            self._positions.setdefault(keyframe.run_id, PrefixIndex()).append(self._weighted_position(node))
            to_odom = adjoint(keyframe.odom_from_lidar)
            added = to_odom @ keyframe.motion_covariance @ to_odom.T
            previous = self._log.previous(node)
            self._summed.append(np.zeros((6, 6)) if previous is None else self._summed[previous] + added)

    def count_behind(self, node: int, metres: float) -> int:
        """Returns how many keyframes of its run lie at least this much travel before a node."""
        travel = self._log.travel
        return bisect.bisect_right(self._log.run_of(node), travel[node] - metres, key=travel.__getitem__)

    def nearest(self, node: int, count: int, radius: float) -> int | None:
        """Returns the nearest node within `radius` metres, among the first `count` keyframes of the node's run."""
        ranks = self._positions[self._log[node].run_id].nearest(self._weighted_position(node), 1, count, radius)
        return self._log.run_of(node)[ranks[0]] if ranks else None

    def relative(self, a: int, b: int) -> ExpectedPose:
        """Returns the pose prior from a node to a later one of its run: equation L5 of docs/estimator.md."""
        odom_from_b = self._log[b].odom_from_lidar
        a_from_b = invert(self._log[a].odom_from_lidar) @ odom_from_b
        to_b = adjoint(invert(odom_from_b))
        covariance = to_b @ (self._summed[b] - self._summed[a]) @ to_b.T
        travel = self._log.travel[b] - self._log.travel[a]
        return ExpectedPose(a_from_b, widened_by_drift(covariance, travel, odom_from_b[2, :3]))

    def most_drift(self, a: int, b: int) -> float:
        """Returns the metres by which odometry can have drifted from a node to a later one of its run."""
        return DRIFT.gate * math.sqrt(self.relative(a, b).covariance[3:, 3:].trace() / 2)

    def _weighted_position(self, node: int) -> Array:
        return self._log[node].odom_from_lidar[:3, 3] * _AXIS_WEIGHTS
