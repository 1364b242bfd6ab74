"""Point-to-plane residuals as whitened rows, so that one matrix product gives the normal equations."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_RESPONSE, MATCH_VARIANCE, put, triple

# A row holds the derivatives by a sweep's parameters, in world axes about the sensor, and then the residual.
ROTATION, TRANSLATION, ANGULAR_VELOCITY, VELOCITY, BEAM_INTRINSICS, RESIDUAL = 0, 3, 6, 9, 12, 15
PARAMETERS = 15
ROW = 16
_ANGULAR_NOISE = 0.001  # radians, of a beam
_KERNEL_WIDTH = 6.0  # in variances
_SLACK_SHARE = 0.1  # while the pose is far off, many matches are wrong, so each is trusted less


@leaf
def write_row(
    rows: Array,
    row: int,
    gradient: Triple,
    lever: Triple,
    time: float,
    beam_intrinsics: Triple,
    residual: float,
    scale: float,
) -> None:
    """For any residual with this gradient in space, at a point `lever` from the sensor."""
    moment = cross(lever, gradient)
    put(rows, row, ROTATION, moment, scale)
    put(rows, row, TRANSLATION, gradient, scale)
    put(rows, row, ANGULAR_VELOCITY, moment, scale * time)
    put(rows, row, VELOCITY, gradient, scale * time)
    put(rows, row, BEAM_INTRINSICS, beam_intrinsics, scale)
    rows[row, RESIDUAL] = residual * scale


@kernel
def plane_rows(
    points: Array,
    times: Array,
    beam_jacobians: Array,
    origin: Array,
    beam_intrinsics: Array,
    matches: Array,
    shift: float,
    turn: float,
) -> tuple[Array, Array]:
    """A row for each matched point, and the scatter of their normals: plain, then weighted by how well each fits.

    `shift` and `turn` say how wrong the pose may still be, and widen the robust kernel. `aiming` may have no rows.
    """
    rows, facing = np.empty((len(points), ROW), np.float32), np.empty((len(points), 6), np.float32)
    count = 0
    for index in range(len(points)):
        if matches[index, MATCH_VARIANCE] == np.inf:
            continue
        point, normal = triple(points, index, 0), triple(matches, index, 0)
        lever = (point[0] - origin[0], point[1] - origin[1], point[2] - origin[2])
        theirs, response = triple(matches, index, MATCH_RESPONSE), (0.0, 0.0, 0.0)
        residual = (
            dot(normal, point)
            - matches[index, MATCH_OFFSET]
            - dot(theirs, (beam_intrinsics[0], beam_intrinsics[1], beam_intrinsics[2]))
        )
        if len(beam_jacobians):
            response = (
                dot(normal, triple(beam_jacobians, index, 0)) - theirs[0],
                dot(normal, triple(beam_jacobians, index, 3)) - theirs[1],
                dot(normal, triple(beam_jacobians, index, 6)) - theirs[2],
            )
        squared_range = dot(lever, lever)
        variance = matches[index, MATCH_VARIANCE] + _ANGULAR_NOISE**2 * squared_range
        slack = shift**2 + turn**2 * squared_range
        width = _KERNEL_WIDTH * (variance + slack)
        fitness = width / (width + residual * residual)  # the root of a Geman-McClure weight
        write_row(
            rows,
            count,
            normal,
            lever,
            times[index],
            response,
            residual,
            fitness / math.sqrt(variance + _SLACK_SHARE * slack),
        )
        put(facing, count, 0, normal, 1.0)
        put(facing, count, 3, normal, fitness)
        count += 1
    return rows[:count], facing[:count]


@kernel
def drop_glancing(rows: Array, column: int, direction: Array, least_cosine: float) -> float:
    """Takes `direction` out of the rows that only glance along it, and returns the information that is left on it.

    Along a tunnel, noise in thousands of wall normals adds up to a confident and false constraint. A door frame
    faces that way squarely, and is kept. `column` is TURN or SHIFT.
    """
    axis = (direction[0], direction[1], direction[2])
    left = 0.0
    for row in range(len(rows)):
        vector = triple(rows, row, column)
        along = dot(vector, axis)
        if along * along >= least_cosine**2 * dot(vector, vector):
            left += along * along
            continue
        along_rate = dot(triple(rows, row, column + ANGULAR_VELOCITY), axis)
        for k in range(3):
            rows[row, column + k] -= along * axis[k]
            rows[row, column + ANGULAR_VELOCITY + k] -= along_rate * axis[k]
    return left
