"""The path of the sensor: nothing that lasts can stand on it."""

import numpy as np
from scipy.spatial import cKDTree

from loopline_shared.arrays import Array

_STEP = 0.2  # metres between samples; less than any radius that is asked for
_MOST_SAMPLES = 2000  # bounds the work if odometry jumps


class DrivenWay:
    def __init__(self, positions: Array) -> None:
        """`positions` (N x 3, metres) are the sensor's at each scan, in order."""
        travel = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
        steps = np.linspace(0, travel[-1], min(int(travel[-1] / _STEP), _MOST_SAMPLES) + 2)
        self._tree = cKDTree(np.column_stack([np.interp(steps, travel, axis) for axis in positions.T]))

    def is_within(self, points: Array, radius: float) -> Array:
        """Which points (N x 3, in the positions' frame) the sensor passed within `radius` metres of."""
        return np.isfinite(self._tree.query(points, distance_upper_bound=radius)[0])
