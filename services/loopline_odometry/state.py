"""The filter's state, and where each part sits in its error vector."""

from dataclasses import dataclass, field

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.geometry import GRAVITY, UP, make_pose, rotation_exp

# The attitude error is in world axes; the mount's error is in the IMU's.
ATTITUDE, POSITION, VELOCITY, GYRO_BIAS, ACCEL_BIAS, GRAVITY_VECTOR, EXTRA_RATE, MOUNT = (
    slice(start, start + 3) for start in range(0, 24, 3)
)
TIME_OFFSET, ELEVATION = 24, 25
SIZE = 26


def _zeros() -> Array:
    return np.zeros(3)


@dataclass(frozen=True, slots=True)
class State:
    rotation: Array  # world_from_imu
    imu_from_lidar: Array
    position: Array = field(default_factory=_zeros)
    velocity: Array = field(default_factory=_zeros)
    gyro_bias: Array = field(default_factory=_zeros)
    accel_bias: Array = field(default_factory=_zeros)
    gravity: Array = field(default_factory=lambda: -GRAVITY * UP)
    extra_rate: Array = field(default_factory=_zeros)  # the turn that the gyro missed; all of it if there is no gyro
    time_offset: float = 0.0  # the IMU's clock minus the LiDAR's
    elevation: float = 0.0  # added to every beam's

    def corrected(self, error: Array) -> "State":
        gravity = self.gravity + error[GRAVITY_VECTOR]
        mount = self.imu_from_lidar
        return State(
            rotation=rotation_exp(error[ATTITUDE]) @ self.rotation,
            imu_from_lidar=make_pose(rotation_exp(error[MOUNT]) @ mount[:3, :3], mount[:3, 3]),
            position=self.position + error[POSITION],
            velocity=self.velocity + error[VELOCITY],
            gyro_bias=self.gyro_bias + error[GYRO_BIAS],
            accel_bias=self.accel_bias + error[ACCEL_BIAS],
            gravity=gravity * (GRAVITY / np.sqrt(gravity @ gravity)),  # the bias takes up a local difference
            extra_rate=self.extra_rate + error[EXTRA_RATE],
            time_offset=self.time_offset + float(error[TIME_OFFSET]),
            elevation=self.elevation + float(error[ELEVATION]),
        )

    @property
    def world_from_lidar(self) -> Array:
        return make_pose(self.rotation, self.position) @ self.imu_from_lidar
