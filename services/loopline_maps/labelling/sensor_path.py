"""Finds points on the sensor's own path, where nothing static can stand."""

import numpy as np
from scipy.spatial import cKDTree

from loopline_maps.labelling.thresholds import NEIGHBOURS
from loopline_shared.arrays import Array


class SensorPath:
    """Holds evenly spaced samples of a stretch of the sensor's path."""

    def __init__(self, positions: Array) -> None:
        """`positions` (N x 3, metres, in the run's level frame) are the sensor's at each scan, in order."""
        travel = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
        steps = np.linspace(
            0, travel[-1], min(int(travel[-1] / NEIGHBOURS.path_step), NEIGHBOURS.most_path_samples) + 2
        )
        self._tree = cKDTree(np.column_stack([np.interp(steps, travel, axis) for axis in positions.T]))

    def is_within(self, points: Array, radius: float) -> Array:
        """Tells which points (N x 3, metres, in the level frame) the sensor passed within `radius` metres of."""
        return np.isfinite(self._tree.query(points, distance_upper_bound=radius)[0])
