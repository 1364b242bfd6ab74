"""Solves normal equations on poses of which each is tied only to those near it."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import solveh_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee

from loopline_shared.arrays import Array


class BandedSystem:
    """Sums a Hessian and a gradient, with the poses in an order that keeps the Hessian in a narrow band."""

    def __init__(self, count: int, cliques: Sequence[Array]) -> None:
        """Makes room for `count` poses. Two can be tied only if one of the `cliques`, each (K,), lists both."""
        is_tied = np.eye(count, dtype=bool)
        for clique in cliques:
            is_tied[clique[:, None], clique] = True
        self._ranks = np.argsort(reverse_cuthill_mckee(sparse.csr_matrix(is_tied), symmetric_mode=True))
        width = 1 + max((int(np.ptp(self._ranks[clique])) for clique in cliques), default=0)
        self._blocks = np.zeros((count, 6, width, 6))  # by a pose's columns, and then by the rows from its own down
        self._gradient = np.zeros((count, 6))

    def add(self, poses: Array, hessian: Array, gradient: Array) -> None:
        """Adds a symmetric `hessian` (6K, 6K) and a `gradient` (6K,) on distinct `poses` (K,) of one clique."""
        ranks = self._ranks[poses]
        columns, rows = np.nonzero(ranks[:, None] <= ranks)
        blocks = hessian.reshape(len(poses), 6, len(poses), 6)
        self._blocks[ranks[columns], :, ranks[rows] - ranks[columns]] += blocks[columns, :, rows]
        self._gradient[ranks] += gradient.reshape(-1, 6)

    def solve(self) -> Array:
        """Returns the steps (N, 6) of least cost, or raises LinAlgError. It uses the system up."""
        band = self._blocks.reshape(len(self._blocks), 6, -1)
        for column in range(1, 6):  # LAPACK has each column begin at the diagonal
            band[:, column, :-column] = band[:, column, column:]
            band[:, column, -column:] = 0
        lower = band.reshape(self._gradient.size, -1).T
        steps = solveh_banded(lower, -self._gradient.ravel(), overwrite_ab=True, lower=True, check_finite=False)
        return steps.reshape(-1, 6)[self._ranks]
