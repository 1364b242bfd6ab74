"""Places each point of a sweep in the world from the pose at its own time."""

import numpy as np

from loopline_odometry.kernels import state as s
from loopline_odometry.kernels.rotations import compose, load, rotate, rotation_over, step, store
from loopline_odometry.kernels.state import part
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import xyz

Row = tuple[float, float, float, float]  # of a pose


@kernel
def sweep_poses(times: Array, relative: Array, predicted: Array, state: Array, end_rate: Array, has_rates: bool) -> Array:
    """Gives the K x 3 x 4 world_from_lidar poses at K `times` (equation 8 of docs/estimator.md).

    Times are seconds from the sweep's end. `relative` and `end_rate` are what was predicted with the state's vector
    `predicted`, and `state` is the one to be used at that end.
    """
    rate_change = step(part(state, s.RATE_CORRECTION), part(predicted, s.RATE_CORRECTION), -1.0)
    if has_rates:
        rate_change = step(rate_change, step(part(state, s.GYRO_BIAS), part(predicted, s.GYRO_BIAS), -1.0), -1.0)
    offset_change, velocity = state[s.TIME_OFFSET] - predicted[s.TIME_OFFSET], part(state, s.VELOCITY)
    attitude = compose(s.rotation_of(state), rotation_over(part(end_rate, 0), offset_change))
    poses = np.empty((len(times), 3, 4))
    for index in range(len(times)):
        time, knot = times[index], relative[index]
        attitude_then = compose(compose(attitude, load(knot)), rotation_over(rate_change, time))
        place = step(part(state, s.POSITION), velocity, offset_change + time)
        place = step(place, rotate(attitude, (knot[0, 3], knot[1, 3], knot[2, 3])), 1.0)
        place = step(place, rotate(attitude_then, s.lever_arm_of(state)), 1.0)
        store(poses[index], compose(attitude_then, s.extrinsic_rotation_of(state)), place)
    return poses


@kernel
def place_points(points: Array, times: Array, poses: Array, span: float) -> Array:
    """Deskews N x 3 points from the LiDAR frame into the world.

    `times` are seconds from the sweep's end, and the K x 3 x 4 world_from_lidar `poses` are evenly spaced from -span
    to 0.
    """
    placed, flat = np.empty(points.shape), points.ravel()
    per_second, last = (len(poses) - 1) / span, len(poses) - 2
    knot, start, end = 0, _rows_of(poses[0]), _rows_of(poses[1])
    for index in range(len(points)):
        knots_in = (times[index] + span) * per_second
        # Points come in runs between two knots, so the poses are seldom loaded.
        if not knot <= knots_in < knot + 1:
            knot = min(max(int(knots_in), 0), last)
            start, end = _rows_of(poses[knot]), _rows_of(poses[knot + 1])
        point = xyz(flat, index)
        for axis in range(3):
            before = _along(start[axis], point)
            placed[index, axis] = before + (knots_in - knot) * (_along(end[axis], point) - before)
    return placed


@leaf
def _rows_of(pose: Array) -> tuple[Row, Row, Row]:
    return (
        (pose[0, 0], pose[0, 1], pose[0, 2], pose[0, 3]),
        (pose[1, 0], pose[1, 1], pose[1, 2], pose[1, 3]),
        (pose[2, 0], pose[2, 1], pose[2, 2], pose[2, 3]),
    )


@leaf
def _along(row: Row, point: Triple) -> float:
    return row[0] * point[0] + row[1] * point[1] + row[2] * point[2] + row[3]
