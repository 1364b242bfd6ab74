"""What odometry alone says about two keyframes of a run: which are near, and how sure that is."""

import bisect

import numpy as np

from loopline_loops.recognition.prefix_index import PrefixIndex
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.relocalization.drift import widened_by_drift
from loopline_shared.store.keyframe_log import KeyframeLog

_HEIGHT_WEIGHT = np.array([1.0, 1.0, 3.0])  # so that the floor below is not the nearest place


class OdometryPrior:
    def __init__(self, log: KeyframeLog) -> None:
        self._log = log
        self._positions: dict[str, PrefixIndex] = {}
        self._summed: list[Array] = []  # each node's covariance since its run began, in the odom frame

    def catch_up(self) -> None:
        for node in range(len(self._summed), len(self._log)):
            keyframe, previous = self._log[node], self._log.previous(node)
            self._positions.setdefault(keyframe.run_id, PrefixIndex()).append(self._place(node))
            to_odom = adjoint(keyframe.odom_from_lidar)
            added = to_odom @ keyframe.motion_covariance @ to_odom.T
            self._summed.append(np.zeros((6, 6)) if previous is None else self._summed[previous] + added)

    def count_behind(self, node: int, metres: float) -> int:
        """How many keyframes of its run lie at least this much travel before a node."""
        travel = self._log.travel
        return bisect.bisect_right(self._log.run_of(node), travel[node] - metres, key=travel.__getitem__)

    def nearest(self, node: int, count: int, radius: float) -> int | None:
        """Among the first `count` keyframes of its run."""
        ranks = self._positions[self._log[node].run_id].nearest(self._place(node), 1, count, radius)
        return self._log.run_of(node)[ranks[0]] if ranks else None

    def relative(self, a: int, b: int) -> tuple[Array, Array]:
        """a_from_b, and a generous covariance of it in b's frame."""
        odom_from_b = self._log[b].odom_from_lidar
        to_b = adjoint(invert(odom_from_b))
        covariance = to_b @ (self._summed[b] - self._summed[a]) @ to_b.T
        metres = self._log.travel[b] - self._log.travel[a]
        return invert(self._log[a].odom_from_lidar) @ odom_from_b, widened_by_drift(
            covariance, metres, odom_from_b[2, :3]
        )

    def _place(self, node: int) -> Array:
        return self._log[node].odom_from_lidar[:3, 3] * _HEIGHT_WEIGHT
