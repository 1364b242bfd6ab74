"""Builds point-to-plane residuals and their Jacobians as whitened rows (equations 12 to 14 of docs/estimator.md).

One product of the rows with themselves gives the normal equations (equation 15).
"""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.thresholds import PLANE_RESIDUAL
from loopline_shared.kernels.voxels import MATCH_OFFSET, MATCH_VARIANCE, put, triple

# The columns of a row: the derivatives by the 12 sweep parameters of equation 9, three of each, and then the residual.
# They are along the map's axes, and rotations are about the sensor's position.
ROTATION = 0
TRANSLATION = 3
ANGULAR_VELOCITY = 6
VELOCITY = 9
RESIDUAL = 12
PARAMETERS = 12
ROW = 13


@leaf
def write_row(
    rows: Array,
    row: int,
    gradient: Triple,
    ray: Triple,
    time: float,
    residual: float,
    scale: float,
) -> None:
    """Writes the Jacobian row (equation 13) and the residual into `rows`, (N, ROW), multiplied by `scale`.

    gradient: the residual's derivative by the point's position, along the map's axes.
    ray: metres from the sensor to the point, along the map's axes.
    time: seconds from the end of the sweep.
    """
    by_rotation = cross(ray, gradient)
    put(rows, row, ROTATION, by_rotation, scale)
    put(rows, row, TRANSLATION, gradient, scale)
    put(rows, row, ANGULAR_VELOCITY, by_rotation, scale * time)
    put(rows, row, VELOCITY, gradient, scale * time)
    rows[row, RESIDUAL] = residual * scale


@kernel
def plane_rows(
    points: Array,
    times: Array,
    origin: Array,
    matches: Array,
    translation_sigma: float,
    rotation_sigma: float,
) -> tuple[Array, Array]:
    """Builds a whitened row for each of the M points that have a match.

    points: (N, 3), metres, deskewed, in the map's frame.
    times: (N,), seconds from the end of the sweep.
    origin: (3,), metres, the sensor's position in the map's frame at the end of the sweep.
    matches: (N, MATCH_ROW), from match_planes.
    translation_sigma, rotation_sigma: metres and radians by which the pose may still be wrong. They widen the robust
        kernel.

    Returns the rows, (M, ROW), and the normals for Fitness, (M, 6). Each normal is given plain, and then multiplied by
    the square root of its robust weight.
    """
    rows = np.empty((len(points), ROW), np.float32)
    normals = np.empty((len(points), 6), np.float32)
    count = 0
    for index in range(len(points)):
        if matches[index, MATCH_VARIANCE] == np.inf:
            continue
        point, normal = triple(points, index, 0), triple(matches, index, 0)
        ray = (point[0] - origin[0], point[1] - origin[1], point[2] - origin[2])
        residual = dot(normal, point) - matches[index, MATCH_OFFSET]  # equation 12

        # Equation 14.
        squared_range = dot(ray, ray)
        variance = matches[index, MATCH_VARIANCE] + PLANE_RESIDUAL.angular_noise**2 * squared_range
        pose_variance = translation_sigma**2 + rotation_sigma**2 * squared_range
        width = PLANE_RESIDUAL.kernel_width * (variance + pose_variance)
        root_weight = width / (width + residual * residual)  # the square root of a Geman-McClure weight
        scale = root_weight / math.sqrt(variance + PLANE_RESIDUAL.pose_variance_share * pose_variance)

        write_row(rows, count, normal, ray, times[index], residual, scale)
        put(normals, count, 0, normal, 1.0)
        put(normals, count, 3, normal, root_weight)
        count += 1
    return rows[:count], normals[:count]


@kernel
def drop_glancing(rows: Array, column: int, direction: Array, least_cosine: float) -> float:
    """Projects a weak direction out of the rows that are nearly perpendicular to it (equation 18).

    Along a tunnel, noise in thousands of wall normals adds up to a confident and false constraint. A door frame faces
    along the tunnel, and is kept.

    rows: (N, ROW), changed in place.
    column: ROTATION or TRANSLATION.
    direction: (3,), a unit vector along the map's axes.

    Returns the information that the remaining rows give along the direction.
    """
    axis = (direction[0], direction[1], direction[2])
    information = 0.0
    for row in range(len(rows)):
        vector = triple(rows, row, column)
        along = dot(vector, axis)
        if along * along >= least_cosine**2 * dot(vector, vector):
            information += along * along
            continue
        # The matching rate, angular or linear, stands ANGULAR_VELOCITY columns further on.
        along_rate = dot(triple(rows, row, column + ANGULAR_VELOCITY), axis)
        for k in range(3):
            rows[row, column + k] -= along * axis[k]
            rows[row, column + ANGULAR_VELOCITY + k] -= along_rate * axis[k]
    return information
