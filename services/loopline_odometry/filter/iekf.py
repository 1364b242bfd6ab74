"""The iterated error-state Kalman update, on the 12 sweep parameters (equations 10, 20 and 21 of docs/estimator.md)."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.filter.thresholds import UPDATE
from loopline_odometry.local_map.interface import LinearSystem, LocalMap, SearchWidth
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import skew
from loopline_shared.kernels import residuals
from loopline_shared.kernels.residuals import PARAMETERS

# Where each part sits among the sweep parameters.
_ROTATION = slice(residuals.ROTATION, residuals.ROTATION + 3)
_TRANSLATION = slice(residuals.TRANSLATION, residuals.TRANSLATION + 3)
_ANGULAR_VELOCITY = slice(residuals.ANGULAR_VELOCITY, residuals.ANGULAR_VELOCITY + 3)
_VELOCITY = slice(residuals.VELOCITY, residuals.VELOCITY + 3)

_IDENTITY = np.eye(PARAMETERS)
_CONSTANT_BLOCKS = np.zeros((PARAMETERS, s.SIZE))  # of the sweep Jacobian
_CONSTANT_BLOCKS[_ROTATION, s.ATTITUDE] = np.eye(3)
_CONSTANT_BLOCKS[_TRANSLATION, s.POSITION] = np.eye(3)
_CONSTANT_BLOCKS[_VELOCITY, s.VELOCITY] = np.eye(3)


class Update(NamedTuple):
    """The outcome of registering one sweep from one prediction."""

    prediction: Prediction
    belief: Belief  # the posterior
    system: LinearSystem  # of the last iteration
    jacobian: Array  # PARAMETERS x SIZE, from sweep_jacobian


class Filter:
    """The default estimator. The papers' estimators override `accept` and `reset`."""

    def update(self, prediction: Prediction, local_map: LocalMap, least_information: float = 0.0) -> Update:
        """Registers the local map's current sweep. It changes nothing, so one scan may be tried several times.

        Along a free direction with less than `least_information`, in 1/m2, the sweep is not listened to at all.
        """
        jacobian = sweep_jacobian(prediction)
        cross_covariance = prediction.covariance @ jacobian.T
        prior = jacobian @ cross_covariance
        search = _first_search(prior)
        state = prediction.state
        parameters = np.zeros(PARAMETERS)
        for _ in range(UPDATE.most_iterations):
            system = self.linearise(prediction, state, local_map, search)
            augmented = _without_faint(system, least_information) if least_information else system.augmented
            hessian, gradient = augmented[:-1, :-1], augmented[:-1, -1]
            # Equation 20. The prior is never inverted, so parts of the state can be held fixed.
            inverse = np.linalg.inv(_IDENTITY + hessian @ prior)
            multipliers = inverse @ (hessian @ parameters - gradient)
            state = prediction.state.corrected(cross_covariance @ multipliers)
            step = prior @ multipliers - parameters
            parameters = parameters + step
            narrower = _narrowed(search, step)
            if narrower is None:
                break
            search = narrower
        covariance = prediction.covariance - cross_covariance @ (inverse @ hessian) @ cross_covariance.T  # equation 21
        return Update(prediction, Belief(state, (covariance + covariance.T) / 2), system, jacobian)

    def linearise(self, prediction: Prediction, state: State, local_map: LocalMap, search: SearchWidth) -> LinearSystem:
        """Matches the sweep, deskewed anew by this iteration's state."""
        return local_map.linearise(prediction.poses(state), search)

    def accept(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        """Gives the belief to go on from, once an update has been accepted."""
        return update.belief

    def reset(self) -> None:
        """Forgets earlier scans, after one that had no update."""


def sweep_jacobian(prediction: Prediction) -> Array:
    """Gives the PARAMETERS x SIZE Jacobian of the sweep parameters by the error state (equation 10)."""
    state = prediction.state
    by_lever_arm = skew(state.rotation @ -state.imu_from_lidar[:3, 3])
    angular_velocity = state.rotation @ prediction.end_rate
    jacobian = _CONSTANT_BLOCKS.copy()
    jacobian[_ROTATION, s.EXTRINSIC_ROTATION] = state.rotation
    jacobian[_ROTATION, s.TIME_OFFSET] = angular_velocity
    jacobian[_TRANSLATION, s.ATTITUDE] = by_lever_arm
    jacobian[_TRANSLATION, s.LEVER_ARM] = state.rotation
    jacobian[_TRANSLATION, s.TIME_OFFSET] = state.velocity + by_lever_arm @ angular_velocity
    jacobian[_ANGULAR_VELOCITY, s.RATE_CORRECTION] = state.rotation
    jacobian[_VELOCITY, s.RATE_CORRECTION] = by_lever_arm @ state.rotation
    if prediction.imu.rates is not None:
        jacobian[:, s.GYRO_BIAS] = -jacobian[:, s.RATE_CORRECTION]
    considered = len(prediction.covariance) - s.SIZE
    return np.hstack([jacobian, np.zeros((PARAMETERS, considered))]) if considered else jacobian


def pose_covariance(jacobian: Array, covariance: Array, world_from_lidar: Array) -> Array:
    """Gives the 6 x 6 covariance of the LiDAR's pose, rotation first, in its own frame.

    `jacobian` is from sweep_jacobian, `covariance` is the state's, and the pose is 4 x 4.
    """
    to_lidar = (world_from_lidar[:3, :3].T @ jacobian[:6].reshape(2, 3, -1)).reshape(6, -1)
    return to_lidar[:, : s.SIZE] @ covariance[: s.SIZE, : s.SIZE] @ to_lidar[:, : s.SIZE].T


def _without_faint(system: LinearSystem, least_information: float) -> Array:
    """Gives the system's 13 x 13 matrix with its faint free directions projected out."""
    augmented = system.augmented
    for direction in system.free_directions:
        if direction @ augmented[_TRANSLATION, _TRANSLATION] @ direction < least_information:
            projector = np.eye(PARAMETERS + 1)
            projector[_TRANSLATION, _TRANSLATION] = projector[_VELOCITY, _VELOCITY] = s.tangent_projector(direction)
            augmented = projector @ augmented @ projector
    return augmented


def _first_search(prior: Array) -> SearchWidth:
    """Makes the search as wide as the prior, a PARAMETERS x PARAMETERS covariance, is uncertain."""
    variances = np.abs(prior.diagonal()).tolist()
    translation = math.sqrt(sum(variances[_TRANSLATION]) / 3)
    rotation = math.sqrt(sum(variances[_ROTATION]) / 3)
    return SearchWidth(min(translation, UPDATE.widest_translation), min(rotation, UPDATE.widest_rotation), rematch=True)


def _narrowed(search: SearchWidth, step: Array) -> SearchWidth | None:
    """Narrows the search as fast as the steps in the sweep parameters shrink. Gives None once they have converged."""
    rotation = math.hypot(*step[_ROTATION].tolist())
    translation = math.hypot(*step[_TRANSLATION].tolist())
    change = translation + UPDATE.typical_range * rotation
    width = search.translation + UPDATE.typical_range * search.rotation
    if change < UPDATE.converged_step and width < UPDATE.converged_width:
        return None
    return SearchWidth(
        _next_width(search.translation, translation),
        _next_width(search.rotation, rotation),
        rematch=change > UPDATE.rematch_step or search.translation > UPDATE.rematch_width,
    )


def _next_width(width: float, step: float) -> float:
    return max(min(UPDATE.least_narrowing * width, UPDATE.width_per_step * step), width / UPDATE.most_narrowing)
