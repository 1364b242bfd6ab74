"""Places each point of a sweep in the world from the pose at its own time."""

import math

import numpy as np

from loopline_odometry.kernels.rotations import compose, load, rotate, step, store, turned_by
from loopline_shared.arrays import Array
from loopline_shared.kernels.jit import kernel
from loopline_shared.kernels.voxels import BEAM_JACOBIAN_ROW, triple


@kernel
def sweep_poses(
    times: Array,
    relative: Array,
    rotation: Array,
    position: Array,
    velocity: Array,
    rate_correction: Array,
    mount: Array,
) -> Array:
    """world_from_lidar at `times`, from the IMU's state at time 0 and `relative`, the result of look_back."""
    poses = np.empty((len(times), 3, 4))
    turn, lever = load(rotation), (mount[0, 3], mount[1, 3], mount[2, 3])
    for index, time in enumerate(times):
        knot = relative[index]
        then = compose(
            compose(turn, load(knot)), turned_by((rate_correction[0], rate_correction[1], rate_correction[2]), time)
        )
        place = step((position[0], position[1], position[2]), (velocity[0], velocity[1], velocity[2]), time)
        place = step(place, rotate(turn, (knot[0, 3], knot[1, 3], knot[2, 3])), 1.0)
        store(poses[index], compose(then, load(mount)), step(place, rotate(then, lever), 1.0))
    return poses


@kernel
def place_points(points: Array, times: Array, poses: Array, span: float, beam_intrinsics: Array) -> tuple[Array, Array]:
    """World points and their aiming rows. `poses` are evenly spaced from -span to 0.

    `aim` raises every beam by aim[0], and turns it by aim[1] sin(azimuth) + aim[2] cos(azimuth), as an off-centre
    encoder requires.
    """
    placed, beam_jacobians = np.empty(points.shape), np.empty((len(points), BEAM_JACOBIAN_ROW), np.float32)
    per_second = (len(poses) - 1) / span
    for index in range(len(points)):
        x, y, z = triple(points, index, 0)
        flat = math.sqrt(x * x + y * y) + 1e-9
        cosine, sine = x / flat, y / flat
        turn = beam_intrinsics[1] * sine + beam_intrinsics[2] * cosine
        at = (times[index] + span) * per_second
        knot = min(max(int(at), 0), len(poses) - 2)
        share = at - knot
        for row in range(3):
            a = poses[knot, row, 0] + share * (poses[knot + 1, row, 0] - poses[knot, row, 0])
            b = poses[knot, row, 1] + share * (poses[knot + 1, row, 1] - poses[knot, row, 1])
            c = poses[knot, row, 2] + share * (poses[knot + 1, row, 2] - poses[knot, row, 2])
            d = poses[knot, row, 3] + share * (poses[knot + 1, row, 3] - poses[knot, row, 3])
            upward, sideways = c * flat - z * (a * cosine + b * sine), b * x - a * y
            applied = beam_intrinsics[0] * upward + turn * sideways
            placed[index, row] = a * x + b * y + c * z + d + applied
            beam_jacobians[index, row], beam_jacobians[index, 9 + row] = upward, applied
            beam_jacobians[index, 3 + row], beam_jacobians[index, 6 + row] = sideways * sine, sideways * cosine
    return placed, beam_jacobians
