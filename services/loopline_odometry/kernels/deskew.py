"""Places each point of a sweep in the world from the pose at its own time."""

import numpy as np

from loopline_odometry.kernels import state as s
from loopline_odometry.kernels.rotations import compose, load, rotate, rotation_over, store
from loopline_odometry.kernels.state import part
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import step
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.lanes import put_weighted_sum
from loopline_shared.kernels.voxels import xyz


@kernel
def sweep_poses(
    times: Array, relative: Array, predicted: Array, state: Array, end_rate: Array, has_rates: bool
) -> Array:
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
    # For each knot, the four columns of its pose and of the change to the next, each in four lanes.
    table = np.zeros((len(poses) - 1, 8, 4))
    for knot in range(len(table)):
        for row in range(3):
            for column in range(4):
                table[knot, column, row] = poses[knot, row, column]
                table[knot, 4 + column, row] = poses[knot + 1, row, column] - poses[knot, row, column]
    placed, flat = np.empty((len(points) + 1, 3)), points.ravel()  # the fourth lane spills into the next row
    per_second = len(table) / span
    for index in range(len(points)):
        knots_in = (times[index] + span) * per_second
        knot = min(max(int(knots_in), 0), len(table) - 1)
        share, (x, y, z) = knots_in - knot, xyz(flat, index)
        weights = (np.float64(x), np.float64(y), np.float64(z), 1.0, share * x, share * y, share * z, share)
        put_weighted_sum(placed, 3 * index, table, 32 * knot, weights)
    return placed[:-1]
