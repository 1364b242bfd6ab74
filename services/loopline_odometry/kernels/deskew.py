"""Places each point of a sweep in the world from the pose at its own time."""

import numpy as np

from loopline_odometry.kernels.rotations import compose, load, rotate, rotation_over, step, store
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.voxels import triple


@kernel
def sweep_poses(
    times: Array,
    relative: Array,
    rotation: Array,
    position: Array,
    velocity: Array,
    rate_correction: Array,
    imu_from_lidar: Array,
) -> Array:
    """Gives the K x 3 x 4 world_from_lidar poses at K `times` (equation 8 of docs/estimator.md).

    Times are seconds from the sweep's end, `relative` is from relative_path, and the rest is the State at that end.
    """
    poses = np.empty((len(times), 3, 4))
    attitude, lever_arm = load(rotation), (imu_from_lidar[0, 3], imu_from_lidar[1, 3], imu_from_lidar[2, 3])
    for index, time in enumerate(times):
        knot = relative[index]
        attitude_then = compose(
            compose(attitude, load(knot)),
            rotation_over((rate_correction[0], rate_correction[1], rate_correction[2]), time),
        )
        place = step((position[0], position[1], position[2]), (velocity[0], velocity[1], velocity[2]), time)
        place = step(place, rotate(attitude, (knot[0, 3], knot[1, 3], knot[2, 3])), 1.0)
        store(
            poses[index],
            compose(attitude_then, load(imu_from_lidar)),
            step(place, rotate(attitude_then, lever_arm), 1.0),
        )
    return poses


@kernel
def place_points(points: Array, times: Array, poses: Array, span: float) -> Array:
    """Deskews N x 3 points from the LiDAR frame into the world.

    `times` are seconds from the sweep's end, and the K x 3 x 4 world_from_lidar `poses` are evenly spaced from -span
    to 0.
    """
    placed = np.empty(points.shape)
    per_second = (len(poses) - 1) / span
    for index in range(len(points)):
        x, y, z = triple(points, index, 0)
        knots_in = (times[index] + span) * per_second
        knot = min(max(int(knots_in), 0), len(poses) - 2)
        share = knots_in - knot
        for row in range(3):
            # One row of the interpolated pose.
            a = poses[knot, row, 0] + share * (poses[knot + 1, row, 0] - poses[knot, row, 0])
            b = poses[knot, row, 1] + share * (poses[knot + 1, row, 1] - poses[knot, row, 1])
            c = poses[knot, row, 2] + share * (poses[knot + 1, row, 2] - poses[knot, row, 2])
            d = poses[knot, row, 3] + share * (poses[knot + 1, row, 3] - poses[knot, row, 3])
            placed[index, row] = a * x + b * y + c * z + d
    return placed
