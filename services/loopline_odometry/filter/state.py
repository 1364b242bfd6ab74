"""The filter's state and its error vector (equations 1 and 2 of docs/estimator.md)."""

from typing import Any, NamedTuple

import numpy as np

from loopline_odometry.kernels import state as layout
from loopline_odometry.kernels.state import corrected_state
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import GRAVITY, make_pose

# Where each part sits in the error vector.
ATTITUDE = slice(layout.ATTITUDE, layout.POSITION)  # in world axes
POSITION = slice(layout.POSITION, layout.VELOCITY)
VELOCITY = slice(layout.VELOCITY, layout.GYRO_BIAS)
GYRO_BIAS = slice(layout.GYRO_BIAS, layout.ACCEL_BIAS)
ACCEL_BIAS = slice(layout.ACCEL_BIAS, layout.GRAVITY)
GRAVITY_VECTOR = slice(layout.GRAVITY, layout.RATE_CORRECTION)
RATE_CORRECTION = slice(layout.RATE_CORRECTION, layout.EXTRINSIC_ROTATION)
EXTRINSIC_ROTATION = slice(layout.EXTRINSIC_ROTATION, layout.LEVER_ARM)  # in the IMU's axes
LEVER_ARM = slice(layout.LEVER_ARM, layout.TIME_OFFSET)
TIME_OFFSET = layout.TIME_OFFSET
SIZE = layout.SIZE

_PARTS = {
    "rotation": slice(layout.ROTATION, layout.IMU_FROM_LIDAR),
    "position": POSITION,
    "velocity": VELOCITY,
    "gyro_bias": GYRO_BIAS,
    "accel_bias": ACCEL_BIAS,
    "gravity": GRAVITY_VECTOR,
    "rate_correction": RATE_CORRECTION,
    "imu_from_lidar": slice(layout.IMU_FROM_LIDAR, layout.STATE_SIZE),
    "time_offset": slice(TIME_OFFSET, SIZE),
}
_AT_REST = np.concatenate([np.zeros(SIZE), np.eye(3), np.eye(4)], axis=None)
_AT_REST[GRAVITY_VECTOR] = 0, 0, -GRAVITY


class State:
    """The rig's motion and calibration at one time. It is one vector, for the kernels, and never changes in place."""

    __slots__ = ("imu_from_lidar", "rotation", "time_offset", "vector")

    def __init__(self, vector: Array = _AT_REST, /, **parts: Any) -> None:
        """Takes a vector as in kernels/state.py, by default at rest in the origin, with any parts replaced by name."""
        if parts:
            vector = vector.copy()
            for name, value in parts.items():
                vector[_PARTS[name]] = np.asarray(value).ravel()
        self.vector = vector
        self.rotation: Array = vector[_PARTS["rotation"]].reshape(3, 3)  # world_from_imu
        self.imu_from_lidar: Array = vector[_PARTS["imu_from_lidar"]].reshape(4, 4)  # extrinsic rotation and lever arm
        self.time_offset: float = vector.item(TIME_OFFSET)  # seconds: the IMU's clock minus the LiDAR's

    @property
    def position(self) -> Array:
        """3, metres: the IMU in the world."""
        return self.vector[POSITION]

    @property
    def velocity(self) -> Array:
        """3, m/s in world axes."""
        return self.vector[VELOCITY]

    @property
    def gyro_bias(self) -> Array:
        """3, rad/s in the IMU frame."""
        return self.vector[GYRO_BIAS]

    @property
    def accel_bias(self) -> Array:
        """3, m/s2 in the IMU frame."""
        return self.vector[ACCEL_BIAS]

    @property
    def gravity(self) -> Array:
        """3, m/s2 in world axes."""
        return self.vector[GRAVITY_VECTOR]

    @property
    def rate_correction(self) -> Array:
        """3, rad/s in the IMU frame: what the gyro missed, or the whole rate without one."""
        return self.vector[RATE_CORRECTION]

    def _replace(self, **parts: Any) -> "State":
        """Is named as in the named tuples that hold states."""
        return State(self.vector, **parts)

    def corrected(self, error: Array) -> "State":
        """Applies an error vector of SIZE entries (equation 2)."""
        return State(corrected_state(self.vector, np.ascontiguousarray(error), GRAVITY))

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


def variance_of(covariance: Array, part: slice) -> float:
    """Sums the three variances of a part. It is the block's trace, at a fraction of NumPy's cost."""
    x, y, z = part.start, part.start + 1, part.start + 2
    return covariance.item(x, x) + covariance.item(y, y) + covariance.item(z, z)


def tangent_projector(direction: Array) -> Array:
    """Gives the 3 x 3 projection onto the plane at right angles to a 3-vector."""
    return np.eye(3) - direction[:, None] * direction / (direction @ direction)
