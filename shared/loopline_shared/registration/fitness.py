"""Measures how well a registered cloud fits a map (equation 19 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.normal_equations import measure_fitness, sum_of_squares
from loopline_shared.registration.thresholds import FITNESS


class Fitness(NamedTuple):
    """Counts the points that agree with the map in each direction, since flat ground fits almost any wrong pose."""

    points: int  # how many were offered, matched or not
    matched: Array  # (3, 3), map axes: the sum of n n^T over the matched planes' normals
    agreeing: Array  # (3, 3): the same sum with robust weights
    share: float  # of all points, that lie on a plane of the map
    score: float  # the geometric mean, over three directions, of the points that agree; it ranks candidate poses
    worst_fit: float  # the share of matched points that agree, in the direction where it is lowest

    @classmethod
    def of(cls, points: int, normals: Array) -> "Fitness":
        """Sums `normals`, (M, 6), the second result of plane_rows."""
        scatter = sum_of_squares(np.ascontiguousarray(normals, np.float32))
        agreeing, score, worst_fit = measure_fitness(scatter, FITNESS.prior_points)
        return cls(points, scatter[:3, :3], scatter[3:, 3:], agreeing / max(points, 1), score, worst_fit)

    @property
    def support(self) -> float:
        """Returns how many agreeing points constrain the weakest direction."""
        return float(np.linalg.eigvalsh(self.agreeing)[0])
