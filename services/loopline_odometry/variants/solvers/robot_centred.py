"""The robot-centred filter: after each scan, the pose just found becomes the frame that all errors count from."""

import numpy as np

from loopline_odometry.filter import state as s
from loopline_odometry.filter.iekf import Filter, Update
from loopline_odometry.filter.state import Belief, State
from loopline_odometry.local_map.interface import LocalMap
from loopline_shared.arrays import Array
from loopline_shared.geometry.se3 import skew


def composition(state: State) -> Array:
    """Gives the SIZE x SIZE map from errors against the old frame to errors against the new. Both are in world axes."""
    change = np.eye(s.SIZE)
    change[s.ATTITUDE] = change[s.POSITION] = 0
    change[s.VELOCITY, s.ATTITUDE], change[s.GRAVITY_VECTOR, s.ATTITUDE] = skew(state.velocity), skew(state.gravity)
    return change


class RobotCentredFilter(Filter):
    """The filter of Pan et al., which keeps no uncertainty of the pose that the map was built from."""

    def accept(self, update: Update, seconds: float, local_map: LocalMap) -> Belief:
        state, covariance = update.belief
        change = s.padded(composition(state), len(covariance))
        return Belief(state, change @ covariance @ change.T)
