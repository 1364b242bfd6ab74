"""Finds points on the sensor's own path, where nothing static can stand."""

import numpy as np

from loopline_maps.labelling.kernels.path import mark_near
from loopline_maps.labelling.thresholds import NEIGHBOURS
from loopline_shared.arrays import Array


class SensorPath:
    """Holds evenly spaced samples of a stretch of the sensor's path."""

    def __init__(self, positions: Array) -> None:
        """`positions` (N x 3, metres, in the run's level frame) are the sensor's at each scan, in order."""
        travel = np.append(0, np.linalg.norm(np.diff(positions, axis=0), axis=1).cumsum())
        gaps = min(int(travel[-1] / NEIGHBOURS.path_step), NEIGHBOURS.most_path_samples) + 1
        steps = np.arange(gaps + 1) * (travel[-1] / gaps)
        axes = np.array([np.interp(steps, travel, axis) for axis in positions.T])
        self._samples, self._box = axes.T.copy(), np.array([axes.min(axis=1), axes.max(axis=1)])
        self._spacing = max(float(steps[1]), NEIGHBOURS.path_step)

    def is_within(self, points: Array, origin: Array, radius: float) -> Array:
        """Tells which points the sensor passed within `radius` metres of.

        `points` (N x 3, float32) count from `origin` (3), in the level frame. Both are metres.
        """
        is_near = np.empty(len(points), bool)
        mark_near(points, self._samples - origin, self._spacing, self._box - origin, radius, is_near)
        return is_near
