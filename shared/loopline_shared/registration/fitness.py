"""How well a placed cloud fits a map, judged by direction, since flat ground agrees with almost any wrong pose."""

from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array

_FLOOR = 3.0 * np.eye(3)  # points' worth: a direction that nothing faces neither agrees nor disagrees


class Fitness(NamedTuple):
    points: int
    matched: Array  # the scatter of the matched planes' normals
    agreeing: Array  # the same, weighted by fit

    @classmethod
    def of(cls, points: int, facing: Array) -> "Fitness":
        """`facing` is from plane_rows."""
        scatter = (facing.T @ facing).astype(np.float64)
        return cls(points, scatter[:3, :3], scatter[3:, 3:])

    @property
    def share(self) -> float:
        """Of all points, how many lie on a plane of the map."""
        return float(self.agreeing.trace()) / max(self.points, 1)

    @property
    def score(self) -> float:
        """Ranks rival poses: the geometric mean, over three directions, of the points that agree."""
        return float(np.linalg.det(self.agreeing + _FLOOR)) ** (1 / 3)

    @property
    def worst_fit(self) -> float:
        """The share of matched points that agree, in the direction where it is lowest."""
        return float(np.linalg.eigvals(np.linalg.solve(self.matched + _FLOOR, self.agreeing + _FLOOR)).real.min())

    @property
    def support(self) -> float:
        """How many agreeing points hold the weakest direction."""
        return float(np.linalg.eigvalsh(self.agreeing)[0])
