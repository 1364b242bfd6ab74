"""Wraps GTSAM behind plain arrays."""

import logging
from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from loopline_graph.thresholds import SOLVER
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.store.keyframe_log import GrowingArray

log = logging.getLogger("graph")

Factor = Any


class Solver:
    """Solves incrementally by iSAM2 or in a batch, and keeps the last good poses if either fails."""

    def __init__(self) -> None:
        self._good = GrowingArray(4, 4)  # the last good pose of each node
        self._isam: Any = _new_isam()
        self._pending: list[Factor] = []
        self._solved = 0  # nodes that iSAM2 knows; later ones stay where they were put
        self._skipped: set[int] = set()
        self.failures = 0

    def __len__(self) -> int:
        return len(self._good)

    @property
    def is_broken(self) -> bool:
        """Tells whether the solver has failed. Poses then stay as they were until `solve` succeeds."""
        return self._isam is None

    def add(self, factors: Sequence[Factor], new_pose: Array | None = None) -> None:
        """Adds factors, and with `new_pose` (4, 4) the next node at that initial map_from_lidar.

        An update costs more the larger the graph, however little it adds, so a large graph takes several nodes at once.
        """
        self._pending += factors
        if new_pose is not None:
            self._good.append(new_pose)
        if len(self) - self._solved >= len(self) // SOLVER.nodes_per_pending:
            self._update()

    def skip(self) -> None:
        """Passes over a node that is not part of the graph."""
        self._skipped.add(len(self))
        self._good.append(np.eye(4))

    def _update(self) -> None:
        graph = _graph(self._pending)
        values = gtsam.Values()
        for node in sorted(set(range(self._solved, len(self))) - self._skipped):
            values.insert(node, gtsam.Pose3(self._good.values[node]))
        self._pending = []
        self._solved = len(self)
        try:
            if not self.is_broken:
                self._isam.update(graph, values)
        except (RuntimeError, ValueError, IndexError) as error:
            self._fail(error)

    def solve(self, factors: Sequence[Factor], start: Array) -> None:
        """Replaces the whole graph, and solves it from `start` (N, 4, 4), every node's map_from_lidar."""
        graph = _graph(factors)
        values = gtsam.Values()
        for node in sorted(set(range(len(self))) - self._skipped):
            values.insert(node, gtsam.Pose3(start[node]))
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setMaxIterations(SOLVER.batch_iterations)
        self._pending = []
        self._solved = len(self)
        try:
            values = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
            self._isam = _new_isam()
            self._isam.update(graph, values)
            self._keep(values)
        except (RuntimeError, ValueError, IndexError) as error:
            self._fail(error)

    def pose(self, node: int) -> Array:
        """Returns a node's map_from_lidar (4, 4)."""
        if node < self._solved and not self.is_broken:
            try:
                pose = self._isam.calculateEstimatePose3(node).matrix()
                self._good.values[node] = _finite(pose)
            except (RuntimeError, ValueError) as error:
                self._fail(error)
        return self._good.values[node].copy()

    def poses(self) -> Array:
        """Returns a copy of every node's map_from_lidar (N, 4, 4)."""
        if self._solved and not self.is_broken:
            try:
                self._keep(self._isam.calculateEstimate())
            except (RuntimeError, ValueError) as error:
                self._fail(error)
        return self._good.values.copy()

    def relative_pose(self, a: int, b: int) -> Array:
        """Returns a_from_b (4, 4)."""
        return invert(self.pose(a)) @ self.pose(b)

    def relative_covariance(self, a: int, b: int) -> Array | None:
        """Returns the covariance (6, 6) of a_from_b in b's frame (rad, then m), or None if the solver has none."""
        if self._pending:
            self._update()
        if self.is_broken:
            return None
        try:
            joint = self._isam.jointMarginalCovariance(gtsam.KeyVector([a, b])).fullMatrix()
        except RuntimeError:
            return None
        jacobian = np.hstack([-adjoint(self.relative_pose(b, a)), np.eye(6)])
        return jacobian @ joint @ jacobian.T

    def _keep(self, values: Any) -> None:
        rows = _finite(gtsam.utilities.extractPose3(values))
        nodes = np.setdiff1d(np.arange(self._solved), list(self._skipped))
        self._good.values[nodes, :3, :3] = rows[:, :9].reshape(-1, 3, 3)
        self._good.values[nodes, :3, 3] = rows[:, 9:]

    def _fail(self, error: Exception) -> None:
        log.warning("the solver failed, and the last good poses are kept: %.200s", " ".join(str(error).split()))
        self._isam = None
        self.failures += 1


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError("a pose is not finite")
    return values


def _new_isam() -> Any:
    parameters = gtsam.ISAM2Params()
    # Until gravity is known, the far end of a long run is free by metres in height and held to millimetres across.
    # GTSAM's Cholesky takes pivots that far apart for a singular system, and throws.
    parameters.setFactorization("QR")
    parameters.setRelinearizeThreshold(SOLVER.relinearize_threshold)
    parameters.relinearizeSkip = SOLVER.relinearize_skip
    parameters.enablePartialRelinearizationCheck = True
    return gtsam.ISAM2(parameters)


def _graph(factors: Sequence[Factor]) -> Any:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph
