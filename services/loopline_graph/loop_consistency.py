"""Decides which loops enter the graph: the more a loop would change, the more other loops must agree with it."""

import math
from collections.abc import Collection, Iterable
from typing import NamedTuple

import numpy as np

from loopline_graph.submaps.records import RunState
from loopline_graph.submaps.structure import SubmapGraph
from loopline_graph.submaps.topology import GraphPath
from loopline_graph.thresholds import CONSISTENCY
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.geometry.uncertain_pose import UncertainPose
from loopline_shared.messages import Loop
from loopline_shared.relocalization.drift import mahalanobis, pose_error, widened_by_drift, widest_drift
from loopline_shared.relocalization.thresholds import DRIFT


class LoopDecision(NamedTuple):
    """Holds the loops that may enter the graph now, or the reason why the checked one must wait."""

    admitted: list[Loop]
    reason: str | None = None
    overrules: bool = False  # the graph may hold loops that contradict these


class LoopConsistencyCheck:
    """Admits a loop that agrees with the graph, and holds any other back until enough loops agree with it.

    Each run has its own queue of waiting loops, so no number of robots can crowd each other's out.
    """

    def __init__(self, graph: SubmapGraph) -> None:
        self._graph = graph

    def check(self, loop: Loop, path: GraphPath | None, *, is_beyond_drift: bool) -> LoopDecision:
        """Decides on a new loop, and on the waiting ones that agree with it. No `path` leads to another group."""
        if path is None:
            return self._with_support(loop, CONSISTENCY.loops_to_join, "it would join two runs")
        if self.distance_from_graph(loop) < DRIFT.gate:
            decision = LoopDecision([loop])
        elif is_beyond_drift:
            decision = self._with_sequence(loop, path)
        elif self._drift_distance(loop, path, self._graph.run_of(loop.node_b).drift_scale) < DRIFT.gate:
            decision = self._with_support(loop, CONSISTENCY.loops_to_correct, "it asks for a large correction")
        else:
            objection = "it disagrees with the graph beyond the graph's own uncertainty"
            decision = self._with_support(loop, CONSISTENCY.loops_to_overrule, objection)._replace(overrules=True)
        # A flood of false loops must not pass for noise, but at first there is nothing else to go by.
        if decision.admitted or len(self._graph.loops) < CONSISTENCY.least_noise_samples:
            self._note_residual(loop)
        if decision.admitted and path.travel > CONSISTENCY.least_learning_travel:
            self._learn_drift(loop, path)
        return decision

    def distance_from_graph(self, loop: Loop, extra_covariance: Array | float = 0.0) -> float:
        return self._distance(loop, self._graph.relative_pose(loop.node_a, loop.node_b), extra_covariance)

    def forget(self, loop_ids: Collection[str], runs: Iterable[RunState]) -> None:
        """Removes these loops from those that wait in these runs."""
        for run in runs:
            for loops in (run.waiting, run.beyond_drift):
                loops[:] = [loop for loop in loops if loop.id not in loop_ids]

    def _with_support(self, loop: Loop, needed: int, objection: str) -> LoopDecision:
        old, new = self._graph.run_of(loop.node_a), self._graph.run_of(loop.node_b)
        waiting = new.waiting if old is new else old.waiting + new.waiting
        agreeing = [other for other in waiting if self._agree(other, loop)]
        if len(agreeing) + 1 >= needed:
            return LoopDecision([*agreeing, loop])
        new.waiting = [*new.waiting, loop][-CONSISTENCY.history :]
        return LoopDecision([], f"{objection}, and fewer than {needed} loops agree on that")

    def _with_sequence(self, loop: Loop, path: GraphPath) -> LoopDecision:
        """Lets a long, unique and consistent sequence of matches overrule the drift gate (Chen et al.)."""
        log, run = self._graph.log, self._graph.run_of(loop.node_b)
        widest = widest_drift(self._path_covariance(loop, path), path.travel, self._graph.pose(loop.node_b)[2, :3])
        if self.distance_from_graph(loop, widest) > DRIFT.gate:
            return LoopDecision([], "it asks for more drift than any odometry has")
        run.beyond_drift = [*run.beyond_drift, loop][-CONSISTENCY.history :]
        sequence = [other for other in run.beyond_drift if other is loop or self._agree(other, loop)]
        alongside = [other for other in run.beyond_drift if other.node_b >= sequence[0].node_b]
        length = log.travel(loop.node_b) - log.travel(sequence[0].node_b)
        is_long = len(sequence) >= CONSISTENCY.sequence_loops and length >= CONSISTENCY.sequence_travel
        if is_long and len(sequence) >= CONSISTENCY.sequence_share * len(alongside):
            return LoopDecision(sequence, overrules=True)
        return LoopDecision([], "it asks for more drift than is usual, and is part of no long and unique sequence")

    def _learn_drift(self, loop: Loop, path: GraphPath) -> None:
        """Notes how many times the usual drift the loop's run has shown: equation G11 of docs/estimator.md."""
        run = self._graph.run_of(loop.node_b)
        scale = min(self._drift_distance(loop, path, 1.0) / CONSISTENCY.usual_distance, DRIFT.most_scale)
        run.drift_scales = [*run.drift_scales, scale][-CONSISTENCY.drift_history :]

    def _distance(self, loop: Loop, a_from_b: Array, extra_covariance: Array | float) -> float:
        """Returns the Mahalanobis distance of a loop from `a_from_b` (4, 4): equation G8 of docs/estimator.md.

        `extra_covariance` (6, 6) is that of `a_from_b`, in b's frame, with rotation (rad) before translation (m).
        """
        return mahalanobis(pose_error(a_from_b, loop.a_from_b), self._covariance(loop, 0.0) + extra_covariance)

    def _note_residual(self, loop: Loop) -> None:
        head = self._graph.head
        error = pose_error(self._graph.relative_pose(loop.node_a, loop.node_b), loop.a_from_b)
        squared = float(error @ loop.information @ error)
        head.squared_residuals = [*head.squared_residuals, squared][-CONSISTENCY.history :]

    def _noise_scale(self) -> float:
        """Scales down the covariance of a source that overstates its noise, which would let any loop pass."""
        squared = self._graph.head.squared_residuals
        if len(squared) < CONSISTENCY.least_noise_samples:
            return 0.0
        return min(sorted(squared)[int(len(squared) * CONSISTENCY.noise_quantile)], 1.0)

    def _covariance(self, loop: Loop, travel: float) -> Array:
        """Returns the loop's covariance (6, 6), widened by the drift over `travel` metres."""
        return widened_by_drift(np.linalg.inv(loop.information) * self._noise_scale(), travel, np.zeros(3))

    def _drift_distance(self, loop: Loop, path: GraphPath, scale: float) -> float:
        """Returns the distance of the loop's correction in units of the drift: equation G9 of docs/estimator.md."""
        up = self._graph.pose(loop.node_b)[2, :3]
        covariance = widened_by_drift(self._path_covariance(loop, path), path.travel, up, scale)
        sigmas = [self._gnss_sigma(submap) for submap in (path.submaps[0], path.submaps[-1])]
        excess = math.sqrt(covariance[3:, 3:].trace()) / math.hypot(*sigmas)
        if excess > 1:  # fixes at both ends leave no room for drift, however long the way between them
            covariance[3:] /= excess
            covariance[:, 3:] /= excess
        return self.distance_from_graph(loop, covariance)

    def _path_covariance(self, loop: Loop, path: GraphPath) -> Array:
        return path.measured().then(UncertainPose.exact(self._graph.offset(loop.node_b))).covariance

    def _gnss_sigma(self, submap: int) -> float:
        """Returns the metres within which a submap's surest fix places it."""
        if not self._graph.group_of_submap(submap).is_georeferenced:
            return math.inf
        return float(np.linalg.norm(self._graph.submaps[submap].fixes[:, 2], axis=1).min(initial=math.inf))

    def _agree(self, first: Loop, second: Loop) -> bool:
        """Tells whether two loops and the graph between their ends close a cycle: equation G10 of docs/estimator.md."""
        if self._are_comparable((first.node_a, second.node_a), (first.node_b, second.node_b)):
            start, end = first.node_a, first.node_b
            start_from_end = first.a_from_b
        elif self._are_comparable((first.node_b, second.node_a), (first.node_a, second.node_b)):
            start, end = first.node_b, first.node_a
            start_from_end = invert(first.a_from_b)
        else:
            return False
        end_from_b = self._graph.relative_pose(end, second.node_b)
        to_b = adjoint(invert(end_from_b))
        covariance = to_b @ self._covariance(first, math.hypot(*end_from_b[:3, 3])) @ to_b.T
        a_from_b = self._graph.relative_pose(second.node_a, start) @ start_from_end @ end_from_b
        return self._distance(second, a_from_b, covariance) < DRIFT.gate

    def _are_comparable(self, starts: tuple[int, int], ends: tuple[int, int]) -> bool:
        """Tells whether the graph is stiff between each pair. One may be of two runs, as in a map of many robots."""
        if self._are_consecutive(*ends):
            return self._are_consecutive(*starts) or self._are_in_one_place(*starts)
        return self._are_consecutive(*starts) and self._are_in_one_place(*ends)

    def _are_consecutive(self, a: int, b: int) -> bool:
        log = self._graph.log
        return log.run_id(a) == log.run_id(b) and abs(log.index(a) - log.index(b)) <= CONSISTENCY.comparable_within

    def _are_in_one_place(self, a: int, b: int) -> bool:
        graph = self._graph
        if graph.log.run_id(a) == graph.log.run_id(b) or graph.group_of(a) is not graph.group_of(b):
            return False
        return math.dist(graph.pose(a)[:3, 3], graph.pose(b)[:3, 3]) < CONSISTENCY.comparable_distance
