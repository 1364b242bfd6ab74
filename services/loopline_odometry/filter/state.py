"""The filter's state, and where each part sits in its error vector."""

import math
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, UP, make_pose, rotation_exp

# The attitude's error is in world axes; the mounting's errors are in the IMU's.
(
    ATTITUDE,
    POSITION,
    VELOCITY,
    GYRO_BIAS,
    ACCEL_BIAS,
    GRAVITY_VECTOR,
    RATE_CORRECTION,
    EXTRINSIC_ROTATION,
    LEVER_ARM,
    BEAM_INTRINSICS,
) = (slice(start, start + 3) for start in range(0, 30, 3))
TIME_OFFSET = 30
SIZE = 31

_ZERO = np.zeros(3)


class State(NamedTuple):
    """No array in it is ever changed in place."""

    rotation: Array = np.eye(3)  # world_from_imu
    position: Array = _ZERO
    velocity: Array = _ZERO
    gyro_bias: Array = _ZERO
    accel_bias: Array = _ZERO
    gravity: Array = -GRAVITY * UP
    rate_correction: Array = _ZERO  # the turn rate that the gyro missed; all of it if there is no gyro
    imu_from_lidar: Array = np.eye(4)
    beam_intrinsics: Array = _ZERO  # corrections to the beams' directions; see place_points
    time_offset: float = 0.0  # the IMU's clock minus the LiDAR's

    def corrected(self, error: Array) -> "State":
        gravity, mount = self.gravity + error[GRAVITY_VECTOR], self.imu_from_lidar
        return State(
            rotation_exp(error[ATTITUDE]) @ self.rotation,
            self.position + error[POSITION],
            self.velocity + error[VELOCITY],
            self.gyro_bias + error[GYRO_BIAS],
            self.accel_bias + error[ACCEL_BIAS],
            gravity * (GRAVITY / math.sqrt(gravity @ gravity)),  # the bias takes up a local difference
            self.rate_correction + error[RATE_CORRECTION],
            make_pose(rotation_exp(error[EXTRINSIC_ROTATION]) @ mount[:3, :3], mount[:3, 3] + error[LEVER_ARM]),
            self.beam_intrinsics + error[BEAM_INTRINSICS],
            self.time_offset + float(error[TIME_OFFSET]),
        )

    @property
    def world_from_lidar(self) -> Array:
        return make_pose(self.rotation, self.position) @ self.imu_from_lidar


class Belief(NamedTuple):
    state: State
    covariance: Array


def across(direction: Array) -> Array:
    """Projects onto the plane at right angles to a vector."""
    return np.eye(3) - direction[:, None] * direction / (direction @ direction)
