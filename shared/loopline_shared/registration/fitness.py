"""Measures how well a registered cloud fits a map (equation 19 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.registration.thresholds import FITNESS

_PRIOR = FITNESS.prior_points * np.eye(3)


class Fitness(NamedTuple):
    """Counts the points that agree with the map in each direction, since flat ground fits almost any wrong pose."""

    points: int  # how many were offered, matched or not
    matched: Array  # (3, 3), map axes: the sum of n n^T over the matched planes' normals
    agreeing: Array  # (3, 3): the same sum with robust weights

    @classmethod
    def of(cls, points: int, normals: Array) -> "Fitness":
        """Sums `normals`, (M, 6), the second result of plane_rows."""
        scatter = (normals.T @ normals).astype(np.float64)
        return cls(points, scatter[:3, :3], scatter[3:, 3:])

    @property
    def share(self) -> float:
        """Returns the share of all points that lie on a plane of the map."""
        return float(self.agreeing.trace()) / max(self.points, 1)

    @property
    def score(self) -> float:
        """Returns the geometric mean, over three directions, of the points that agree. It ranks candidate poses."""
        return float(np.linalg.det(self.agreeing + _PRIOR)) ** (1 / 3)

    @property
    def worst_fit(self) -> float:
        """Returns the share of matched points that agree, in the direction where it is lowest."""
        return float(np.linalg.eigvals(np.linalg.solve(self.matched + _PRIOR, self.agreeing + _PRIOR)).real.min())

    @property
    def support(self) -> float:
        """Returns how many agreeing points constrain the weakest direction."""
        return float(np.linalg.eigvalsh(self.agreeing)[0])
