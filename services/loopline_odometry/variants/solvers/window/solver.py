"""One Gauss-Newton step over the window, and marginalisation (equations S3 to S5 of docs/estimator.md).

As in the filter, no covariance is inverted, so parts of the state may be held fixed or be the same throughout.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from loopline_odometry.filter.state import SIZE, Belief
from loopline_odometry.variants.solvers.window.keyframe import WindowKeyframe
from loopline_odometry.variants.solvers.window.preintegration import difference
from loopline_shared.arrays import Array
from loopline_shared.kernels.residuals import PARAMETERS


class Step(NamedTuple):
    """The solution of the linearised window."""

    errors: Array  # W x SIZE, to correct the keyframes by
    covariance: Array  # SIZE x SIZE, of the newest keyframe


def solve(prior: Belief, keyframes: Sequence[WindowKeyframe], measured: Sequence[WindowKeyframe]) -> Step:
    """Solves for `prior` on the first keyframe, the IMU factors between all, and the LiDAR factors of `measured`."""
    mean, covariance = _inertial_prior(prior, keyframes)
    hessian, gradient = _lidar_system(keyframes, measured)
    jacobian = block_diag(*(each.jacobian for each in keyframes))
    cross_covariance = covariance @ jacobian.T
    newest = cross_covariance[-SIZE:]
    solved = np.linalg.solve(
        np.eye(len(hessian)) + hessian @ (jacobian @ cross_covariance),
        np.column_stack([gradient + hessian @ (jacobian @ mean), hessian @ newest.T]),
    )
    posterior = covariance[-SIZE:, -SIZE:] - newest @ solved[:, 1:]
    return Step((mean - cross_covariance @ solved[:, 0]).reshape(-1, SIZE), (posterior + posterior.T) / 2)


def marginalised(prior: Belief, oldest: WindowKeyframe, second: WindowKeyframe) -> Belief:
    """Gives all that the prior, the oldest keyframe's LiDAR factors and the IMU say about the second keyframe."""
    step = solve(prior, [oldest, second], measured=[oldest])
    return Belief(second.state.corrected(step.errors[-1]), step.covariance)


def _inertial_prior(prior: Belief, keyframes: Sequence[WindowKeyframe]) -> tuple[Array, Array]:
    """Gives the mean and the covariance of all keyframes' errors, by the prior and the IMU factors alone."""
    mean, covariance = np.zeros(SIZE * len(keyframes)), np.zeros((SIZE * len(keyframes),) * 2)
    mean[:SIZE], covariance[:SIZE, :SIZE] = difference(prior.state, keyframes[0].state), prior.covariance
    for index, keyframe in enumerate(keyframes[1:], 1):
        assert keyframe.imu is not None
        factor = keyframe.imu.linearised_at(keyframes[index - 1].state)
        start = SIZE * index
        last, own = slice(start - SIZE, start), slice(start, start + SIZE)
        mean[own] = factor.jacobian @ mean[last] + difference(factor.predicted, keyframe.state)
        covariance[own, :start] = factor.jacobian @ covariance[last, :start]
        covariance[:start, own] = covariance[own, :start].T
        covariance[own, own] = covariance[own, last] @ factor.jacobian.T + factor.noise
    return mean, covariance


def _lidar_system(keyframes: Sequence[WindowKeyframe], measured: Sequence[WindowKeyframe]) -> tuple[Array, Array]:
    """Sums H and b over all keyframes' sweep parameters. A host that has left the window is fixed."""
    size = PARAMETERS * len(keyframes)
    hessian, gradient = np.zeros((size, size)), np.zeros(size)
    for keyframe in measured:
        own_hessian, own_gradient = keyframe.linear_system()
        end = PARAMETERS * (keyframes.index(keyframe) + 1)
        count = min(len(own_gradient), end)  # its hosts are the keyframes just before it
        hessian[end - count : end, end - count : end] += own_hessian[-count:, -count:]
        gradient[end - count : end] += own_gradient[-count:]
    return hessian, gradient
