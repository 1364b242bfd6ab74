"""The filter's state and its error vector (equations 1 and 2 of docs/estimator.md)."""

import math
from typing import NamedTuple

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, UP, make_pose, rotation_exp

# Where each part sits in the error vector.
ATTITUDE = slice(0, 3)  # in world axes
POSITION = slice(3, 6)
VELOCITY = slice(6, 9)
GYRO_BIAS = slice(9, 12)
ACCEL_BIAS = slice(12, 15)
GRAVITY_VECTOR = slice(15, 18)
RATE_CORRECTION = slice(18, 21)
EXTRINSIC_ROTATION = slice(21, 24)  # in the IMU's axes
LEVER_ARM = slice(24, 27)
TIME_OFFSET = 27
SIZE = 28

_ZERO = np.zeros(3)


class State(NamedTuple):
    """The rig's motion and calibration at one time. No array in it is ever changed in place."""

    rotation: Array = np.eye(3)  # 3 x 3 world_from_imu
    position: Array = _ZERO  # 3, metres: the IMU in the world
    velocity: Array = _ZERO  # 3, m/s in world axes
    gyro_bias: Array = _ZERO  # 3, rad/s in the IMU frame
    accel_bias: Array = _ZERO  # 3, m/s2 in the IMU frame
    gravity: Array = -GRAVITY * UP  # 3, m/s2 in world axes
    rate_correction: Array = _ZERO  # 3, rad/s in the IMU frame: what the gyro missed, or the whole rate without one
    imu_from_lidar: Array = np.eye(4)  # 4 x 4: the extrinsic rotation and the lever arm
    time_offset: float = 0.0  # seconds: the IMU's clock minus the LiDAR's

    def corrected(self, error: Array) -> "State":
        """Applies an error vector of SIZE entries (equation 2)."""
        gravity = self.gravity + error[GRAVITY_VECTOR]
        extrinsic_rotation = rotation_exp(error[EXTRINSIC_ROTATION]) @ self.imu_from_lidar[:3, :3]
        return State(
            rotation=rotation_exp(error[ATTITUDE]) @ self.rotation,
            position=self.position + error[POSITION],
            velocity=self.velocity + error[VELOCITY],
            gyro_bias=self.gyro_bias + error[GYRO_BIAS],
            accel_bias=self.accel_bias + error[ACCEL_BIAS],
            gravity=gravity * (GRAVITY / math.sqrt(gravity @ gravity)),  # the bias takes up a local difference
            rate_correction=self.rate_correction + error[RATE_CORRECTION],
            imu_from_lidar=make_pose(extrinsic_rotation, self.imu_from_lidar[:3, 3] + error[LEVER_ARM]),
            time_offset=self.time_offset + float(error[TIME_OFFSET]),
        )

    @property
    def world_from_lidar(self) -> Array:
        return make_pose(self.rotation, self.position) @ self.imu_from_lidar


class Belief(NamedTuple):
    """A state with its uncertainty."""

    state: State
    covariance: Array  # SIZE x SIZE, of the error vector; an aid may append constants, which are only considered

    @classmethod
    def of(cls, state: State, sigmas: Array) -> "Belief":
        """Makes one with SIZE independent errors. Gravity's length is known, so only its direction is uncertain."""
        covariance = np.diag(sigmas**2)
        gravity_variance = sigmas[GRAVITY_VECTOR.start] ** 2
        covariance[GRAVITY_VECTOR, GRAVITY_VECTOR] = tangent_projector(state.gravity) * gravity_variance
        return cls(state, covariance)


def padded(transition: Array, size: int) -> Array:
    """Extends a SIZE x SIZE transition to `size`, for a covariance that has an aid's constants."""
    if size == SIZE:
        return transition
    extended = np.eye(size)
    extended[:SIZE, :SIZE] = transition
    return extended


def tangent_projector(direction: Array) -> Array:
    """Gives the 3 x 3 projection onto the plane at right angles to a 3-vector."""
    return np.eye(3) - direction[:, None] * direction / (direction @ direction)
