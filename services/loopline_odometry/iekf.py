"""The iterated error-state Kalman update."""

import math
from collections.abc import Callable

import numpy as np

from loopline_odometry import state as s
from loopline_odometry.prediction import Prediction
from loopline_odometry.state import State
from loopline_odometry.terms import Evidence, Search
from loopline_shared.arrays import Array
from loopline_shared.geometry import skew
from loopline_shared.kernels import residuals as r
from loopline_shared.tune import T

_MOST_ITERATIONS = T("iters", 12)
_TYPICAL_RANGE = 15.0  # metres; turns a rotation into a distance
_CONV = T("conv", 0.003)
_REMATCH = T("rematch", 0.03)
STAT = [0, 0]

def sweep_jacobian(prediction: Prediction) -> Array:
    """How an error in the state shows in the sweep's parameters."""
    state = prediction.state
    lever = -skew(state.rotation @ state.imu_from_lidar[:3, 3])
    rate = state.rotation @ prediction.end_rate
    jacobian = np.zeros((r.PARAMETERS, s.SIZE))
    jacobian[:6, :6] = np.eye(6)
    jacobian[0:3, s.MOUNT] = state.rotation
    jacobian[0:3, s.TIME_OFFSET] = rate
    jacobian[3:6, s.ATTITUDE] = lever
    jacobian[3:6, s.TIME_OFFSET] = state.velocity + lever @ rate
    jacobian[6:9, s.EXTRA_RATE] = state.rotation
    jacobian[9:12, s.EXTRA_RATE] = lever @ state.rotation
    jacobian[9:12, s.VELOCITY] = np.eye(3)
    if prediction.has_gyro:
        jacobian[6:12, s.GYRO_BIAS] = -jacobian[6:12, s.EXTRA_RATE]
    jacobian[r.BEAM_ELEVATION, s.ELEVATION] = 1
    return jacobian


def update(
    prediction: Prediction, linearise: Callable[[Array, float, Search], Evidence]
) -> tuple[State, Array, Evidence]:
    jacobian = sweep_jacobian(prediction)
    cross = prediction.covariance @ jacobian.T
    prior = jacobian @ cross
    search = Search(math.sqrt(prior[3:6, 3:6].trace() / 3), math.sqrt(prior[:3, :3].trace() / 3), True)
    state, moved = prediction.state, np.zeros(r.PARAMETERS)
    for _ in range(_MOST_ITERATIONS):
        STAT[0] += 1; STAT[1] += search.rematch
        evidence = linearise(prediction.poses(state), state.elevation, search)
        information, gradient = evidence.normal[:-1, :-1], evidence.normal[:-1, -1]
        # In this form the prior is never inverted, so parts of the state can be held fixed.
        gain = np.linalg.inv(np.eye(r.PARAMETERS) + information @ prior)
        pull = gain @ (information @ moved - gradient)
        state = prediction.state.corrected(cross @ pull)
        step, moved = prior @ pull - moved, prior @ pull
        turn, shift = math.hypot(*step[:3]), math.hypot(*step[3:6])
        change, width = shift + _TYPICAL_RANGE * turn, search.shift + _TYPICAL_RANGE * search.turn
        if change < _CONV and width < 0.04:
            break
        search = Search(max(min(search.shift, 2*shift), search.shift / 3), max(min(search.turn, 2*turn), search.turn / 3), change > _REMATCH or width > 0.1)
    covariance = prediction.covariance - cross @ gain @ information @ cross.T
    return state, (covariance + covariance.T) / 2, evidence
