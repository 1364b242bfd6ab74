"""Models how far odometry drifts, and so how large a correction is plausible (equation L1 of docs/estimator.md).

An error is (6,) and a covariance (6, 6): rotation in radians and then translation in metres, in the pose's own frame.
"""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import invert, rotation_log, separation
from loopline_shared.relocalization.thresholds import DRIFT

_DRIFT_PER_METRE = np.diag([DRIFT.rotation**2] * 3 + [DRIFT.translation**2] * 3)


def drift_covariance(metres: float) -> Array:
    """Returns the covariance of the random walk that odometry makes over a path of this length."""
    return _DRIFT_PER_METRE * metres


def pose_error(expected: Array, measured: Array) -> Array:
    """Returns the error of one (4, 4) pose against another, in the frame of `expected`."""
    difference = invert(expected) @ measured
    return np.concatenate([rotation_log(difference[:3, :3]), difference[:3, 3]])


def widened_by_drift(covariance: Array, metres: float, up: Array, scale: float = 1.0) -> Array:
    """Widens the covariance of a relative pose by the systematic drift of `metres` of odometry.

    `up` is (3,), the unit vertical in the pose's frame, or zeros to treat every direction as horizontal. `scale`
    says how many times the usual drift this odometry has shown.
    """
    return _widened(covariance, metres, up, min(scale, _most_scale(metres)))


def widest_drift(covariance: Array, metres: float, up: Array) -> Array:
    """Does the same for the worst odometry that is believed. Not even a sequence of matches gets past this."""
    return _widened(covariance, metres, up, _most_scale(metres))


def farthest_drift(metres: float) -> float:
    """Returns the metres by which systematic drift can move the worst odometry over a path of this length."""
    return DRIFT.gate * DRIFT.horizontal_share * _most_scale(metres) * metres


def matches_agree(predicted: Array, matched: Array, travel: float) -> bool:
    """Tells whether a match's pose (4, 4) is that `predicted` by an earlier one and `travel` metres of odometry."""
    metres, radians = separation(predicted, matched)
    return metres < DRIFT.agreement_translation + DRIFT.agreement_share * travel and radians < DRIFT.agreement_rotation


def _most_scale(metres: float) -> float:
    """Returns the largest scale of drift that is believed over a path. Over a short one, the next aisle would pass."""
    first, last = DRIFT.scale_ramp
    return 1 + (DRIFT.most_scale - 1) * min(max((metres - first) / (last - first), 0.0), 1.0)


def _widened(covariance: Array, metres: float, up: Array, scale: float) -> Array:
    horizontal, upwards = (share * scale * metres for share in (DRIFT.horizontal_share, DRIFT.vertical_share))
    vertical = np.outer(up, up)
    floor = np.zeros((6, 6))
    floor[:3, :3] = DRIFT.least_rotation_sigma**2 * np.eye(3)
    floor[3:, 3:] = (DRIFT.least_translation_sigma + horizontal) ** 2 * (np.eye(3) - vertical)
    floor[3:, 3:] += (DRIFT.least_translation_sigma + upwards) ** 2 * vertical
    return covariance * scale**2 * (1 + metres / DRIFT.correlation_length) + floor


def mahalanobis(error: Array, covariance: Array) -> float:
    """Returns the Mahalanobis distance, not its square."""
    return math.sqrt(max(float(error @ np.linalg.solve(covariance, error)), 0.0))
