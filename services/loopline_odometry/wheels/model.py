"""How the wheels' readings give the LiDAR's velocity (equation W1 of docs/estimator.md)."""

from typing import NamedTuple

import numpy as np

from loopline_odometry.wheels.thresholds import CALIBRATION
from loopline_shared.arrays import Array

# Where each part sits among the parameters. All are in the LiDAR frame.
FORWARD = slice(0, 3)  # the base's x axis, times the scale
LEFT = slice(3, 6)  # its y axis, the same
LEVER_ARM = slice(6, 9)  # metres from the base to the LiDAR
PARAMETERS = 9


class WheelModel(NamedTuple):
    """The wheels' scale, mounting and latency."""

    parameters: Array  # PARAMETERS
    covariance: Array  # PARAMETERS x PARAMETERS
    latency: float = 0.0  # seconds by which the readings are stamped late
    sigma: float = 0.0  # m/s by which it misses the LiDAR's speed over a step
    is_fitted: bool = False

    @classmethod
    def assumed(cls, forward: Array | None) -> "WheelModel":
        """Takes the readings as m/s along a unit 3-vector in the LiDAR frame, or in a direction that is not known."""
        parameters, covariance = np.zeros(PARAMETERS), np.diag(np.repeat([1, 1, CALIBRATION.lever_arm_sigma**2], 3))
        if forward is not None:
            parameters[FORWARD] = forward
            sigmas = CALIBRATION.assumed_scale_sigma, CALIBRATION.assumed_direction_sigma
            covariance[FORWARD, FORWARD] = along_and_across(forward, *sigmas)
        return cls(parameters, covariance)

    @property
    def scale(self) -> float:
        """The m/s for a reading of 1."""
        return float(np.linalg.norm(self.parameters[FORWARD]))


def design_matrix(speeds: Array, rate: Array) -> Array:
    """Gives the 3 x PARAMETERS matrix that turns the parameters into the LiDAR's velocity in its own frame.

    `speeds` (2) is a reading, forwards and left, and `rate` (3) is rad/s in the LiDAR frame. N of each give N matrices.
    """
    by_axes = [speeds[..., axis, None, None] * np.eye(3) for axis in (0, 1)]
    return np.concatenate([*by_axes, np.cross(np.eye(3), rate[..., None, :])], axis=-1)


def along_and_across(direction: Array, along: float, across: float) -> Array:
    """Gives the 3 x 3 covariance with one sigma along a unit 3-vector, and another across it."""
    return across**2 * np.eye(3) + (along**2 - across**2) * np.outer(direction, direction)
