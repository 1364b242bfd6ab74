"""Decides which loops enter the graph: the more a loop would change, the more other loops must agree with it."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from loopline_graph.solver import Solver
from loopline_graph.thresholds import CONSISTENCY
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.messages import Loop
from loopline_shared.relocalization.drift import mahalanobis, pose_error, widened_by_drift
from loopline_shared.relocalization.thresholds import DRIFT
from loopline_shared.store.keyframe_log import KeyframeLog


class LoopDecision(NamedTuple):
    """Holds the loops that may enter the graph now, or the reason why the checked one must wait."""

    admitted: list[Loop]
    reason: str | None = None
    overrules: bool = False  # the graph may hold loops that contradict these


class LoopConsistencyCheck:
    """Admits a loop that agrees with the graph, and holds any other back until enough loops agree with it."""

    def __init__(self, solver: Solver, log: KeyframeLog) -> None:
        self._solver = solver
        self._log = log
        self._waiting: deque[Loop] = deque(maxlen=CONSISTENCY.history)
        self._squared_residuals: deque[float] = deque(maxlen=CONSISTENCY.history)
        self._noise_scale = 0.0

    def check(self, loop: Loop, *, joins_runs: bool) -> LoopDecision:
        """Decides on a new loop, and on the waiting ones that agree with it."""
        if joins_runs:
            needed, objection = CONSISTENCY.loops_to_join, "it would join two runs"
        else:
            self._update_noise_scale(loop)
            if self.distance(loop, self._solver.relative_pose(loop.node_a, loop.node_b)) < DRIFT.gate:
                return LoopDecision([loop])
            if self._is_within_drift(loop):
                needed, objection = CONSISTENCY.loops_to_correct, "it asks for a large correction"
            else:
                needed = CONSISTENCY.loops_to_overrule
                objection = "it disagrees with the graph beyond the graph's own uncertainty"
        agreeing = [other for other in self._waiting if self._agree(other, loop)]
        if len(agreeing) + 1 < needed:
            self._waiting.append(loop)
            return LoopDecision([], f"{objection}, and fewer than {needed} loops agree on that")
        self.forget({other.id for other in agreeing})
        return LoopDecision([*agreeing, loop], overrules=needed == CONSISTENCY.loops_to_overrule)

    def distance(self, loop: Loop, a_from_b: Array, extra_covariance: Array | float = 0.0) -> float:
        """Returns the Mahalanobis distance of a loop from `a_from_b` (4, 4): equation G8 of docs/estimator.md.

        `extra_covariance` (6, 6) is that of `a_from_b`, in b's frame, with rotation (rad) before translation (m).
        """
        return mahalanobis(pose_error(a_from_b, loop.a_from_b), self._covariance(loop, 0.0) + extra_covariance)

    def forget(self, loop_ids: set[str]) -> None:
        """Removes these loops from the waiting ones."""
        self._waiting = deque((loop for loop in self._waiting if loop.id not in loop_ids), CONSISTENCY.history)

    def _update_noise_scale(self, loop: Loop) -> None:
        """Scales down the covariance of a source that overstates its noise, which would let any loop pass."""
        error = pose_error(self._solver.relative_pose(loop.node_a, loop.node_b), loop.a_from_b)
        self._squared_residuals.append(float(error @ loop.information @ error))
        count = len(self._squared_residuals)
        if count >= CONSISTENCY.least_noise_samples:
            quantile = sorted(self._squared_residuals)[int(count * CONSISTENCY.noise_quantile)]
            self._noise_scale = min(quantile, 1.0)

    def _covariance(self, loop: Loop, travel: float) -> Array:
        """Returns the loop's covariance (6, 6), widened by the drift over `travel` metres."""
        return widened_by_drift(np.linalg.inv(loop.information) * self._noise_scale, travel, np.zeros(3))

    def _is_within_drift(self, loop: Loop) -> bool:
        """Tells whether the graph's uncertainty explains the loop's correction: equation G9 of docs/estimator.md."""
        covariance = self._solver.relative_covariance(loop.node_a, loop.node_b)
        if covariance is None:
            return False
        # The rotation's variance tells how much odometry lies between the two nodes, given all the loops so far.
        rotation_variance = float(np.linalg.eigvalsh(covariance[:3, :3])[-1])
        most_travel = CONSISTENCY.most_travel_per_node * abs(loop.node_b - loop.node_a)
        travel = min(rotation_variance / DRIFT.rotation**2, most_travel)
        widened = widened_by_drift(covariance, travel, self._solver.pose(loop.node_b)[2, :3])
        return self.distance(loop, self._solver.relative_pose(loop.node_a, loop.node_b), widened) < DRIFT.gate

    def _agree(self, first: Loop, second: Loop) -> bool:
        """Tells whether two loops and the graph between their ends close a cycle: equation G10 of docs/estimator.md."""
        if self._are_near(first.node_a, second.node_a) and self._are_near(first.node_b, second.node_b):
            start, end = first.node_a, first.node_b
            start_from_end = first.a_from_b
        elif self._are_near(first.node_b, second.node_a) and self._are_near(first.node_a, second.node_b):
            start, end = first.node_b, first.node_a
            start_from_end = invert(first.a_from_b)
        else:
            return False
        end_from_b = self._solver.relative_pose(end, second.node_b)
        to_b = adjoint(invert(end_from_b))
        covariance = to_b @ self._covariance(first, math.hypot(*end_from_b[:3, 3])) @ to_b.T
        a_from_b = self._solver.relative_pose(second.node_a, start) @ start_from_end @ end_from_b
        return self.distance(second, a_from_b, covariance) < DRIFT.gate

    def _are_near(self, a: int, b: int) -> bool:
        log = self._log
        return log[a].run_id == log[b].run_id and abs(log.rank[a] - log.rank[b]) <= CONSISTENCY.comparable_within
