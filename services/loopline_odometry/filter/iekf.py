"""The iterated error-state Kalman update."""

import math
from typing import NamedTuple

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.prediction import Prediction
from loopline_odometry.filter.state import Belief
from loopline_odometry.local_map.interface import LinearSystem, LocalMap, SearchWidth
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import skew
from loopline_shared.kernels.residuals import (
    ANGULAR_VELOCITY,
    BEAM_INTRINSICS,
    PARAMETERS,
    ROTATION,
    TRANSLATION,
    VELOCITY,
)

_MOST_ITERATIONS = 15
_NARROWING = 0.75  # at least, so that the last iteration always judges the fit strictly
_TYPICAL_RANGE = 15.0  # metres; turns an angle into a distance
_WIDEST = SearchWidth(0.5, 0.04, True)  # beyond this, a wider kernel only admits wrong matches
_SETTLED, _SAME_MATCHES = 0.01, 0.03  # metres of change in one iteration
_TURN, _SHIFT, _TURN_RATE, _VELOCITY, _AIM = (
    slice(at, at + 3) for at in (ROTATION, TRANSLATION, ANGULAR_VELOCITY, VELOCITY, BEAM_INTRINSICS)
)
_IDENTITY = np.eye(PARAMETERS)
_DIRECT = np.zeros((PARAMETERS, s.SIZE))
_DIRECT[_TURN, s.ATTITUDE] = _DIRECT[_SHIFT, s.POSITION] = _DIRECT[_VELOCITY, s.VELOCITY] = _DIRECT[
    _AIM, s.BEAM_INTRINSICS
] = np.eye(3)


class Update(NamedTuple):
    prediction: Prediction
    belief: Belief
    system: LinearSystem
    jacobian: Array


def sweep_jacobian(prediction: Prediction) -> Array:
    """How an error in the state shows in the sweep's parameters."""
    state = prediction.state
    lever = skew(state.rotation @ -state.imu_from_lidar[:3, 3])
    rate = state.rotation @ prediction.end_rate
    jacobian = _DIRECT.copy()
    jacobian[_TURN, s.EXTRINSIC_ROTATION] = jacobian[_SHIFT, s.LEVER_ARM] = jacobian[_TURN_RATE, s.RATE_CORRECTION] = (
        state.rotation
    )
    jacobian[_TURN, s.TIME_OFFSET] = rate
    jacobian[_SHIFT, s.ATTITUDE] = lever
    jacobian[_SHIFT, s.TIME_OFFSET] = state.velocity + lever @ rate
    jacobian[_VELOCITY, s.RATE_CORRECTION] = lever @ state.rotation
    if prediction.readings.rates is not None:
        jacobian[:, s.GYRO_BIAS] = -jacobian[:, s.RATE_CORRECTION]
    return jacobian


def pose_covariance(jacobian: Array, covariance: Array, world_from_lidar: Array) -> Array:
    """Of the LiDAR's pose, in its own frame."""
    to_lidar = (world_from_lidar[:3, :3].T @ jacobian[:6].reshape(2, 3, -1)).reshape(6, -1)
    return to_lidar @ covariance @ to_lidar.T


def _first_search(prior: Array) -> SearchWidth:
    variances = np.abs(prior.diagonal()).tolist()
    shift, turn = math.sqrt(sum(variances[_SHIFT]) / 3), math.sqrt(sum(variances[_TURN]) / 3)
    return SearchWidth(min(shift, _WIDEST.shift), min(turn, _WIDEST.turn), True)


def _narrowed(search: SearchWidth, step: Array) -> SearchWidth | None:
    """It narrows only as fast as the steps do. None once the pose has settled."""
    turn, shift = math.hypot(*step[_TURN].tolist()), math.hypot(*step[_SHIFT].tolist())
    change, width = shift + _TYPICAL_RANGE * turn, search.shift + _TYPICAL_RANGE * search.turn
    if change < _SETTLED and width < 5 * _SETTLED:
        return None
    return SearchWidth(
        max(min(_NARROWING * search.shift, 2 * shift), search.shift / 3),
        max(min(_NARROWING * search.turn, 2 * turn), search.turn / 3),
        change > _SAME_MATCHES or search.shift > 0.1,
    )


class Filter:
    """Also the seam of the estimators: the others settle an update in their own way."""

    def update(self, prediction: Prediction, local_map: LocalMap) -> Update:
        """May be tried several times for one scan."""
        jacobian = sweep_jacobian(prediction)
        cross = prediction.covariance @ jacobian.T
        prior = jacobian @ cross
        search, state, moved = _first_search(prior), prediction.state, np.zeros(PARAMETERS)
        for _ in range(_MOST_ITERATIONS):
            system = local_map.linearise(prediction.poses(state), state.beam_intrinsics, search)
            information, gradient = system.normal[:-1, :-1], system.normal[:-1, -1]
            # In this form the prior is never inverted, so parts of the state can be held fixed.
            gain = np.linalg.inv(_IDENTITY + information @ prior)
            pull = gain @ (information @ moved - gradient)
            state = prediction.state.corrected(cross @ pull)
            step = prior @ pull - moved
            moved = moved + step
            if (following := _narrowed(search, step)) is None:
                break
            search = following
        covariance = prediction.covariance - cross @ (gain @ information) @ cross.T
        return Update(prediction, Belief(state, (covariance + covariance.T) / 2), system, jacobian)

    def settle(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        """What to go on from, once an update is accepted."""
        return update.belief

    def reset(self) -> None:
        """After a scan that had no update."""
