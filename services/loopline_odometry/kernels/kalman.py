"""The Kalman update on the sweep parameters (equations 10, 20 and 21 of docs/estimator.md).

At these sizes a call of NumPy costs more than the arithmetic.
"""

import numpy as np

from loopline_odometry.kernels import state as s
from loopline_odometry.kernels.rotations import compose, load, put_block, rotate, skew, transposed
from loopline_odometry.kernels.state import part
from loopline_shared.arrays import Array
from loopline_shared.kernels.eigen import step
from loopline_shared.kernels.jit import kernel, leaf
from loopline_shared.kernels.residuals import ANGULAR_VELOCITY, PARAMETERS, RESIDUAL, ROTATION, TRANSLATION, VELOCITY


@kernel
def product(left: Array, right: Array) -> Array:
    """Multiplies A x B `left` by the first B rows of `right`. It skips `left`'s zeros, as Jacobians have many."""
    result = np.zeros((len(left), right.shape[1]))
    for row in range(len(left)):
        for inner in range(left.shape[1]):
            factor = left[row, inner]
            if factor != 0:
                for column in range(right.shape[1]):
                    result[row, column] += factor * right[inner, column]
    return result


@kernel
def _transpose(matrix: Array) -> Array:
    result = np.empty((matrix.shape[1], len(matrix)))
    for row in range(len(result)):
        for column in range(len(matrix)):
            result[row, column] = matrix[column, row]
    return result


@kernel
def projected(jacobian: Array, covariance: Array) -> tuple[Array, Array]:
    """Gives J P and J P J^T. The covariance may have more rows than the Jacobian has columns."""
    cross_covariance = product(jacobian, covariance)
    return cross_covariance, product(jacobian, _transpose(cross_covariance))


@kernel
def jacobian_of_sweep(state: Array, end_rate: Array, has_rates: bool, size: int) -> Array:
    """Gives the PARAMETERS x `size` Jacobian of the sweep parameters by the error (equation 10)."""
    jacobian, rotation = np.zeros((PARAMETERS, size)), s.rotation_of(state)
    by_lever_arm = transposed(skew(rotate(rotation, s.lever_arm_of(state))))
    angular_velocity = rotate(rotation, part(end_rate, 0))
    lidar_velocity = step(part(state, s.VELOCITY), rotate(by_lever_arm, angular_velocity), 1.0)
    put_block(jacobian, ROTATION, s.EXTRINSIC_ROTATION, rotation, 1.0)
    put_block(jacobian, TRANSLATION, s.ATTITUDE, by_lever_arm, 1.0)
    put_block(jacobian, TRANSLATION, s.LEVER_ARM, rotation, 1.0)
    put_block(jacobian, ANGULAR_VELOCITY, s.RATE_CORRECTION, rotation, 1.0)
    put_block(jacobian, VELOCITY, s.RATE_CORRECTION, compose(by_lever_arm, rotation), 1.0)
    for axis in range(3):
        jacobian[ROTATION + axis, s.ATTITUDE + axis] = jacobian[TRANSLATION + axis, s.POSITION + axis] = 1
        jacobian[VELOCITY + axis, s.VELOCITY + axis] = 1
        jacobian[ROTATION + axis, s.TIME_OFFSET] = angular_velocity[axis]
        jacobian[TRANSLATION + axis, s.TIME_OFFSET] = lidar_velocity[axis]
        for row in range(ANGULAR_VELOCITY, PARAMETERS):
            jacobian[row, s.GYRO_BIAS + axis] = -jacobian[row, s.RATE_CORRECTION + axis] * has_rates
    return jacobian


@leaf
def _eliminate(system: Array) -> None:
    """Turns [A B] into [I A^-1 B], by Gauss-Jordan elimination with pivoting."""
    for column in range(len(system)):
        pivot = column
        for row in range(column + 1, len(system)):
            pivot = row if abs(system[row, column]) > abs(system[pivot, column]) else pivot
        scale = 1 / system[pivot, column]
        for index in range(system.shape[1]):
            value = system[pivot, index] * scale
            system[pivot, index] = system[column, index]
            system[column, index] = value
        for row in range(len(system)):
            factor = system[row, column] * (row != column)
            for index in range(system.shape[1]):
                system[row, index] -= factor * system[column, index]


@kernel
def kalman_step(
    augmented: Array, prior: Array, cross_covariance: Array, parameters: Array
) -> tuple[Array, Array, Array]:
    """Solves equation 20, and moves `parameters` to the solution. The prior is never inverted, so parts may be fixed.

    `augmented` is a LinearSystem's at `parameters`, and the two covariances are from `projected`.
    Gives the state's error from the prediction, the step in the parameters, and (I + H prior)^-1 H for equation 21.
    """
    size = PARAMETERS
    system = np.zeros((size, 2 * size + 1))  # [I + H prior, H, H parameters - b]
    for row in range(size):
        system[row, row], system[row, 2 * size] = 1, -augmented[row, RESIDUAL]
        for inner in range(size):
            system[row, size + inner] = hessian = augmented[row, inner]
            system[row, 2 * size] += hessian * parameters[inner]
            for column in range(size):
                system[row, column] += hessian * prior[inner, column]
    _eliminate(system)
    error, change, weight = np.zeros(cross_covariance.shape[1]), np.empty(size), np.empty((size, size))
    for row in range(size):
        solution = 0.0
        for column in range(size):
            solution += prior[row, column] * system[column, 2 * size]
            weight[row, column] = system[row, size + column]
        change[row], parameters[row] = solution - parameters[row], solution
        for column in range(len(error)):
            error[column] += cross_covariance[row, column] * system[row, 2 * size]
    return error, change, weight


@kernel
def posterior_covariance(covariance: Array, cross_covariance: Array, weight: Array) -> Array:
    """Applies equation 21 with the last result of `kalman_step`, and keeps the result symmetric."""
    result = product(_transpose(cross_covariance), product(weight, cross_covariance))
    for row in range(len(result)):
        for column in range(row + 1):
            both = covariance[row, column] + covariance[column, row] - result[row, column] - result[column, row]
            result[row, column] = result[column, row] = both / 2
    return result


@kernel
def pose_covariance(jacobian: Array, covariance: Array, world_from_lidar: Array) -> Array:
    """Gives the 6 x 6 covariance of the LiDAR's pose, rotation first, in its own frame.

    `jacobian` is from jacobian_of_sweep, `covariance` is the state's, and the pose is 4 x 4.
    """
    to_lidar, rows = np.zeros((6, 6)), np.empty((6, s.SIZE))
    for first in (ROTATION, TRANSLATION):
        put_block(to_lidar, first, first, transposed(load(world_from_lidar)), 1.0)
    for row in range(6):
        for column in range(s.SIZE):
            rows[row, column] = jacobian[row, column]
    return projected(product(to_lidar, rows), covariance)[1]
