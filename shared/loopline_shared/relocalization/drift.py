"""How far odometry drifts, and so how large a correction is believable."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, rotation_log

# Drift that the filter cannot see, because its map drifts with it; per root metre.
ROTATION_DRIFT, TRANSLATION_DRIFT = 1e-4, 2e-3
GATE = 5.0  # on the Mahalanobis distance of a six-dimensional error

_CORRELATION_METRES = 100.0  # over longer ways, errors that are systematic outgrow a random walk
_LEAST_TURN, _LEAST_SHIFT = math.radians(0.5), 0.1
_LEVEL_SHARE, _HEIGHT_SHARE = 0.003, 0.001  # of the way. Height is held tighter, or a car park's floors would merge


def drift_covariance(metres: float) -> Array:
    return np.diag([ROTATION_DRIFT**2] * 3 + [TRANSLATION_DRIFT**2] * 3) * metres


def pose_error(expected: Array, measured: Array) -> Array:
    """In the frame of the pose itself."""
    difference = invert(expected) @ measured
    return np.concatenate([rotation_log(difference[:3, :3]), difference[:3, 3]])


def widened_by_drift(covariance: Array, metres: float, up: Array) -> Array:
    """Widens the covariance of a relative pose, `metres` of odometry long, to what real odometry does."""
    vertical = np.outer(up, up)
    floor = np.zeros((6, 6))
    floor[:3, :3] = _LEAST_TURN**2 * np.eye(3)
    floor[3:, 3:] = (_LEAST_SHIFT + _LEVEL_SHARE * metres) ** 2 * (np.eye(3) - vertical)
    floor[3:, 3:] += (_LEAST_SHIFT + _HEIGHT_SHARE * metres) ** 2 * vertical
    return covariance * (1 + metres / _CORRELATION_METRES) + floor


def mahalanobis(error: Array, covariance: Array) -> float:
    return math.sqrt(max(float(error @ np.linalg.solve(covariance, error)), 0.0))
