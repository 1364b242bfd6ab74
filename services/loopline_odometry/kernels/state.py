"""Lays out the state and its error as vectors, and applies the error (equations 1 and 2 of docs/estimator.md)."""

import math

import numpy as np

from loopline_odometry.kernels.rotations import Matrix, compose, load, rotate, rotation_over
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot, step
from loopline_shared.kernels.jit import kernel, leaf

# Where each part begins in the error vector. The time offset has one entry, and the others three.
ATTITUDE = 0  # in world axes
POSITION = 3
VELOCITY = 6
GYRO_BIAS = 9
ACCEL_BIAS = 12
GRAVITY = 15
RATE_CORRECTION = 18
EXTRINSIC_ROTATION = 21  # in the IMU's axes
LEVER_ARM = 24
TIME_OFFSET = 27
SIZE = 28

# A state's vector has the parts from POSITION to RATE_CORRECTION and TIME_OFFSET in those same places, and then these.
ROTATION = SIZE  # 3 x 3 world_from_imu
IMU_FROM_LIDAR = ROTATION + 9  # 4 x 4
STATE_SIZE = IMU_FROM_LIDAR + 16


@leaf
def part(vector: Array, first: int) -> Triple:
    return vector[np.uint64(first)], vector[np.uint64(first + 1)], vector[np.uint64(first + 2)]


@leaf
def put_part(vector: Array, first: int, values: Triple) -> None:
    vector[np.uint64(first)], vector[np.uint64(first + 1)], vector[np.uint64(first + 2)] = values


@leaf
def rotation_of(state: Array) -> Matrix:
    return part(state, ROTATION), part(state, ROTATION + 3), part(state, ROTATION + 6)


@leaf
def put_rotation(state: Array, rotation: Matrix) -> None:
    for row in range(3):
        put_part(state, ROTATION + 3 * row, rotation[row])


@leaf
def extrinsic_rotation_of(state: Array) -> Matrix:
    return part(state, IMU_FROM_LIDAR), part(state, IMU_FROM_LIDAR + 4), part(state, IMU_FROM_LIDAR + 8)


@leaf
def lever_arm_of(state: Array) -> Triple:
    return state[IMU_FROM_LIDAR + 3], state[IMU_FROM_LIDAR + 7], state[IMU_FROM_LIDAR + 11]


@kernel
def corrected_state(state: Array, error: Array, gravity_length: float) -> Array:
    """Applies an error vector. Gravity keeps its length in m/s2, since the bias takes up a local difference."""
    result = state.copy()
    for index in range(POSITION, EXTRINSIC_ROTATION):
        result[index] += error[index]
    result[TIME_OFFSET] += error[TIME_OFFSET]
    gravity = part(result, GRAVITY)
    put_part(result, GRAVITY, step((0.0, 0.0, 0.0), gravity, gravity_length / math.sqrt(dot(gravity, gravity))))
    put_rotation(result, compose(rotation_over(part(error, ATTITUDE), 1.0), rotation_of(state)))
    extrinsic_rotation = compose(rotation_over(part(error, EXTRINSIC_ROTATION), 1.0), extrinsic_rotation_of(state))
    for row in range(3):
        put_part(result, IMU_FROM_LIDAR + 4 * row, extrinsic_rotation[row])
        result[IMU_FROM_LIDAR + 4 * row + 3] += error[LEVER_ARM + row]
    return result


@kernel
def lidar_velocity(state: Array, angular_velocity: Array, frame_from_world: Array) -> Array:
    """Gives the LiDAR's velocity in another frame's axes. It turns about the IMU at 3, rad/s in its own frame."""
    about_imu = cross(rotate(extrinsic_rotation_of(state), part(angular_velocity, 0)), lever_arm_of(state))
    in_world, velocity = step(part(state, VELOCITY), rotate(rotation_of(state), about_imu), 1.0), np.empty(3)
    put_part(velocity, 0, rotate(load(frame_from_world), in_world))
    return velocity
