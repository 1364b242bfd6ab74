"""Decides which loops enter the graph: the more one would change, the more others must agree with it."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from loopline_graph.solver import Solver
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.messages import Loop
from loopline_shared.relocalization.drift import GATE, ROTATION_DRIFT, mahalanobis, pose_error, widened_by_drift

_REMEMBERED = 30
_NEARBY = 60  # keyframes between two loops' ends, within which the graph is stiff enough to compare them
_TO_CORRECT, _TO_JOIN, _TO_OVERRULE = 2, 3, 4  # loops that must agree


class LoopDecision(NamedTuple):
    admitted: list[Loop]
    reason: str | None = None
    overrules: bool = False  # the graph may hold loops that contradict these


class LoopConsistencyCheck:
    def __init__(self, solver: Solver, are_near: Callable[[int, int, int], bool]) -> None:
        """`are_near` says whether two nodes are of one run and within so many keyframes."""
        self._solver, self._are_near = solver, are_near
        self._waiting: deque[Loop] = deque(maxlen=_REMEMBERED)
        self._misfits: deque[float] = deque(maxlen=_REMEMBERED)
        self._noise_scale = 0.0

    def strain(self, loop: Loop, a_from_b: Array, extra: Array | float = 0.0) -> float:
        """How far a loop is from a pose, in units of what two honest measurements may differ by."""
        return mahalanobis(pose_error(a_from_b, loop.a_from_b), self._doubt(loop, 0.0) + extra)

    def hear(self, loop: Loop, *, joins_runs: bool) -> LoopDecision:
        if not joins_runs:
            self._learn_noise(loop)
        if joins_runs:
            needed, doubt = _TO_JOIN, "it would join two runs"
        elif self.strain(loop, self._relative(loop.node_a, loop.node_b)) < GATE:
            return LoopDecision([loop])
        elif self._is_believable(loop):
            needed, doubt = _TO_CORRECT, "it asks for a large correction"
        else:
            needed, doubt = _TO_OVERRULE, "it disagrees with the graph beyond the graph's own uncertainty"
        agreeing = [other for other in self._waiting if self._agree(other, loop)]
        if len(agreeing) + 1 < needed:
            self._waiting.append(loop)
            return LoopDecision([], f"{doubt}, and fewer than {needed} loops agree on that")
        admitted = {other.id for other in agreeing}
        self._waiting = deque((other for other in self._waiting if other.id not in admitted), _REMEMBERED)
        return LoopDecision([*agreeing, loop], overrules=needed == _TO_OVERRULE)

    def forget(self, loop_ids: set[str]) -> None:
        self._waiting = deque((loop for loop in self._waiting if loop.id not in loop_ids), _REMEMBERED)

    def _learn_noise(self, loop: Loop) -> None:
        """A source that claims far more noise than it has would let anything pass, so its claims are scaled down."""
        error = pose_error(self._relative(loop.node_a, loop.node_b), loop.a_from_b)
        self._misfits.append(float(error @ loop.information @ error))
        if len(self._misfits) >= 5:
            self._noise_scale = min(sorted(self._misfits)[len(self._misfits) // 4], 1.0)

    def _doubt(self, loop: Loop, metres: float) -> Array:
        return widened_by_drift(np.linalg.inv(loop.information) * self._noise_scale, metres, np.zeros(3))

    def _is_believable(self, loop: Loop) -> bool:
        covariance = self._solver.relative_covariance(loop.node_a, loop.node_b)
        if covariance is None:
            return False
        # The doubt in heading tells how much odometry lies between the two, through all the loops so far.
        metres = min(
            float(np.linalg.eigvalsh(covariance[:3, :3])[-1]) / ROTATION_DRIFT**2, 2.0 * abs(loop.node_b - loop.node_a)
        )
        wide = widened_by_drift(covariance, metres, self._solver.pose(loop.node_b)[2, :3])
        return self.strain(loop, self._relative(loop.node_a, loop.node_b), wide) < GATE

    def _agree(self, first: Loop, second: Loop) -> bool:
        """Whether going round both loops, by the odometry between their ends, comes back to the start."""
        if self._are_near(first.node_a, second.node_a, _NEARBY) and self._are_near(
            first.node_b, second.node_b, _NEARBY
        ):
            start, across, end = first.node_a, first.a_from_b, first.node_b
        elif self._are_near(first.node_b, second.node_a, _NEARBY) and self._are_near(
            first.node_a, second.node_b, _NEARBY
        ):
            start, across, end = first.node_b, invert(first.a_from_b), first.node_a
        else:
            return False
        onward = self._relative(end, second.node_b)
        carried = adjoint(invert(onward))
        slack = carried @ self._doubt(first, math.hypot(*onward[:3, 3])) @ carried.T
        return self.strain(second, self._relative(second.node_a, start) @ across @ onward, slack) < GATE

    def _relative(self, a: int, b: int) -> Array:
        return invert(self._solver.pose(a)) @ self._solver.pose(b)
