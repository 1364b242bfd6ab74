"""GTSAM behind plain arrays: incremental updates, batch solves, and the last good solution if either fails."""

import logging
from collections.abc import Sequence
from typing import Any

import gtsam
import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import adjoint, invert
from loopline_shared.store.keyframe_log import GrowingArray

log = logging.getLogger("graph")

Factor = Any
_NODES_PER_WAITING = 400


class Solver:
    def __init__(self) -> None:
        self._good = GrowingArray(4, 4)  # the last good pose of each node
        self._isam: Any = _new_isam()
        self._waiting: list[Factor] = []
        self._solved = 0  # nodes that iSAM2 knows; later ones stay where they were put
        self._skipped: set[int] = set()
        self.failures = 0

    def __len__(self) -> int:
        return len(self._good)

    @property
    def is_broken(self) -> bool:
        """After a failure, poses stay as they were until `solve` succeeds."""
        return self._isam is None

    def add(self, factors: Sequence[Factor], new_pose: Array | None = None) -> None:
        """An update costs more the larger the graph, however little it adds, so a large graph takes several at once."""
        self._waiting += factors
        if new_pose is not None:
            self._good.append(new_pose)
        if len(self) - self._solved >= len(self) // _NODES_PER_WAITING:
            self._update()

    def skip(self) -> None:
        """Passes over a node that is not part of the graph."""
        self._skipped.add(len(self))
        self._good.append(np.eye(4))

    def _update(self) -> None:
        values, graph = gtsam.Values(), _graph(self._waiting)
        for node in sorted(set(range(self._solved, len(self))) - self._skipped):
            values.insert(node, gtsam.Pose3(self._good.values[node]))
        self._waiting, self._solved = [], len(self)
        try:
            if not self.is_broken:
                self._isam.update(graph, values)
        except (RuntimeError, ValueError, IndexError) as error:
            self._fail(error)

    def solve(self, factors: Sequence[Factor], start: Array) -> None:
        """Replaces the whole graph."""
        graph, values = _graph(factors), gtsam.Values()
        for node in sorted(set(range(len(self))) - self._skipped):
            values.insert(node, gtsam.Pose3(start[node]))
        parameters = gtsam.LevenbergMarquardtParams()
        parameters.setMaxIterations(50)
        self._waiting, self._solved = [], len(self)
        try:
            values = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
            self._isam = _new_isam()
            self._isam.update(graph, values)
            self._keep(values)
        except (RuntimeError, ValueError, IndexError) as error:
            self._fail(error)

    def pose(self, node: int) -> Array:
        if node < self._solved and not self.is_broken:
            try:
                pose = self._isam.calculateEstimatePose3(node).matrix()
                self._good.values[node] = _finite(pose)
            except (RuntimeError, ValueError) as error:
                self._fail(error)
        return self._good.values[node].copy()

    def poses(self) -> Array:
        if self._solved and not self.is_broken:
            try:
                self._keep(self._isam.calculateEstimate())
            except (RuntimeError, ValueError) as error:
                self._fail(error)
        return self._good.values.copy()

    def relative_covariance(self, a: int, b: int) -> Array | None:
        """Of a_from_b, in b's frame."""
        if self._waiting:
            self._update()
        if self.is_broken:
            return None
        try:
            joint = self._isam.jointMarginalCovariance(gtsam.KeyVector([a, b])).fullMatrix()
        except RuntimeError:
            return None
        jacobian = np.hstack([-adjoint(invert(self.pose(b)) @ self.pose(a)), np.eye(6)])
        return jacobian @ joint @ jacobian.T

    def _keep(self, values: Any) -> None:
        rows = _finite(gtsam.utilities.extractPose3(values))
        poses, nodes = self._good.values, np.setdiff1d(np.arange(self._solved), list(self._skipped))
        poses[nodes, :3, :3], poses[nodes, :3, 3] = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:]

    def _fail(self, error: Exception) -> None:
        log.warning("the solver failed, and the last good poses are kept: %.200s", " ".join(str(error).split()))
        self._isam, self.failures = None, self.failures + 1


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise ValueError("a pose is not finite")
    return values


def _new_isam() -> Any:
    parameters = gtsam.ISAM2Params()
    # Until gravity is known, the far end of a long run is free by metres in height and held to millimetres across.
    # GTSAM's Cholesky takes pivots that far apart for a singular system, and throws.
    parameters.setFactorization("QR")
    parameters.setRelinearizeThreshold(0.05)
    parameters.relinearizeSkip = 10
    parameters.enablePartialRelinearizationCheck = True
    return gtsam.ISAM2(parameters)


def _graph(factors: Sequence[Factor]) -> Any:
    graph = gtsam.NonlinearFactorGraph()
    for factor in factors:
        graph.add(factor)
    return graph
