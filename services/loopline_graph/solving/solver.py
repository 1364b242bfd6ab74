"""Minimises a set of factors with GTSAM, behind plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import gtsam
import numpy as np

from loopline_graph.solving.factors import Factor
from loopline_graph.solving.thresholds import SOLVER
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import nearest_rotation


class SolverFailure(Exception):
    """Reports a system that could not be solved."""


def minimise(factors: Sequence[Factor], start: Mapping[int, Array]) -> dict[int, Array]:
    """Returns the poses (4, 4) of least cost, from those of `start`."""
    graph, values = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for factor in factors:
        graph.add(factor)
    for key, pose in start.items():
        values.insert(key, gtsam.Pose3(pose))
    try:
        solved = _gauss_newton(graph, values)
        if solved is None:
            parameters = _configured(gtsam.LevenbergMarquardtParams())
            solved = gtsam.LevenbergMarquardtOptimizer(graph, values, parameters).optimize()
    except (RuntimeError, ValueError, IndexError) as error:
        raise SolverFailure(" ".join(str(error).split())) from None
    rows = gtsam.utilities.extractPose3(solved)
    if not np.isfinite(rows).all():
        raise SolverFailure("a pose is not finite")
    poses = np.tile(np.eye(4), (len(rows), 1, 1))
    # Each solve starts from the last one's rounding errors, which would otherwise grow.
    poses[:, :3, :3], poses[:, :3, 3] = nearest_rotation(rows[:, :9].reshape(-1, 3, 3)), rows[:, 9:]
    return {key: pose.copy() for key, pose in zip(sorted(start), poses, strict=True)}


def _gauss_newton(graph: Any, start: Any) -> Any:
    """Returns the values at which the cost stops changing, or None if it does not, or has risen.

    Bending a long chain first raises the cost, so a damped method would take no step of any use.
    """
    optimizer = gtsam.GaussNewtonOptimizer(graph, start, _configured(gtsam.GaussNewtonParams()))
    first = before = optimizer.error()
    for _ in range(SOLVER.most_iterations):
        optimizer.iterate()
        cost = optimizer.error()
        if abs(cost - before) < SOLVER.least_change + SOLVER.least_share * cost:
            return optimizer.values() if cost < first + SOLVER.least_change else None
        before = cost
    return optimizer.values() if before < first else None


def _configured(parameters: Any) -> Any:
    # A chain of n poses bends like a beam: the condition number of its normal equations grows as n^4, and their
    # Cholesky factor loses all precision within a few thousand poses. QR works on the square root of that.
    parameters.setLinearSolverType(SOLVER.factorization)
    parameters.setMaxIterations(SOLVER.most_iterations)
    return parameters
