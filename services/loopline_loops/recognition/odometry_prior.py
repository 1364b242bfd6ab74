"""Predicts the pose between two keyframes of a run from odometry alone."""

import bisect
import math
from typing import NamedTuple

import numpy as np

from loopline_loops.recognition.prefix_index import PrefixIndex
from loopline_loops.recognition.thresholds import PLACE_SEARCH
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert
from loopline_shared.relocalization.drift import widened_by_drift, widest_drift
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog

AXIS_WEIGHTS = np.array([1.0, 1.0, PLACE_SEARCH.height_weight])  # of a position, in any search by radius


class ExpectedPose(NamedTuple):
    """Holds the pose prior between an old keyframe a and a new keyframe b."""

    a_from_b: Array  # (4, 4) between their LiDAR frames
    covariance: Array  # (6, 6) in b's frame: rotation (rad), then translation (m)

    @property
    def most_drift(self) -> float:
        """Returns the metres by which the pose can be off."""
        return DRIFT.gate * math.sqrt(self.covariance[3:, 3:].trace() / 2)


class OdometryPrior:
    """Tells which keyframes of a run are near by odometry, and how uncertain the pose between two of them is."""

    def __init__(self, log: KeyframeLog) -> None:
        self._log = log
        self._positions: dict[str, PrefixIndex] = {}  # by run
        self._indexed: dict[str, list[int]] = {}  # by run: the node of each of those positions

    def forget_removed(self) -> None:
        """Takes the keyframes that have left the log out of the indices."""
        for run_id in list(self._positions):
            is_kept = np.isin(self._indexed[run_id], self._log.nodes)
            self._positions[run_id].keep(is_kept)
            self._indexed[run_id] = np.compress(is_kept, self._indexed[run_id]).tolist()
            if not self._indexed[run_id]:
                del self._positions[run_id], self._indexed[run_id]

    def count_behind(self, node: int, metres: float) -> int:
        """Returns how many keyframes of its run lie at least this much travel before a node."""
        return bisect.bisect_right(self._log.run_of(node), self._log.travel(node) - metres, key=self._log.travel)

    def nearest(self, node: int, count: int, radius: float) -> int | None:
        """Returns the nearest node within `radius` metres, among the first `count` keyframes of the node's run."""
        run_id, run = self._log.run_id(node), self._log.run_of(node)
        positions, indexed = self._positions.setdefault(run_id, PrefixIndex()), self._indexed.setdefault(run_id, [])
        for each in run[len(indexed) : count]:
            positions.append(self._weighted_position(each))
            indexed.append(each)
        ranks = positions.nearest(self._weighted_position(node), 1, count, radius)
        return run[ranks[0]] if ranks else None

    def relative(self, a: int, b: int) -> ExpectedPose:
        """Returns the pose prior from a node to a later one of its run: equation L5 of docs/estimator.md."""
        scale = self._log.records[self._log.run_id(b)].drift_scale
        return ExpectedPose(self._motion(a, b), widened_by_drift(*self._path(a, b), scale))

    def widest(self, a: int, b: int) -> ExpectedPose:
        """Returns the same for the worst odometry that is believed."""
        return ExpectedPose(self._motion(a, b), widest_drift(*self._path(a, b)))

    def _motion(self, a: int, b: int) -> Array:
        return invert(self._log.odom(a)) @ self._log.odom(b)

    def _path(self, a: int, b: int) -> tuple[Array, float, Array]:
        """Returns odometry's covariance (6, 6), the travel in metres, and the vertical (3,) in b's frame."""
        log = self._log
        return log.motion_covariance(a, b), log.travel(b) - log.travel(a), log.odom(b)[2, :3]

    def _weighted_position(self, node: int) -> Array:
        return self._log.odom(node)[:3, 3] * AXIS_WEIGHTS
