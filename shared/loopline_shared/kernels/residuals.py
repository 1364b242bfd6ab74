"""Point-to-plane residuals as whitened rows, so that one matrix product gives the normal equations."""

import math

import numpy as np

from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import Triple, cross, dot
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.voxels import MATCH_ELEVATION, MATCH_LIFT, MATCH_OFFSET, MATCH_VARIANCE, put, triple
from loopline_shared.tune import T

# A row holds the derivatives by a sweep's parameters, in world axes about the sensor, and then the residual.
TURN, SHIFT, TURN_RATE, VELOCITY, BEAM_ELEVATION, RESIDUAL, WEIGHT = 0, 3, 6, 9, 12, 13, 14
PARAMETERS = 13
ROW = 16
_ANGULAR = T("angular", 0.001)
_ROBUST = T("robust", 6.0)


@leaf
def write_row(
    rows: Array, row: int, gradient: Triple, lever: Triple, time: float, lift: float, residual: float, scale: float
) -> None:
    """For any residual with this gradient in space, at a point `lever` from the sensor."""
    moment = cross(lever, gradient)
    put(rows, row, TURN, moment, scale)
    put(rows, row, SHIFT, gradient, scale)
    put(rows, row, TURN_RATE, moment, scale * time)
    put(rows, row, VELOCITY, gradient, scale * time)
    rows[row, BEAM_ELEVATION], rows[row, RESIDUAL] = lift * scale, residual * scale


@kernel
def plane_rows(
    points: Array,
    times: Array,
    lifts: Array,
    origin: Array,
    elevation: float,
    matches: Array,
    shift_sigma: float,
    turn_sigma: float,
    rows: Array,
) -> int:
    """Fills a row for each matched point, and says how many. The sigmas widen the robust kernel."""
    count = 0
    for index in range(len(points)):
        if matches[index, MATCH_VARIANCE] == np.inf:
            continue
        point, normal = triple(points, index, 0), triple(matches, index, 0)
        lever = (point[0] - origin[0], point[1] - origin[1], point[2] - origin[2])
        their_lift = matches[index, MATCH_LIFT]
        residual = dot(normal, point) - matches[index, MATCH_OFFSET]
        residual -= (elevation - matches[index, MATCH_ELEVATION]) * their_lift
        squared_range = dot(lever, lever)
        variance = matches[index, MATCH_VARIANCE] + _ANGULAR**2 * squared_range
        width = _ROBUST * (variance + shift_sigma**2 + turn_sigma**2 * squared_range)
        root_weight = width / (width + residual * residual)  # Geman-McClure
        lift = dot(normal, triple(lifts, index, 0)) - their_lift
        scale = root_weight / math.sqrt(variance + 0.1 * shift_sigma**2)
        write_row(rows, count, normal, lever, times[index], lift, residual, scale)
        rows[count, WEIGHT] = root_weight
        count += 1
    return count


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
        along_rate = dot(triple(rows, row, column + TURN_RATE), axis)
        for k in range(3):
            rows[row, column + k] -= along * axis[k]
            rows[row, column + TURN_RATE + k] -= along_rate * axis[k]
    return left
